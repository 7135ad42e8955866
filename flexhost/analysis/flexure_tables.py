"""A flexure's study as tables for people. Matrices stay in SI, as the papers print them."""

import math
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from rich import box
from rich.table import Table
from rich.text import Text

from flexhost.models.base import Array
from flexhost.models.flexure.network import AXES, LOADS, listed


def shown_unit(axis: str) -> tuple[str, float]:
    """The unit that people see an axis in, and how many of it make the SI unit."""
    return ("°", 180 / math.pi) if axis.startswith("r") else ("µm", 1e6)


def text_table(title: str, headers: Sequence[str], rows: Iterable[Sequence[str]], caption: str = "") -> Table:
    """Every cell is plain text, so that brackets in a user's part name are not read as markup."""
    table = Table(title=Text(title, "bold"), caption=Text(caption, "dim") or None, box=box.SIMPLE_HEAD)
    table.title_justify = table.caption_justify = "left"
    table.min_width = 72
    for column, header in enumerate(headers):
        table.add_column(Text(header), justify="right" if column else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    return table


def without_noise(matrix: Any, row_scale: Any = 1.0, column_scale: Any = 1.0) -> Array:
    """Zeroes the entries that are only round-off, once the scales have brought all to one unit."""
    sizes = abs(np.asarray(matrix)) * np.reshape(row_scale, (-1, 1)) * column_scale
    return np.where(sizes > 1e-9 * sizes.max(), matrix, 0.0)


def tables(study: dict[str, Any]) -> list[Table]:
    """`study` is the result of `flexhost.analysis.flexure.describe`."""
    scale, names = np.repeat([1.0, study["radius_m"]], 3), study["actuators"]
    state = "free" if study["drive"] == "force" else "held"
    matrices = [
        (f"Compliance, actuators {state} (m or rad, per N or N m)", "compliance", AXES, LOADS, scale, scale),
        ("Pose per travel (m or rad, per m)", "travel_mapping", AXES, names, scale, 1.0),
        ("Pose per force (m or rad, per N)", "force_mapping", AXES, names, scale, 1.0),
        ("Input stiffness, other actuators held (N/m)", "input_stiffness", names, names, 1.0, 1.0),
        ("Input coupling: free drive points' motion per travel", "input_coupling", names, names, 1.0, 1.0),
    ]
    shown = [
        _matrix(title, rows, columns, without_noise(study[key], row_scale, column_scale))
        for title, key, rows, columns, row_scale, column_scale in matrices
        if study[key] is not None
    ]
    others = [_parasitic(study, scale), _load(study, scale), _workspace(study), _modes(study), _paths(study)]
    return shown + [table for table in [*others, _fidr(study)] if table is not None]


def _matrix(title: str, rows: Sequence[str], columns: Sequence[str], values: Array) -> Table:
    cells = ([name, *(f"{value:z.4g}" for value in row)] for name, row in zip(rows, values, strict=True))
    return text_table(title, ["", *columns], cells)


def _parasitic(study: dict[str, Any], scale: Array) -> Table | None:
    others = [row for row, axis in enumerate(AXES) if axis not in study["axes"]]
    commanded = [AXES.index(axis) for axis in study["axes"]]
    units, factors = zip(*map(shown_unit, AXES), strict=True)
    motion = without_noise(study["motion_per_command"], scale, 1 / scale[commanded])
    motion *= np.outer(factors, 1 / np.take(factors, commanded))
    rows, columns = (
        [f"{AXES[i]} ({units[i]})" for i in others],
        [f"per {units[i]} of {AXES[i]}" for i in commanded],
    )
    return _matrix("Parasitic motion", rows, columns, motion[others]) if others else None


def _load(study: dict[str, Any], scale: Array) -> Table | None:
    load = study["load"]
    if not (any(load["offset"]) or load["force_n"]["min"] or load["force_n"]["max"]):
        return None
    offset = without_noise(np.reshape(load["offset"], (6, 1)), scale)[:, 0]
    rows = [[f"Sag in {axis}", _pose(axis, value)] for axis, value in zip(AXES, offset, strict=True) if value]
    rows += [
        [f"Compensating travel of {name}", f"{travel * 1e6:z.3f} µm"]
        for name, travel in zip(study["actuators"], load["compensation_m"], strict=True)
    ]
    rows += [["Holding force", f"{_span(load['force_n'], 1)} N"], ["Stress", _stress(load)]]
    return text_table("Steady load", ["", "At home"], rows)


def _workspace(study: dict[str, Any]) -> Table:
    rows = [
        [axis, _pose(axis, ends["min"]), _pose(axis, ends["max"]), "\n".join(dict.fromkeys(_limits(ends)))]
        for axis, ends in study["workspace"]["axes"].items()
    ]
    title = f"Workspace with a stroke of {study['stroke_m'] * 1e6:g} µm, one axis at a time"
    caption = (
        "" if study["load"]["holds_home"] else "Empty: the load alone exceeds the stroke or the stress limit."
    )
    return text_table(title, ["Axis", "From", "To", "Limited by"], rows, caption)


def _limits(ends: dict[str, Any]) -> tuple[str, str]:
    return ends["min_limit"], ends["max_limit"]


def _modes(study: dict[str, Any]) -> Table | None:
    kinds = {name: modes for name, modes in study["modes"].items() if modes}
    cells = [
        [f"{mode['frequency_hz']:.1f} Hz ({mode['mostly'] or 'links'})" for mode in modes]
        for modes in kinds.values()
    ]
    rows = [[str(number), *row] for number, row in enumerate(zip_longest(*cells, fillvalue=""), 1)]
    caption = (
        "" if study["kind"] == "flexure" else "The paper gives no masses; these rest on assumed body shapes."
    )
    headers = ["Mode", *(f"Actuators {name}" for name in kinds)]
    return text_table("Natural frequencies", headers, rows, caption) if kinds else None


def _paths(study: dict[str, Any]) -> Table:
    rows = [
        [name, _span(path["travel_m"], 1e6), _span(path["force_n"], 1), _stress(path)]
        for name, path in study["trajectories"].items()
    ]
    notes = [
        f"{name} needs more than the stroke, ±{study['stroke_m'] / 2 * 1e6:g} µm."
        for name, path in study["trajectories"].items()
        if max(map(abs, path["travel_m"].values())) > study["stroke_m"] / 2
    ]
    if unchecked := study["unchecked_hinges"]:
        notes.append(f"Stress is not checked in {listed(unchecked)}: give the hinge a stress_per_load.")
    headers = ["", "Travel (µm)", "Force (N)", "Worst stress"]
    return text_table("Built-in trajectories", headers, rows, " ".join(notes))


def _fidr(study: dict[str, Any]) -> Table | None:
    if len(study["inverses"]) == 1:
        return None
    rows = [
        [name, *(f"{rate:.4f}" for rate in path["fidr"].values())]
        for name, path in study["trajectories"].items()
    ]
    caption = "Judged by this model, so FIKM scores zero by construction."
    return text_table(
        "Deviation of each inverse (FIDR)", ["", *map(str.upper, study["inverses"])], rows, caption
    )


def _pose(axis: str, value: float) -> str:
    unit, factor = shown_unit(axis)
    return f"{value * factor:z.4g}{unit if unit == '°' else ' ' + unit}"


def _span(ends: dict[str, float], factor: float) -> str:
    return " to ".join(dict.fromkeys(f"{ends[end] * factor:z.3g}" for end in ("min", "max")))


def _stress(demands: dict[str, Any]) -> str:
    stress, fraction = demands["stress_pa"] / 1e6, demands["stress_fraction"]
    return f"{stress:.1f} MPa, {fraction:.0%} of allowable\n{demands['hinge']}" if stress else "-"
