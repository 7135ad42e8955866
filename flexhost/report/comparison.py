"""Several runs side by side. The first is the one that the others are measured against."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from flexhost.controller.preflight import show
from flexhost.report.page import COLOURS, Beside, Part, Section, Table, Verdict, write_page
from flexhost.report.plots import Line, Marks, Panel, against_frequency, against_time
from flexhost.report.run import Run
from flexhost.report.run_page import timing_rows, verdict
from flexhost.report.series import shown_unit

MOST_RUNS = len(COLOURS)
_KINDS = {"measured": "Measured error", "true": "True error (simulated)"}
_LONGEST_VALUE = 80


def write_comparison(runs: Sequence[Run], file: Path) -> None:
    numbers = [f"Run {number}" for number in range(1, len(runs) + 1)]
    timings = [timing_rows(run) for run in runs]
    timing = [[name, *(rows[name] for rows in timings)] for name in timings[0]]
    over_time = {
        title: against_time(_panels(runs, kind, False), Marks(), "Time on the trajectory (s)")
        for kind, title in _KINDS.items()
    }
    spectra = {title: against_frequency(_panels(runs, kind, True)) for kind, title in _KINDS.items()}
    errors, verdicts = error_tables(runs), [verdict(run) for run in runs]
    parts: list[Part] = [
        *(
            Verdict(each.tone, f"{number}: {each.headline}", each.lines)
            for number, each in zip(numbers, verdicts, strict=True)
            if each.tone != "good"
        ),
        Section("Runs", [run_table(runs), caveat(runs)]),
        Section("Error", [*errors, Beside(over_time)] if errors else ["None of these logs has an error."]),
        Section("Spectrum", [Beside(spectra)] if errors else []),
        Section("Timing", [Table(["", *numbers], timing, names=len(runs) + 1)]),
        Section("Rigs", [_differences(runs, numbers)]),
    ]
    simulated = sum(run.simulated for run in runs)
    badge = "Simulated" if simulated == len(runs) else "Partly simulated" * bool(simulated)
    write_page(file, f"{len(runs)} runs compared", parts, badge=badge)


def run_table(runs: Sequence[Run]) -> Table:
    rows = [
        [
            f"{number}: {run.log.path}",
            run.summary["rig"],
            run.trajectories or "none",
            run.control,
            run.site,
            run.log.status,
        ]
        for number, run in enumerate(runs, 1)
    ]
    return Table(["Run", "Rig", "Trajectory", "Control", "On", "Status"], rows, names=6)


def caveat(runs: Sequence[Run]) -> str | None:
    if len({run.trajectories for run in runs}) > 1 or any(run.log.status != "completed" for run in runs):
        return "These runs did not all cover the same trajectory, so their errors are not like for like."
    return None


def error_tables(runs: Sequence[Run]) -> list[Table]:
    tables = []
    for kind, title in _KINDS.items():
        errors, rows = [run.summary["error"][kind] or {} for run in runs], []
        for axis in dict.fromkeys(axis for axes in errors for axis in axes):
            for figure, name in (("rms", "RMS"), ("max", "max")):
                first, *others = (axes[axis][figure] if axis in axes else None for axes in errors)
                cells = [_cell(axis, first, None), *(_cell(axis, value, first) for value in others)]
                rows.append([f"{axis} {name}", *cells])
        if rows:
            tables.append(Table([title, *(f"Run {i}" for i in range(1, len(runs) + 1))], rows))
    return tables


def _cell(axis: str, value: float | None, first: float | None) -> str:
    if value is None:
        return "none"
    return show(axis, value, 3) + (
        f" (×{np.format_float_positional(value / first, 3, fractional=False, trim='-')})" if first else ""
    )


def _panels(runs: Sequence[Run], kind: str, spectral: bool) -> list[Panel]:
    lines: dict[str, list[Line]] = {}
    for number, run in enumerate(runs):
        rows = np.flatnonzero(run.tracking.on_track)
        if kind not in run.errors or not len(rows):
            continue
        part, time = slice(rows[0], rows[-1] + 1), run.tracking.time
        for axis in run.tracking.axes:
            if spectral:
                x, y = run.error_spectrum(kind, axis)
            else:
                x, y = time[part] - time[rows[0]], run.error_on_track(kind, axis)[part]
            lines.setdefault(axis, []).append(
                Line(f"{number + 1}: {run.log.path.stem}", x, y, COLOURS[number])
            )
    return [Panel(f"{axis} ({shown_unit(axis)[1]}{'/√Hz' * spectral})", each) for axis, each in lines.items()]


def _differences(runs: Sequence[Run], numbers: list[str]) -> Part:
    rigs = [dict(_keys(run.log.header.rig)) for run in runs]
    calibrations = [run.log.header.calibration for run in runs]
    for rig, calibration in zip(rigs, calibrations, strict=True):
        rig["calibration"] = f"that of run {calibrations.index(calibration) + 1}" if calibration else "none"
    rows = [
        [key, *(rig.get(key, "not set") for rig in rigs)]
        for key in dict.fromkeys(key for rig in rigs for key in rig)
    ]
    differing = [[cell[:_LONGEST_VALUE] for cell in row] for row in rows if len(set(row[1:])) > 1]
    if not differing:
        return "Every run used the same rig and calibration."
    return Table(["Key that differs", *numbers], differing, names=len(runs) + 1)


def _keys(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
