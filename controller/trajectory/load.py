"""Trajectories from files and arrays."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from flexhost.controller.errors import InputError
from flexhost.controller.text import read_text
from flexhost.controller.trajectory.core import Trajectory
from flexhost.controller.units import axis_dimension, parse_quantity


def load_trajectory(
    source: str | Path, forms: Sequence[tuple[str, ...]], columns: str | None = None
) -> Trajectory:
    """Read a CSV file whose columns are a time and one of the `forms`."""
    header, *rows = read_text(source, 100_000_000).splitlines()
    found = {}
    for label, values in zip((columns or header).split(","), np.loadtxt(rows, delimiter=",").T, strict=True):
        name, _, unit = label.partition("_")
        if name != "-":
            found[name] = values * parse_quantity(f"1{unit}", "time" if name == "t" else axis_dimension(name))
    times = found.pop("t")
    for form in forms:
        if set(found) <= set(form):
            poses = np.column_stack([found.get(axis, 0 * times) for axis in form])
            return trajectory_from_arrays(times, poses, form, Path(source).name)
    raise InputError(f"{source} moves axes that this rig does not have.")


def trajectory_from_arrays(
    times: ArrayLike, poses: ArrayLike, axes: Sequence[str], name: str = "array"
) -> Trajectory:
    """Interpolate poses (N, len(axes)) in metres and radians, at times (N,) in seconds."""
    from scipy.interpolate import PchipInterpolator

    elapsed = np.asarray(times, float) - np.asarray(times, float)[0]
    return Trajectory(name, tuple(axes), float(elapsed[-1]), PchipInterpolator(elapsed, poses))
