"""A trajectory laid out tick by tick, with its ramps from and to home, and checked before anything moves."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from flexhost.controller.dynamics import feedforward
from flexhost.controller.errors import InputError
from flexhost.controller.loop.records import Phase
from flexhost.controller.machine import Machine
from flexhost.controller.preflight import Violation, link_violations, peak_speed, pose_violations
from flexhost.controller.ramps import PEAK_OVER_MEAN, blend
from flexhost.controller.rig.load import suggest
from flexhost.controller.trajectory.core import Trajectory
from flexhost.controller.trajectory.load import load_trajectory
from flexhost.models.base import Array

MAX_TICKS = 4_000_000
_RAMP_SPEED = 0.25  # of the speed limit
_SHORTEST_RAMP = 0.3  # s


@dataclass(frozen=True)
class Plan:
    """Poses (ticks, axes) from home to home. `track` is the part that is the trajectory itself."""

    name: str
    rate: float
    target: Array
    aim: Array  # what the feedforward is given
    track: slice
    feedback: bool

    @property
    def duration(self) -> float:
        """Of the trajectory itself."""
        return float(self.track.stop - self.track.start - 1) / self.rate

    @property
    def times(self) -> Array:
        """On the trajectory's own clock, so negative during the ramp in."""
        return np.asarray((np.arange(len(self.target)) - self.track.start) / self.rate)

    def phases(self, rows: slice) -> NDArray[np.int64]:
        index = np.arange(rows.start, rows.stop)
        return np.asarray(int(Phase.RAMP_IN) + (index >= self.track.start) + (index >= self.track.stop))


def find_trajectory(machine: Machine, source: str | Path | None, columns: str | None = None) -> Trajectory:
    """A built-in trajectory by name, or a file. None is the rig's default."""
    paths = machine.paths()
    source = source or machine.rig.trajectory or next(iter(paths))
    if isinstance(source, str) and source in paths and not Path(source).is_file():
        return Trajectory(source, machine.axes, paths[source].duration, paths[source].pose)
    if not Path(source).exists():
        raise InputError(
            f"There is no file or built-in trajectory called {source}.{suggest(str(source), paths)} "
            f"This rig's built-in trajectories are {', '.join(paths)}."
        )
    return load_trajectory(source, [machine.axes, *machine.input_forms()], columns)


def make_plan(machine: Machine, trajectory: Trajectory) -> Plan:
    """The plan is not yet known to be safe: see `violations`."""
    rate, feedback = machine.rig.rate, machine.rig.feedback
    ticks = math.ceil(trajectory.duration * rate - 1e-6) + 1
    if ticks > MAX_TICKS:
        raise InputError(
            f"{trajectory.name} lasts {trajectory.duration:.0f} s, and one run at {rate:g} Hz takes up to "
            f"{MAX_TICKS / rate:.0f} s. Check its time unit, or split it."
        )
    poses = trajectory.pose(np.minimum(np.arange(ticks) / rate, trajectory.duration))
    if trajectory.axes != machine.axes:
        form = machine.input_forms()[trajectory.axes]
        poses, feedback = form.to_pose(poses), feedback and not form.open_loop
    ramp_in, ramp_out = _ramp(machine, poses)[::-1], _ramp(machine, poses[::-1])
    target = np.concatenate([ramp_in, poses, ramp_out])
    track = slice(len(ramp_in), len(ramp_in) + ticks)
    return Plan(
        trajectory.name, rate, target, feedforward(machine.rig, target, machine.lead), track, feedback
    )


def advanced(poses: Array, ticks: float) -> Array:
    """`poses` that much earlier, which cancels a lag."""
    index = np.arange(len(poses))
    return np.column_stack([np.interp(index + ticks, index, column) for column in poses.T])


def violations(machine: Machine, plan: Plan) -> list[Violation]:
    """Every kind of limit that the plan would pass, each at its first sample. Empty if it is safe."""
    found = pose_violations(machine, plan.target[plan.track], plan.times[plan.track])
    # The ramps, and whatever a correction or a filter has made of the aim, only matter if the path is sound.
    return link_violations(machine.rig) + (found or pose_violations(machine, plan.aim, plan.times))


def require_safe(machine: Machine, plan: Plan) -> None:
    if found := violations(machine, plan):
        separator = "\n  " if len(found) > 1 else " "
        raise InputError(separator.join([f"Cannot run {plan.name}:", *(item.message for item in found)]))


def slowed_to_fit(machine: Machine, trajectory: Trajectory) -> tuple[Trajectory, float]:
    """The trajectory slowed just enough for the speed limit, and the factor by which it is longer."""
    factor = 1.0
    for _ in range(8):  # finer sampling can show a higher peak
        plan = make_plan(machine, trajectory.slowed(factor))
        excess = peak_speed(machine, plan.target[plan.track]) * machine.scale / machine.envelope.speed
        if not excess > 1:
            break
        factor *= excess * 1.002
    return trajectory.slowed(factor), factor


def approach(machine: Machine, start: Array, end: Array, velocity: Array | None = None) -> Array:
    """Poses after `start`, left at `velocity` a tick, to rest at `end`; then a pause to settle there."""
    rate, ends, still = machine.rig.rate, np.array([start, end]), np.zeros_like(end)
    ticks = math.ceil(_SHORTEST_RAMP * rate)
    if np.isfinite(ends).all() and not machine.refusals(ends):
        distance = np.abs(np.diff(machine.travel(ends), axis=0)).max() * machine.scale
        ticks = max(
            ticks, math.ceil(PEAK_OVER_MEAN * distance / (_RAMP_SPEED * machine.envelope.speed) * rate)
        )
    ramp = blend(start, still if velocity is None else velocity, end, ticks)
    # Matching a speed takes a run-up, for which a path that ends at a limit has no room.
    if velocity is not None and pose_violations(machine, ramp, np.zeros(ticks)):
        ramp = blend(start, still, end, ticks)
    return np.concatenate([ramp, np.tile(end, (math.ceil((machine.lead + 0.1) * rate), 1))])


def _ramp(machine: Machine, poses: Array) -> Array:
    """Home from the first of `poses`, continuing their motion backwards."""
    return approach(machine, poses[0], np.zeros_like(poses[0]), poses[0] - poses[min(1, len(poses) - 1)])
