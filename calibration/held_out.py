"""Judges a calibration on motion that no fit has seen, by what the rig's own sensor measured."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from flexhost.controller.errors import InputError
from flexhost.controller.log.reader import read_log
from flexhost.controller.log.tracking import at_tick_times, pose_difference
from flexhost.controller.loop.records import Mode, Phase
from flexhost.controller.machine import Machine
from flexhost.controller.plan import Plan, find_trajectory, make_plan, require_safe
from flexhost.controller.trajectory.core import Trajectory
from flexhost.models.base import Array

_MODES = {"open-loop": Mode.FEEDFORWARD, "feedback": Mode.FEEDBACK}
_BETTER = 0.98  # the error must fall to this share in one mode...
_NO_WORSE = 1.1  # ...and stay within this in the other, where it may be at the sensor's noise


@dataclass(frozen=True)
class Trace:
    time: Array  # from the start of the trajectory
    error: Array  # (ticks, axes), NaN on an axis that nothing measures

    @property
    def rms(self) -> Array:
        known = np.isfinite(self.error)
        count = np.where(known.any(axis=0), known.sum(axis=0), np.nan)
        return np.asarray(np.sqrt(np.nansum(self.error**2, axis=0) / count))


@dataclass(frozen=True)
class Comparison:
    """`before` and `after` hold a trace for each control mode."""

    trajectory: str
    axes: tuple[str, ...]
    weights: Array  # make metres and radians comparable
    before: dict[str, Trace]
    after: dict[str, Trace]

    def ratio(self, mode: str) -> float:
        """After over before, all measured axes together."""
        after, before = (np.nansum((one[mode].rms * self.weights) ** 2) for one in (self.after, self.before))
        return float(np.sqrt(after / before)) if before else 1.0

    @property
    def improved(self) -> bool:
        ratios = [self.ratio(mode) for mode in self.before]
        return min(ratios) < _BETTER and max(ratios) < _NO_WORSE

    def document(self) -> dict[str, Any]:
        def rms(trace: Trace) -> dict[str, float]:
            return {axis: float(rms) for axis, rms in zip(self.axes, trace.rms, strict=True) if rms == rms}

        modes = {
            mode: {
                "before": rms(self.before[mode]),
                "after": rms(self.after[mode]),
                "ratio": self.ratio(mode),
            }
            for mode in self.before
        }
        return {"trajectory": self.trajectory, "improved": self.improved, "measured_rms": modes}


def held_out_trajectory(machine: Machine, source: str | None) -> Trajectory:
    if source is None and machine.rig.mechanism.kind == "cable-3r":
        from flexhost.calibration.cable.steps import held_out

        return held_out(machine)
    return find_trajectory(machine, source)


def held_out_plans(machine: Machine, trajectory: Trajectory) -> list[Plan]:
    """Open loop, which shows the calibration itself, and also with feedback if the rig uses it."""
    plan = make_plan(machine, trajectory)
    require_safe(machine, plan)
    return [replace(plan, feedback=False), plan] if plan.feedback else [plan]


def traces(path: Path) -> dict[str, Trace]:
    log = read_log(path)
    ticks, found = log.ticks, {}
    measured = at_tick_times(ticks["time"], ticks["measured_time"], ticks["measured"])
    for name, mode in _MODES.items():
        if (rows := (ticks["phase"] == Phase.TRACK) & (ticks["mode"] == mode)).any():
            error = pose_difference(log.header.axes, measured[rows], ticks["target"][rows])
            found[name] = Trace(ticks["time"][rows] - ticks["time"][rows][0], error)
    if not found or not all(np.isfinite(trace.rms).any() for trace in found.values()):
        raise InputError(f"Nothing was measured in {path}, so the calibration cannot be judged.")
    return found
