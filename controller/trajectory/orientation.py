"""Treats sampled angles as rotations: the short way round, and about one axis between waypoints."""

import math

import numpy as np

from flexhost.controller.trajectory.rounding import DENSE_STEP
from flexhost.controller.trajectory.spline import monotone_quintic
from flexhost.models.base import Array

EULER = ("roll", "pitch", "yaw")

_WIDE_TURN = math.radians(2)  # Below it, a straight line in the angles is within 0.01° of the rotation.
_VIA_SHARES = np.arange(1, 8) / 8


def unwrapped(poses: Array, axes: tuple[str, ...]) -> Array:
    """Poses whose angles start within half a turn of home and never jump by more than that."""
    circular = EULER if set(EULER) <= set(axes) else ("azimuth",)
    poses = poses.copy()
    for index, axis in enumerate(axes):
        if axis in circular:
            # The margin keeps a step of exactly 180° in the direction that it was written.
            turns = np.diff(poses[:, index], prepend=0.0) / math.tau
            poses[:, index] -= math.tau * np.cumsum(np.round(turns - 1e-9 * np.sign(turns)))
    return poses


def along_rotations(
    times: Array, poses: Array, axes: tuple[str, ...], rest: tuple[bool, bool]
) -> tuple[Array, Array]:
    """Add samples between distant orientations that bend the path onto the shortest rotation.

    That rotation can swing an angle past every waypoint, and so past a limit that they all respect.
    The added samples therefore stop at the waypoints' range.
    """
    if not set(EULER) <= set(axes):
        return times, poses
    euler = [axes.index(axis) for axis in EULER]
    angles = poses[:, euler]
    turns, steps = np.diff(angles, axis=0), np.diff(times)
    compound = np.count_nonzero(turns, axis=1) > 1  # A change of one angle is already about one axis.
    wide = np.flatnonzero(compound & (steps > DENSE_STEP) & (np.linalg.norm(turns, axis=1) > _WIDE_TURN))
    if not len(wide):
        return times, poses

    from scipy.spatial.transform import Rotation

    index = wide.repeat(len(_VIA_SHARES))
    via_times = times[index] + steps[index] * np.tile(_VIA_SHARES, len(wide))
    via = monotone_quintic(times, poses, rest)(via_times)
    start, turn = angles[index], turns[index]
    progress = (((via[:, euler] - start) * turn).sum(axis=1) / (turn**2).sum(axis=1))[:, None]
    first, last = Rotation.from_euler("xyz", start), Rotation.from_euler("xyz", start + turn)
    shortest = Rotation.from_rotvec(progress * (last * first.inv()).as_rotvec()) * first
    bend = (shortest.as_euler("xyz") - (start + progress * turn) + math.pi) % math.tau - math.pi
    via[:, euler] = (via[:, euler] + bend).clip(angles.min(axis=0), angles.max(axis=0))
    return np.insert(times, index + 1, via_times), np.insert(poses, index + 1, via, axis=0)
