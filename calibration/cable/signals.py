"""From a 3R's raw recording to attitudes, standstills and a first guess at the base's heading."""

import math
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from flexhost.calibration.recording import Recording
from flexhost.controller.cable.euler import euler_angles
from flexhost.controller.cable.machine import CableMachine
from flexhost.controller.cable.mounting import nominal_mounting
from flexhost.models.base import Array
from flexhost.models.cable.identify import Stations

_SHORTEST = 0.23  # s of an unchanged command
_WINDOW = 0.25  # s at its end, once the platform has settled
_CALM = math.radians(0.15)
_MOST_STATIONS = 150
_TURNED = 0.05e-3  # m: a shorter move is not a change of direction


def attitudes(machine: CableMachine, angles: Array) -> Rotation:
    """The platform's, by the IMU in its nominal mounting, from a base of unknown heading."""
    mounting = nominal_mounting(machine.rig)
    level, _ = Rotation.align_vectors([0.0, 0.0, 1.0], machine.up)
    return level.inv() * Rotation.from_euler("xyz", angles) * mounting.inv()


def poses_at(machine: CableMachine, seen: Rotation, heading: float | Array) -> Array:
    base = Rotation.from_rotvec(np.multiply.outer(heading, machine.up))
    return euler_angles(base.inv() * seen)


def find_heading(machine: CableMachine, seen: Rotation, wound: Array) -> tuple[float, Array]:
    """The heading at which the model best explains the cable `wound` in, and the lengths at zero winding.

    Medians, because some of the poses have slack cables.
    """
    best = math.inf, 0.0, np.zeros(3)
    for heading in np.radians(np.arange(0.0, 360.0, 2.0)):
        poses = poses_at(machine, seen, heading)
        inside = np.clip(poses, *machine.drawn.bounds)
        zeros = machine.surrogate.lengths(inside) + wound
        middle = np.median(zeros, axis=0)
        misses = np.linalg.norm(zeros - middle, axis=1) + np.linalg.norm(poses - inside, axis=1)
        best = min(best, (float(np.median(misses)), float(heading), middle), key=lambda entry: entry[0])
    return best[1:]


def trailing(signals: Array, half_width: float | Array) -> Array:
    """What follows each column of `signals` through that much play."""
    columns = [
        list(accumulate(column.tolist(), lambda held, new, h=float(half): min(max(held, new - h), new + h)))  # type: ignore[misc]
        for column, half in zip(signals.T, np.broadcast_to(half_width, 3), strict=True)
    ]
    return np.array(columns).T


def standstills(machine: CableMachine, recording: Recording) -> Stations | None:
    """Wherever the command rested and the platform was calm. None if it never was."""
    wound = recording.positions.values / machine.scale
    directions = np.where(wound > trailing(wound, _TURNED), 1.0, -1.0)
    rows, angles = [], []
    for start, end in _rests(recording):
        start = max(end - _WINDOW, (start + end) / 2)
        encoders, imu = (_between(s.time, start, end) for s in (recording.positions, recording.sensor))
        if not (len(encoders) and len(imu)):
            continue
        samples = np.unwrap(recording.sensor.values[imu], axis=0)
        middle = np.median(samples, axis=0)  # a glitch of the IMU does not move it
        if np.median(np.linalg.norm(samples - middle, axis=1)) < _CALM:
            rows.append([*wound[encoders].mean(axis=0), *directions[encoders[-1]], (start + end) / 2])
            angles.append(middle)
    if not rows:
        return None
    table, seen = np.array(rows[:_MOST_STATIONS]), attitudes(machine, np.array(angles[:_MOST_STATIONS]))
    heading, zeros = find_heading(machine, seen, table[:, :3])
    seen = Rotation.from_euler("xyz", poses_at(machine, seen, heading))
    return Stations(zeros - table[:, :3], table[:, 3:6], seen, table[:, 6] - table[:, 6].mean())


def _rests(recording: Recording) -> list[tuple[float, float]]:
    moves = np.flatnonzero(np.abs(np.diff(recording.command, axis=0)).max(axis=1) > 1e-7)
    starts, ends = recording.time[np.append(0, moves + 1)], recording.time[np.append(moves, -1)]
    long = ends - starts >= _SHORTEST
    return list(zip(starts[long], ends[long], strict=True))


def _between(times: Array, start: float, end: float) -> NDArray[np.int64]:
    return np.arange(*np.searchsorted(times, [start, end]))
