"""Trajectories from users' files and arrays."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from flexhost.controller.errors import InputError
from flexhost.controller.table import read_table
from flexhost.controller.tables.column import MAX_ROWS
from flexhost.controller.text import read_toml
from flexhost.controller.trajectory.core import Trajectory
from flexhost.controller.trajectory.samples import from_samples, from_table
from flexhost.controller.trajectory.schema import read_program
from flexhost.controller.trajectory.segments import from_program
from flexhost.models.base import Array


def load_trajectory(
    source: str | Path, forms: Sequence[tuple[str, ...]], columns: str | None = None
) -> Trajectory:
    """Read a segment file (.toml) or a table of samples (delimited text, .npz or .mat).

    `forms` lists the sets of axes that the rig accepts, its own first; the result's `axes` is the one that
    the file uses. `columns` supplies a table's names and units, as in "t_s,x_um,-,z_um".
    """
    path = Path(source)
    if path.suffix.lower() != ".toml":
        return from_table(read_table(source, columns), forms, path.name)
    if columns is not None:
        raise InputError(f"{source} is a segment file, which has no columns. Leave out --columns.")
    return from_program(read_program(read_toml(source), str(source)), forms, str(source), path.name)


def trajectory_from_arrays(
    times: ArrayLike, poses: ArrayLike, axes: Sequence[str], name: str = "array"
) -> Trajectory:
    """Interpolate poses (N, len(axes)) in metres and radians, at times (N,) in seconds."""
    seconds, values = _real(times, f"{name}: times"), _real(poses, f"{name}: poses")
    if values.ndim == 1 and len(axes) == 1:
        values = values[:, None]
    if seconds.ndim != 1 or values.shape != (len(seconds), len(axes)):
        raise InputError(
            f"{name}: times have shape {seconds.shape} and poses {values.shape}. Give N times and poses of "
            f"shape (N, {len(axes)}), with a column for each of {', '.join(axes)}."
        )
    if len(seconds) > MAX_ROWS:
        raise InputError(
            f"{name} has more than the limit of {MAX_ROWS:,} samples. Shorten it or thin it out."
        )
    scales = [1.0] * (1 + len(axes))
    return from_samples(name, tuple(axes), seconds, values, scales, lambda row: f"{name}, index {row}")


def _real(given: ArrayLike, what: str) -> Array:
    try:
        array = np.asanyarray(given)
    except ValueError:
        raise InputError(f"{what} have rows of different lengths. Give a rectangular array.") from None
    if array.dtype.kind not in "fiu":
        raise InputError(
            f"{what} are of type {array.dtype}. Give real numbers, in seconds, metres and radians."
        )
    return np.asarray(np.ma.filled(array.astype(float), np.nan))
