"""A trajectory through timed samples, from a table or from arrays."""

from collections.abc import Callable, Sequence
from difflib import get_close_matches

import numpy as np

from flexhost.controller.errors import InputError
from flexhost.controller.table import Column, Table
from flexhost.controller.trajectory.core import MAX_DURATION, Trajectory, choose_form, describe_forms
from flexhost.controller.trajectory.orientation import along_rotations, unwrapped
from flexhost.controller.trajectory.rounding import DENSE_STEP, even_times, unrounded
from flexhost.controller.trajectory.spline import monotone_quintic
from flexhost.controller.units import AXES, axis_dimension
from flexhost.models.base import Array

_TIME_NAMES = ("t", "time", "times", "timestamp", "elapsed", "elapsed_time")
_SHORTEST_STEP = 1e-9  # s
_LARGEST_VALUE = 1e9  # m or rad. Far past any rig, and far short of overflow.


def from_table(table: Table, forms: Sequence[tuple[str, ...]], name: str) -> Trajectory:
    """Follow a table's axis columns. Columns that cannot be a position, such as notes, are ignored."""
    time = _time_column(table)
    found: dict[str, Column] = {}
    for position, column in enumerate(table.columns):
        if column.name in found:
            raise InputError(
                f"{column.origin}: columns {found[column.name].label!r} and {column.label!r} are the same "
                "axis. Remove one, or skip it with - in --columns."
            )
        if column.name in AXES:
            found[column.name] = column
        elif column is not time:
            _refuse_lookalike(column, position, forms)
    moving = [axis for axis, column in found.items() if column.values.any()]
    axes = choose_form(list(found), moving, forms, time.origin)
    time_scale = time.scale("time")
    scales = [found[axis].scale(axis_dimension(axis)) if axis in found else 1.0 for axis in axes]
    poses = [found[axis].values if axis in found else np.zeros_like(time.values) for axis in axes]
    return from_samples(name, axes, time.values, np.column_stack(poses), (time_scale, *scales), table.place)


def from_samples(
    name: str,
    axes: tuple[str, ...],
    times: Array,
    poses: Array,
    scales: Sequence[float],
    place: Callable[[int], str],
) -> Trajectory:
    """Check and interpolate samples. `scales` takes the time, then each axis, from as written to SI."""
    time_scale, *axis_scales = scales
    _check(times, time_scale, poses * axis_scales, place)
    seconds = (even_times(times, time_scale) - times[0]) * time_scale
    poses = np.column_stack([unrounded(seconds, values) for values in poses.T]) * axis_scales
    rest = (seconds[1] > DENSE_STEP, seconds[-1] - seconds[-2] > DENSE_STEP)
    curve = monotone_quintic(*along_rotations(seconds, unwrapped(poses, axes), axes, rest), rest)
    return Trajectory(name, axes, float(seconds[-1]), curve)


def _check(times: Array, time_scale: float, poses: Array, place: Callable[[int], str]) -> None:
    if len(times) < 2:
        raise InputError(f"{place(0)}: a trajectory needs two samples or more. Add where it ends.")
    usable = (np.abs(times) < 1e20) & (np.abs(poses) < _LARGEST_VALUE).all(axis=1)
    if not usable.all():
        raise InputError(
            f"{place(int(usable.argmin()))}: a value is not finite or is far too large. Correct it."
        )
    rising = np.diff(times) * time_scale >= _SHORTEST_STEP
    if not rising.all():
        row = int(rising.argmin()) + 1
        before, now = times[row - 1], times[row]
        if now < before:
            cause = (
                f"time runs backwards, from {before:.15g} to {now:.15g}. Correct it or sort the rows by time."
            )
        else:
            cause = (
                f"time {now:.15g} repeats. Give each row a later time, with more digits if they are rounded."
            )
        raise InputError(f"{place(row)}: {cause}")
    duration = (times[-1] - times[0]) * time_scale
    if duration > MAX_DURATION:
        raise InputError(
            f"{place(len(times) - 1)}: the trajectory lasts {duration / 3600:.4g} h, past the limit of "
            f"{MAX_DURATION / 3600:g} h. Check the unit of time, or split it."
        )


def _time_column(table: Table) -> Column:
    named = [column for column in table.columns if column.name in _TIME_NAMES]
    # "T (°C)" or a time of day may stand beside the real time column.
    timed = [column for column in named if column.unit and column.unit.dimension == "time"]
    candidates = timed or named[:1]
    if len(candidates) == 1:
        return candidates[0]
    origin = table.columns[0].origin if table.columns else table.source
    labels = [column.label for column in candidates or table.columns]
    if candidates:
        raise InputError(f"{origin}: {labels} all give the time. Remove or skip all but one.")
    raise InputError(
        f"{origin}: none of the columns {labels} is the time. Name it like t_s or Time (ms), in the file or "
        "with --columns."
    )


def _refuse_lookalike(column: Column, position: int, forms: Sequence[tuple[str, ...]]) -> None:
    """Ignoring a misspelt axis would silently hold it at zero, so whatever might be one is an error."""
    own = [axis for form in forms for axis in form]
    mentioned = [word for word in column.name.split("_") if word in AXES]
    if column.unit is not None:
        suspect = column.unit.dimension in ("length", "angle")
    elif not column.label:
        suspect = position > 0 and not isinstance(column.content, str)  # pandas leaves its row index unnamed.
    else:
        suspect = bool(mentioned or get_close_matches(column.name, own, 1, 0.75))
    if not suspect:
        return
    if column.unit is None and mentioned == column.name.split("_")[:1] != []:
        column.scale(axis_dimension(mentioned[0]))  # The axis is clear, so the unit is what is wrong.
    close = [axis for axis in mentioned if axis in own] or get_close_matches(column.name, own, 1, 0.5)
    hint = f" Did you mean {close[0]}?" if close else ""
    raise InputError(
        f"{column.origin}: column {column.label or position + 1!r} is not an axis; {describe_forms(forms)}."
        f"{hint} Rename it, or skip it with - in --columns."
    )
