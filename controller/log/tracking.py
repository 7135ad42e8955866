"""Target, measured and true pose at each tick of a log, and the errors between them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flexhost.controller.log.reader import RunLog
from flexhost.controller.loop.records import Mode, Phase
from flexhost.models.base import Array

_ROTATION = ("roll", "pitch", "yaw")


@dataclass(frozen=True)
class Tracking:
    """Poses are (ticks, axes) and count from home. They are NaN where unknown, and None if always so."""

    axes: tuple[str, ...]
    time: Array
    on_track: NDArray[np.bool_]
    target: Array
    measured: Array | None
    true: Array | None
    true_home: Array | None  # the plant's pose where homing last ended: homing's own error

    def error(self, pose: Array) -> Array:
        return pose_difference(self.axes, pose, self.target)


def tracking(log: RunLog) -> Tracking:
    ticks, axes = log.ticks, log.header.axes
    time = ticks["time"]
    target = np.where((ticks["mode"] >= Mode.FEEDFORWARD)[:, None], ticks["target"], np.nan)
    measured = None
    if log.header.measured_by is not None:
        measured = at_tick_times(time, ticks["measured_time"], ticks["measured"])
    true = true_home = None
    if log.header.true_axes:
        columns = [1 + log.header.true_axes.index(axis) for axis in axes]
        absolute = at_tick_times(time, log.truth[:, 0], log.truth[:, columns])
        true = np.full_like(absolute, np.nan)
        for start in np.flatnonzero(ticks["mode"] == Mode.ZERO):
            true_home = absolute[start]
            true[start:] = _from_home(axes, absolute[start:], true_home)
    return Tracking(axes, time, ticks["phase"] == Phase.TRACK, target, measured, true, true_home)


def at_tick_times(time: Array, sample_times: Array, samples: Array) -> Array:
    """Samples arrive late and at their own rate, so each is put back at the instant that it describes."""
    result = np.full((len(time), samples.shape[1]), np.nan)
    for axis, column in enumerate(samples.T):
        known = np.isfinite(column)
        instants, first = np.unique(sample_times[known], return_index=True)
        if len(instants):
            inside = (time >= instants[0] - 1e-9) & (time <= instants[-1] + 1e-9)
            result[inside, axis] = np.interp(time[inside], instants, column[known][first])
    return result


def pose_difference(axes: tuple[str, ...], pose: Array, reference: Array) -> Array:
    """For the 3R, the rotation vector about the base's axes that takes `reference` to `pose`."""
    if axes != _ROTATION:
        return pose - reference
    return _relative(pose, reference, as_angles=False)


def _from_home(axes: tuple[str, ...], poses: Array, home: Array) -> Array:
    return (
        _relative(poses, np.broadcast_to(home, poses.shape), as_angles=True)
        if axes == _ROTATION
        else poses - home
    )


def _relative(angles: Array, reference: Array, as_angles: bool) -> Array:
    from scipy.spatial.transform import Rotation

    result = np.full_like(angles, np.nan)
    if (known := np.isfinite(angles + reference).all(axis=1)).any():
        (u, a), (v, b) = _quaternions(angles[known]), _quaternions(reference[known])
        vector, scalar = b * u - a * v - np.cross(u, v, axis=0), a * b + (u * v).sum(axis=0)
        turn = Rotation.from_quat(np.vstack([vector, scalar]).T)
        result[known] = turn.as_euler("xyz") if as_angles else turn.as_rotvec()
    return result


def _quaternions(angles: Array) -> tuple[Array, Array]:
    """Vector parts (3, N) and scalar parts. On long logs scipy's `from_euler` and product are far slower."""
    (cr, cp, cy), (sr, sp, sy) = np.cos(angles.T / 2), np.sin(angles.T / 2)
    vector = [sr * cp * cy - cr * sp * sy, cr * sp * cy + sr * cp * sy, cr * cp * sy - sr * sp * cy]
    return np.array(vector), cr * cp * cy + sr * sp * sy
