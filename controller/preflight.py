"""Checks of every sample against the workspace, stroke, stress, tension and speed, and of the link budget."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from flexhost.controller.machine import Machine
from flexhost.controller.rig.tables import Rig
from flexhost.controller.units import axis_dimension
from flexhost.models.base import Array


@dataclass(frozen=True)
class Violation:
    code: str
    time_s: float | None  # on the trajectory's own clock
    message: str


def link_violations(rig: Rig) -> list[Violation]:
    actuators = rig.actuators
    ceiling = actuators.max_rate(rig.mechanism.actuator_count)
    if rig.rate <= ceiling:
        return []
    message = (
        f"loop.rate_hz is {rig.rate:g}, but the {actuators.driver} link at {actuators.baud} baud "
        f"carries at most {int(ceiling)} Hz. Lower the rate, or raise the baud rate."
    )
    return [Violation("link", None, message)]


def pose_violations(machine: Machine, poses: Array, times: Array) -> list[Violation]:
    """`poses` are one tick apart."""

    def violation(code: str, index: int, reason: str) -> Violation:
        time = float(times[index])
        when = f"At t = {time:.3f} s" if time >= 0 else "On the ramp in from home"
        return Violation(code, time, f"{when} ({describe_pose(machine.axes, poses[index])}) {reason}.")

    if not (finite := np.isfinite(poses).all(axis=1)).all():
        return [violation("non-finite", int(finite.argmin()), "the pose is not a finite number")]
    found = [violation(item.code, item.index, item.reason) for item in machine.refusals(poses)]
    if any(item.code == "workspace" for item in found):  # the model says nothing true out there
        return found
    speeds, limit = _speeds(machine, poses), machine.envelope.speed / machine.scale
    if (fast := (speeds > limit).any(axis=1)).any():
        first = int(fast.argmax())
        reason = (
            f"{machine.envelope.noun} {speeds[first].argmax() + 1} is too fast: the path needs up to "
            f"{speeds.max() * 1e3:.4g} mm/s and limits.speed_mm_s allows {limit * 1e3:.4g}. "
            "--slow-to-fit slows it just enough"
        )
        found.append(violation("speed", first, reason))
    return found


def peak_speed(machine: Machine, poses: Array) -> float:
    """Of the fastest actuator, in m/s."""
    return float(_speeds(machine, poses).max(initial=0.0))


def describe_pose(axes: tuple[str, ...], pose: Iterable[float], digits: int = 4) -> str:
    return ", ".join(f"{axis} {show(axis, value, digits)}" for axis, value in zip(axes, pose, strict=True))


def show(axis: str, value: float, digits: int = 4) -> str:
    """A pose value in the unit that people use for that axis."""
    factor, unit = (1e6, " µm") if axis_dimension(axis) == "length" else (180 / np.pi, "°")
    number = round(value * factor, 7) + 0.0  # drops rounding noise, and the sign of zero
    return np.format_float_positional(number, digits, fractional=False, trim="-") + unit


def _speeds(machine: Machine, poses: Array) -> Array:
    return np.asarray(np.abs(np.diff(machine.travel(poses), axis=0)) * machine.rig.rate)
