"""Sweeps of one or two rig keys."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
from rich.table import Table

from flexhost.analysis.flexure import summarise
from flexhost.analysis.flexure_tables import shown_unit, text_table, without_noise
from flexhost.controller.errors import InputError
from flexhost.models.base import ModelError
from flexhost.models.flexure.design import FlexureDesign
from flexhost.models.flexure.network import AXES, LOADS

MAX_POINTS = 2500
FAMILIES = (
    "compliance",
    "mapping",
    "stiffness",
    "parasitic",
    "workspace",
    "frequency",
    "travel",
    "stress",
    "fidr",
)


def parse_values(text: str) -> list[Any]:
    """`start:stop:count`, or values between commas. Whole numbers stay whole, for keys that count things."""
    if ":" not in text:
        return [_value(item.strip()) for item in text.split(",")]
    parts = [_value(item.strip()) for item in text.split(":")]
    if (
        len(parts) != 3
        or any(isinstance(part, str) for part in parts)
        or parts[2] not in range(2, MAX_POINTS + 1)
    ):
        raise InputError(
            f"{text!r} is not start:stop:count, such as 0.3:0.7:5, with a count from 2 to {MAX_POINTS}."
        )
    return [_value(f"{value:.12g}") for value in np.linspace(*parts)]


def _value(text: str) -> Any:
    try:
        number = float(text)
    except ValueError:
        return text
    if not math.isfinite(number):
        raise InputError(f"A sweep cannot take the value {text}.")
    return int(number) if number.is_integer() and abs(number) < 1e15 else number


def sweep(
    variant: Callable[[dict[str, Any]], tuple[FlexureDesign, float]], ranges: Mapping[str, Sequence[Any]]
) -> dict[str, Any]:
    """Study every combination of `ranges`. `variant` takes one to a design and its stroke in metres.

    A combination that cannot be built keeps its place, with `error` set and no `results`.
    """
    count = math.prod(map(len, ranges.values()))
    if not (1 <= len(ranges) <= 2 and 1 <= count <= MAX_POINTS):
        raise InputError(
            f"A sweep takes one or two keys and up to {MAX_POINTS} points, not {len(ranges)} and {count}."
        )
    points: list[dict[str, Any]] = []
    for values in product(*ranges.values()):
        setting = dict(zip(ranges, values, strict=True))
        try:
            design, stroke = variant(setting)
            study = summarise(design, design.build(), stroke)
            points.append({"set": setting, "results": _results(study), "error": None})
        except (InputError, ModelError) as error:
            points.append({"set": setting, "results": None, "error": str(error)})
    if all(point["error"] for point in points):
        raise InputError(f"No point of the sweep can be built. {points[0]['error']}")
    return {"ranges": {key: list(values) for key, values in ranges.items()}, "points": points}


def _results(study: dict[str, Any]) -> dict[str, dict[str, float]]:
    """Family, then quantity, in SI."""
    scale, inputs = np.repeat([1.0, study["radius_m"]], 3), range(1, len(study["actuators"]) + 1)
    mapping, symbol = without_noise(study["mapping"], scale), "f" if study["drive"] == "force" else "s"
    commanded = scale[[AXES.index(axis) for axis in study["axes"]]]
    motion, paths = without_noise(study["motion_per_command"], scale, 1 / commanded), study["trajectories"]
    return {
        "compliance": {f"{AXES[i]}/{LOADS[i]}": study["compliance"][i][i] for i in range(6)},
        "mapping": {
            f"{axis}/{symbol}{j}": float(mapping[i, j - 1]) for i, axis in enumerate(AXES) for j in inputs
        },
        "stiffness": {name: study["input_stiffness"][j][j] for j, name in enumerate(study["actuators"])},
        "parasitic": {
            f"{axis}/{command}": float(motion[i, j])
            for i, axis in enumerate(AXES)
            for j, command in enumerate(study["axes"])
            if axis not in study["axes"]
        },
        "workspace": {axis: ends["max"] - ends["min"] for axis, ends in study["workspace"]["axes"].items()},
        "frequency": {name: modes[0]["frequency_hz"] for name, modes in study["modes"].items() if modes},
        "travel": {name: max(map(abs, path["travel_m"].values())) for name, path in paths.items()},
        "stress": {name: path["stress_pa"] for name, path in paths.items()},
        "fidr": {name: max(path["fidr"][name] for path in paths.values()) for name in study["inverses"]},
    }


def series(swept: dict[str, Any], family: str) -> dict[str, list[float]]:
    """A family's quantities at every point, in people's units, labelled. NaN marks a missing point.

    Quantities that are zero throughout, or that only repeat another by symmetry, are left out.
    """
    found: list[dict[str, float]] = [
        point["results"][family] if point["results"] else {} for point in swept["points"]
    ]
    shown: dict[str, list[float]] = {}
    for name in dict.fromkeys(name for results in found for name in results):
        unit, factor = _unit(family, name)
        values = [results.get(name, math.nan) * factor for results in found]
        repeats = family == "mapping" and any(
            label.split("/")[0] == name.split("/")[0]
            and np.allclose(np.abs(values), np.abs(other), 1e-6, 0, True)
            for label, other in shown.items()
        )
        if np.nanmax(np.abs(values)) > (1e-9 if family == "fidr" else 0) and not repeats:
            shown[f"{name} ({unit})" if unit else name] = values
    return shown


def _unit(family: str, name: str) -> tuple[str, float]:
    if family == "workspace":
        return shown_unit(name)
    if family in ("compliance", "mapping", "parasitic"):
        motion, cause = name.split("/")
        per = {"f": "N", "m": "N·m", "r": "rad"}.get(cause[0], "m")
        return f"{'rad' if motion[0] == 'r' else 'm'}/{per}", 1.0
    units = {
        "stiffness": ("N/µm", 1e-6),
        "frequency": ("Hz", 1.0),
        "travel": ("µm", 1e6),
        "stress": ("MPa", 1e-6),
    }
    return units.get(family, ("", 1.0))


def sweep_table(swept: dict[str, Any], family: str) -> Table:
    columns = series(swept, family)
    rows = [
        [*map(str, point["set"].values())]
        + ["-" if math.isnan(values[row]) else f"{values[row]:z.4g}" for values in columns.values()]
        for row, point in enumerate(swept["points"])
    ]
    errors = [point["error"] for point in swept["points"] if point["error"]]
    caption = f"{len(errors)} of the points cannot be built. The first: {errors[0]}" if errors else ""
    if not columns:
        reason = "No body has a mass." if family == "frequency" else "It is zero at every point."
        caption = f"{reason} {caption}".strip()
    keys = [key.removeprefix("mechanism.") for key in swept["ranges"]]
    headers = keys + [label.replace(" (", "\n(") for label in columns]
    return text_table(f"Sweep: {family}", headers, rows, caption)
