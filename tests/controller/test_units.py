import math

import pytest

from flexhost.controller.errors import InputError
from flexhost.controller.units import axis_dimension, parse_quantity, si_unit


@pytest.mark.parametrize(
    ("text", "dimension", "value"),
    [
        ("130mm", "length", 0.13),
        (" −2,5 µm ", "length", -2.5e-6),
        ("1e3 NM", "length", 1e-6),
        ("2 inches", "length", 0.0508),
        ("90°", "angle", math.pi / 2),
        ("90º", "angle", math.pi / 2),
        ("3600 arcsec", "angle", math.pi / 180),
        ("250 ms", "time", 0.25),
        ("1 Hz", "frequency", 1.0),
        ("500 mV", "voltage", 0.5),
        ("3 mm/s²", "length/time^2", 0.003),
        ("180 deg / s^3", "angle/time^3", math.pi),
    ],
)
def test_quantities_are_read_in_si(text, dimension, value):
    assert parse_quantity(text, dimension) == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("5", "has no unit"),
        ("5 deg", "not in a unit of length"),
        ("5 mm/s", "not in a unit of length"),
        ("nan mm", "not a number"),
        ("1e999 mm", "not a number"),
        ("1,500 um", "1.500 or 1500"),
    ],
)
def test_an_unclear_length_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_quantity(text, "length")


def test_axes_know_what_they_measure():
    assert [si_unit(axis) for axis in ("x", "l2", "rz", "azimuth")] == ["m", "m", "rad", "rad"]
    with pytest.raises(InputError, match="not an axis"):
        axis_dimension("w")
