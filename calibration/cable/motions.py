"""The moves that calibrate the 3R. They are open loop, to show the mechanism and not the feedback."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from flexhost.controller.cable.machine import CableMachine
from flexhost.controller.plan import Plan, make_plan, slowed_to_fit
from flexhost.controller.ramps import PEAK_OVER_MEAN, blend
from flexhost.controller.trajectory.core import Trajectory
from flexhost.models.base import Array

_STATIONS = 24
_REACH = np.radians([[-18.0, -18.0, -14.0], [18.0, 18.0, 22.0]])
_MARGIN = 1.25  # the prototype's workspace is not yet known, so keep this far inside the drawing's
_SPEED = 0.7  # of the limit
_DWELL = 0.55  # s
_SWING = math.radians(5.0)
_SHAKE = math.radians(0.5)


def station_plan(machine: CableMachine) -> Plan:
    """Stops at poses spread over the workspace."""
    rate, speed = machine.rig.rate, _SPEED * machine.envelope.speed / machine.scale
    legs, here = [np.zeros((1, 3))], np.zeros(3)
    for pose in [*_tour(machine, _spread(machine)), np.zeros(3)]:
        steps = np.abs(np.diff(machine.travel(np.linspace(here, pose, 21)), axis=0))
        seconds = max(0.3, PEAK_OVER_MEAN * 20 * steps.max() / speed)
        legs += [blend(here, np.zeros(3), pose, math.ceil(seconds * rate))]
        legs += [np.tile(pose, (math.ceil(_DWELL * rate), 1))]
        here = pose
    poses = np.concatenate(legs)
    path = Trajectory(
        "stations", machine.axes, (len(poses) - 1) / rate, lambda t: poses[np.rint(t * rate).astype(int)]
    )
    return replace(make_plan(machine, path), feedback=False)


def sweep_plan(machine: CableMachine) -> Plan:
    """Swings at two speeds, which tells lag from play, then a small chirp through the first mode."""

    def swings(times: Array) -> Array:
        cycles = np.interp(times, [0.0, 5.0, 8.0], [0.0, 1.5, 4.0])
        smooth = np.convolve(np.pad(cycles, 20, "edge"), np.ones(41) / 41, "valid")
        turn = math.tau * smooth
        waves = np.column_stack([np.sin(turn), np.cos(turn), 0.5 * np.sin(turn / 2)])
        return np.asarray(_fade(times, 8.0, 1.0) * waves)

    def chirp(times: Array) -> Array:
        hertz = 1.5 + 2.0 * np.clip(times, 0.0, 6.0)
        turn = math.pi * (1.5 + hertz) * times
        size = _fade(times, 6.0, 0.5) * np.minimum(1.0, 6.0 / hertz)[:, None]
        return np.asarray(size * np.column_stack([np.sin(turn), np.cos(turn), 0 * turn]))

    rate = machine.rig.rate
    times = np.arange(round(14.0 * rate) + 1) / rate
    poses = _SWING * swings(times) + _SHAKE * chirp(times - 8.0)
    while not machine.drawn.reachable(_MARGIN * poses).all() and np.abs(poses).max() > _SHAKE:
        poses *= 0.8
    path = Trajectory(
        "sweep", machine.axes, 14.0, lambda t: np.column_stack([np.interp(t, times, p) for p in poses.T])
    )
    return replace(make_plan(machine, slowed_to_fit(machine, path)[0]), feedback=False)


def wander(machine: CableMachine) -> Trajectory:
    """Motion to judge a calibration on. No fit sees it."""

    def poses(times: Array) -> Array:
        waves = np.sin(math.tau * np.outer(times, [0.29, -0.21, 0.16]))
        # Mostly at positive yaw: tilted at negative yaw, some prototypes let a cable go slack.
        return np.asarray(_fade(times, 8.0, 1.5) * (waves * [1.0, 1.0, 0.7] + [0.0, 0.0, 0.5]))

    size, samples = math.radians(9.0), poses(np.linspace(0.0, 8.0, 400))
    while not machine.drawn.reachable(_MARGIN * size * samples).all() and size > _SHAKE:
        size *= 0.8
    return slowed_to_fit(machine, Trajectory("wander", machine.axes, 8.0, lambda t: size * poses(t)))[0]


def _fade(times: Array, duration: float, ramp: float) -> Array:
    share = np.clip(np.minimum(times, duration - times) / ramp, 0.0, 1.0)
    return np.asarray(np.sin(np.pi / 2 * share)[:, None] ** 2)


def _spread(machine: CableMachine) -> list[Array]:
    """Each pose is as far as possible from those before, and can be reached straight from home."""
    poses = np.random.default_rng(0).uniform(_REACH[0], _REACH[1], (600, 3))
    poses *= np.where(np.arange(len(poses)) % 4, 1.0, 0.3)[:, None]  # some fit even a small workspace
    poses = poses[_open(machine, np.zeros(3), poses)]
    chosen, distance = [], np.linalg.norm(poses, axis=1)
    for _ in range(min(_STATIONS, len(poses))):
        chosen.append(poses[distance.argmax()])
        distance = np.minimum(distance, np.linalg.norm(poses - chosen[-1], axis=1))
    return chosen


def _tour(machine: CableMachine, poses: list[Array]) -> list[Array]:
    """Nearest next, by way of home where the straight line would leave the workspace."""
    tour = [np.zeros(3)]
    while poses:
        pose = poses.pop(int(np.linalg.norm(np.array(poses) - tour[-1], axis=1).argmin()))
        tour += [pose] if _open(machine, tour[-1], pose[None])[0] else [np.zeros(3), pose]
    return tour[1:]


def _open(machine: CableMachine, start: Array, ends: Array) -> NDArray[np.bool_]:
    way = np.linspace(start, ends, 12)
    return np.asarray((machine.drawn.reachable(way) & machine.drawn.reachable(_MARGIN * way)).all(0))
