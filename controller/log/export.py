"""A log as one row a tick, for a spreadsheet, numpy or MATLAB."""

import csv
import io
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from flexhost.controller.errors import InputError
from flexhost.controller.files import replacing
from flexhost.controller.log.reader import RunLog
from flexhost.controller.log.tracking import tracking
from flexhost.controller.loop.records import Phase
from flexhost.controller.units import si_unit

Columns = dict[str, NDArray[Any]]
_BLOCK = 8192  # rows turned into text at a time


def columns(log: RunLog) -> Columns:
    """SI values under names that carry their unit. No cell holds text that a user wrote."""
    poses, ticks, header = tracking(log), log.ticks, log.header
    table: Columns = {
        "t_s": poses.time.round(9),
        "phase": np.array([phase.label for phase in Phase])[ticks["phase"]],
    }
    series = {"target": poses.target, "measured": poses.measured, "true": poses.true}
    for name in ("measured", "true"):
        pose = series[name]
        series[f"error_{name}"] = None if pose is None else poses.error(pose)
    for name, values in series.items():
        if values is not None:
            table |= {f"{name}_{axis}_{si_unit(axis)}": values[:, i] for i, axis in enumerate(poses.axes)}
    unit = header.actuator_unit.lower()
    for name in ("command", "position"):
        table |= {f"{name}_{i + 1}_{unit}": column for i, column in enumerate(ticks[name].T)}
    table |= {
        f"sensor_{axis}_{si_unit(axis)}": ticks["sensor"][:, i] for i, axis in enumerate(header.sensor_axes)
    }
    table["limited"] = ticks["limited"]
    return table | {"missed_ticks": ticks["missed"], "wake_late_s": ticks["wake_late"], "cpu_s": ticks["cpu"]}


def export(log: RunLog, path: Path) -> int:
    """Write the format that the suffix of `path` names. Returns the number of rows."""
    write = _WRITERS.get(path.suffix.lower())
    if write is None:
        raise InputError(f"Cannot export to {path}: its name must end in {', '.join(_WRITERS)}.")
    if path.exists() and path.samefile(log.path):
        raise InputError(f"{path} is the log itself. Export to another file.")
    table = columns(log)
    with replacing(path) as file:
        write(file, table)
    return len(table["t_s"])


def _write_csv(file: BinaryIO, table: Columns) -> None:
    text = io.TextIOWrapper(file, encoding="utf-8", newline="")
    writer = csv.writer(text)
    writer.writerow(table)
    for start in range(0, len(table["t_s"]), _BLOCK):
        block = [column[start : start + _BLOCK] for column in table.values()]
        # An unknown value is an empty cell, which every spreadsheet and reader takes as missing.
        writer.writerows(
            zip(*(np.where(part == part, part.astype(object), "") for part in block), strict=True)
        )
    text.detach()


def _write_npz(file: BinaryIO, table: Columns) -> None:
    np.savez_compressed(file, **table)  # type: ignore[arg-type]


def _write_mat(file: BinaryIO, table: Columns) -> None:
    from scipy.io import savemat

    savemat(file, table, oned_as="column", do_compression=True)


_WRITERS = {".csv": _write_csv, ".npz": _write_npz, ".mat": _write_mat}
