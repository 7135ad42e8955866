"""Iterative learning: repeat a trajectory, and move each pass's error into the next one's feedforward."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeGuard

import numpy as np
from scipy.signal import butter, sosfiltfilt

from flexhost.controller.errors import InputError
from flexhost.controller.flexure.machine import FlexureMachine
from flexhost.controller.log.tracking import at_tick_times, pose_difference
from flexhost.controller.loop.records import Phase, Records
from flexhost.controller.machine import Machine
from flexhost.controller.plan import Plan, advanced, violations
from flexhost.controller.session import Session
from flexhost.models.base import Array

_GAIN = 0.85  # of the error, a pass: below one, so that a gain error of the model cannot overshoot
_PROGRESS = 0.97  # a pass must come below this share of the best error to be worth another
_NOISY_PATIENCE = 3  # passes
_RETURN_SPEED = 0.1  # of the speed limit
_REST = 2.0  # s, for the fast part of creep
_FADE = 0.1  # s at each end of the plan, where the correction rises from nothing


@dataclass(frozen=True)
class Pass:
    plan: Plan  # with the aim that was run
    rms: Array  # measured error of each axis, NaN where there is no sensor
    score: float  # all axes together, each weighed by the actuator travel that it stands for


def default_cutoff(machine: Machine) -> float:
    """In Hz. A pure lead undoes the actuators' lag only up to about here; beyond, learning diverges."""
    sensor = machine.rig.sensor
    sampling = min(machine.rig.rate, sensor.rate_hz if sensor else math.inf)
    return min(sampling / 10, 0.3 / machine.feedback_delay, 0.1 / max(machine.lead, 1e-6))


def require_learnable(machine: Machine, cutoff: float) -> None:
    if machine.measured_by is None:
        raise InputError("This rig measures no position, so it has no error to learn from. Add a [sensor].")
    if not 0 < cutoff < machine.rig.rate / 2:
        raise InputError(
            f"The cutoff must lie between 0 and half the loop's rate, {machine.rig.rate / 2:g} Hz."
        )


def learn(
    session: Session, plan: Plan, most_passes: int, cutoff: float, on_pass: Callable[[Pass], None]
) -> str:
    """Run `plan` until the error stops falling, and say why it ended. The first pass has no correction."""
    machine, passes, attempt = session.machine, list[Pass](), plan
    found_at = session.command
    # A sensor in step with the loop errs anew on every pass, so the passes are averaged rather than chased.
    noisy = _in_step(machine)
    patience = _NOISY_PATIENCE if noisy else 1
    while True:
        # A piezo driven in volts remembers its past, so each pass starts as a later run will: just homed.
        if passes and machine.rig.actuators.unit == "V":
            if isinstance(machine, FlexureMachine) and machine.stacks is None:
                # Only a calibrated homing erases that past. This one has to set out from the same voltage.
                session.go_to(found_at, _RETURN_SPEED * machine.envelope.speed, Phase.HOME)
                session.dwell(_REST, Phase.HOME)
            session.home()
        error, feedback = _observe(machine, attempt, session.follow(attempt))
        measured = np.isfinite(error).all(axis=0)
        rms = np.sqrt(np.mean(error[plan.track] ** 2, axis=0))
        error = _without_false_lag(machine, plan, error)
        real = np.sqrt(np.mean(error[plan.track] ** 2, axis=0))
        passes.append(Pass(attempt, rms, float(np.linalg.norm((real / machine.correction_bound)[measured]))))
        on_pass(passes[-1])
        scores = [one.score for one in passes]
        if len(scores) > patience and min(scores[-patience:]) > _PROGRESS * min(scores[:-patience]):
            return "the error no longer falls"
        if len(passes) >= most_passes:
            return f"{most_passes} passes are the most allowed"
        # What feedback had to supply is error too, which the feedforward can take over.
        gain = _GAIN / len(passes) if noisy else _GAIN
        step = feedback - gain * advanced(np.nan_to_num(error), machine.lead * plan.rate)
        wanted = _smoothed(attempt.aim - plan.aim + step, cutoff, plan.rate)
        aim = plan.aim + np.clip(wanted, -machine.correction_bound, machine.correction_bound)
        safe = _within_limits(machine, attempt, aim)
        if isinstance(safe, str):
            return f"a further correction would pass a limit. {safe}"
        attempt = safe


def _observe(machine: Machine, plan: Plan, ticks: Records) -> tuple[Array, Array]:
    """The measured error and the feedback's correction at each of the plan's ticks, missed ones too."""
    ticks = ticks[(ticks["phase"] >= Phase.RAMP_IN) & (ticks["phase"] <= Phase.RAMP_OUT)]
    axes = len(machine.axes)
    time = ticks["time"][-1] - np.arange(len(plan.target))[::-1] / plan.rate  # a move's last row always runs
    measured = at_tick_times(time, ticks["measured_time"], ticks["measured"][:, :axes])
    error = pose_difference(machine.axes, measured, plan.target)
    error = np.where(np.isfinite(error).any(axis=0), np.nan_to_num(error), np.nan)
    return error, np.nan_to_num(at_tick_times(time, ticks["time"], ticks["correction"][:, :axes]))


def _in_step(machine: Machine) -> TypeGuard[FlexureMachine]:
    """Hysteresis looks like lag too, so this only counts once a calibration has taken that out."""
    return isinstance(machine, FlexureMachine) and machine.lag_is_hidden and machine.stacks is not None


def _without_false_lag(machine: Machine, plan: Plan, error: Array) -> Array:
    """A sensor in step with the loop shows each stack up to two ticks early or late, which is not motion."""
    if not _in_step(machine):
        return error
    a_tick_late = np.gradient(machine.travel(plan.target), axis=0)[:, None] * machine.forward
    seen, bound = np.isfinite(error), machine.correction_bound
    ticks = np.linalg.lstsq((a_tick_late / bound[:, None])[seen], (error / bound)[seen], rcond=None)[0]
    return np.asarray(error - a_tick_late @ np.clip(ticks, -2.0, 2.0))


def _smoothed(correction: Array, cutoff: float, rate: float) -> Array:
    """Filtered forwards and backwards, so that no frequency is shifted, and faded in and out."""
    filtered = sosfiltfilt(
        butter(4, cutoff, fs=rate, output="sos"), correction, axis=0, padlen=len(correction) - 1
    )
    index = np.arange(len(correction))
    rise = np.clip(np.minimum(index, index[::-1]) / (_FADE * rate), 0.0, 1.0)
    return np.asarray(filtered * np.sin(rise * np.pi / 2)[:, None] ** 2)


def _within_limits(machine: Machine, last: Plan, aim: Array) -> Plan | str:
    """The largest part of the step from `last` to `aim` that passes preflight, or else why none does."""
    for share in (1.0, 0.5, 0.25):
        candidate = replace(last, aim=last.aim + share * (aim - last.aim))
        if not (found := violations(machine, candidate)):
            return candidate
    return found[0].message
