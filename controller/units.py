"""Units as people write them, and the axes that they measure. A unit is never guessed."""

import math
import re
import unicodedata
from dataclasses import dataclass

from flexhost.controller.errors import InputError

# The first spelling of each unit is the one that messages offer.
_UNITS: dict[str, dict[str, float]] = {
    "length": {
        "mm millimeter millimetre": 1e-3,
        "um μm micron micrometer micrometre": 1e-6,
        "nm nanometer nanometre": 1e-9,
        "cm centimeter centimetre": 1e-2,
        "m meter metre": 1.0,
        "in inch inches": 0.0254,
    },
    "angle": {
        "deg ° degree": math.pi / 180,
        "rad radian": 1.0,
        "mrad milliradian": 1e-3,
        "urad μrad microradian": 1e-6,
        "arcmin": math.pi / 10_800,
        "arcsec": math.pi / 648_000,
    },
    "time": {"s sec second": 1.0, "ms msec millisecond": 1e-3, "us μs microsecond": 1e-6, "min minute": 60.0},
    "frequency": {"Hz hertz": 1.0, "kHz": 1e3},
    "voltage": {"V volt": 1.0, "mV millivolt": 1e-3, "kV": 1e3},
    "current": {"A amp ampere": 1.0, "mA": 1e-3},
    "force": {"N newton": 1.0, "mN": 1e-3},
    "mass": {"g gram": 1e-3, "kg": 1.0},
}
_RATES = {"": "", "/s": "/time", "/s2": "/time^2", "/s3": "/time^3"}
_AXES = dict.fromkeys(("x", "y", "z", "l1", "l2", "l3"), "length") | dict.fromkeys(
    ("rx", "ry", "rz", "roll", "pitch", "yaw", "azimuth"), "angle"
)
AXES = tuple(_AXES)

_QUANTITY = re.compile(r"([+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?)\s*(.*)", re.DOTALL)


@dataclass(frozen=True)
class Unit:
    symbol: str
    dimension: str
    """"length", "angle", "time", ..., or a rate of one: "length/time", "angle/time^2"."""
    scale: float
    """The unit's size in SI."""


_SPELLINGS = {
    spelling.casefold() + plural + rate: Unit(spellings.split()[0] + rate, dimension + per, scale)
    for dimension, units in _UNITS.items()
    for spellings, scale in units.items()
    for spelling in spellings.split()
    for plural in (("", "s") if len(spelling) > 2 else ("",))
    for rate, per in _RATES.items()
}


def find_unit(spelling: str) -> Unit | None:
    """The unit with this spelling, in any letter case, or None."""
    # Keyboards offer two look-alikes of the degree sign, which normalisation would turn into others.
    plain = unicodedata.normalize("NFKC", spelling.replace("º", "°").replace("˚", "°")).casefold()
    return _SPELLINGS.get(re.sub(r"[\s^]|\.$", "", plain))


def unit_symbols(dimension: str) -> list[str]:
    """The units of a dimension, the most usual first."""
    return list(dict.fromkeys(unit.symbol for unit in _SPELLINGS.values() if unit.dimension == dimension))


def parse_quantity(text: str, dimension: str) -> float:
    """The SI value of a number with its unit, such as "130mm", "5 deg" or "2 mm/s"."""
    symbols = unit_symbols(dimension)
    match = _QUANTITY.fullmatch(text.strip().replace("−", "-"))
    if match is None or not math.isfinite(float(match[1].replace(",", "."))):
        raise InputError(f'{text[:40]!r} is not a number with a unit, such as "5 {symbols[0]}".')
    number, spelling = match.groups()
    if re.fullmatch(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}", number):
        raise InputError(
            f"{text!r} is ambiguous. Write {number.replace(',', '.')} or {number.replace(',', '')}."
        )
    unit = find_unit(spelling)
    if unit is None or unit.dimension != dimension:
        cause = f"is not in a unit of {dimension}" if spelling else "has no unit"
        raise InputError(
            f'{text[:40]!r} {cause}. Use one of {", ".join(symbols)}, as in "{number}{symbols[0]}".'
        )
    return float(number.replace(",", ".")) * unit.scale


def axis_dimension(axis: str) -> str:
    """Whether an axis measures a "length" or an "angle"."""
    if axis not in _AXES:
        raise InputError(f"{axis!r} is not an axis. The axes are {', '.join(AXES)}.")
    return _AXES[axis]


def si_unit(axis: str) -> str:
    return "m" if axis_dimension(axis) == "length" else "rad"
