"""The 3R's tick: the pose from the IMU and the encoders, and winch angles from the surrogate."""

import math

import numpy as np

from flexhost.controller.cable.applied import Adjustments
from flexhost.controller.loop.access import carrier
from flexhost.controller.loop.history import new_history, recall, remember
from flexhost.controller.loop.records import Mode, Record
from flexhost.models.base import Array
from flexhost.models.cable.surrogate_kernel import evaluate, evaluate_many
from flexhost.models.jit import kernel
from flexhost.models.rotation import (
    Quaternion,
    difference,
    from_angles,
    from_vector,
    inverse,
    multiply,
    to_angles,
)

# The drift filter. The encoders do not drift, but their model errs more the further it is from home.
_DRIFT_RATE = math.radians(1.0) / 60  # rad/s: the spread expected of an IMU's yaw drift
_DRIFT_WANDER = math.radians(0.01) ** 2  # rad²/s
_RATE_WANDER = (math.radians(0.2) / 60) ** 2 / 60  # rad²/s³
_ENCODER_FLOOR = math.radians(0.05)  # rad
_ENCODER_MEMORY = 2.0  # s: how long a model error stays the same, so that samples are not independent
_NEWTON_STEP = 0.1  # rad
_REVERSAL = 10e-6  # m of cable, either way, over which the play is taken up

_STATE = np.dtype(
    [
        ("spool_radii", "f8", 3),  # these eight are the `Adjustments`
        ("backlash", "f8", 3),
        ("play", "f8", 3),
        ("sag", "f8", 3),
        ("sensor_late", "f8"),
        ("platform_lag", "f8"),
        ("expected_drift", "f8"),
        ("misfit", "f8"),
        ("up", "f8", 3),  # in the base frame: the axis that the IMU drifts about
        ("bounds", "f8", (2, 3)),  # of the surrogate's training
        ("model_home", "f8", 3),  # cable lengths at home, by the surrogate
        ("inverse_home", "f8", 3),  # and by the inverse in use
        ("command_home", "f8", 3),
        ("spools", "f8", 3),  # the encoders, less the backlash beyond them
        ("spools_home", "f8", 3),
        ("flank", "f8", 3),  # where each winch is in its play: 1 winding in, -1 paying out
        ("flank_home", "f8", 3),
        ("last_aim", "f8", 3),
        ("base", "f8", 3),  # the base's attitude in the IMU's world
        ("sensor_home", "f8", 3),
        ("last_sensor", "f8", 3),
        ("has_sample", "i8"),
        ("encoder_pose", "f8", 3),
        ("drift", "f8"),
        ("drift_rate", "f8"),
        ("covariance", "f8", 3),  # drift, cross term, rate
        ("last_expected", "f8", 3),  # the encoders' pose at the last sample
        ("angles", "f8", 3),  # the rest is scratch
        ("lengths", "f8", 3),
        ("jacobian", "f8", (3, 3)),
    ]
)


class CableLaw:
    """`model` and `inverse` are packed surrogates: one explains the encoders, the other is commanded."""

    def __init__(
        self, model: Array, inverse: Array, bounds: Array, adjustments: Adjustments, up: Array, rate: float
    ) -> None:
        self._model, self._inverse = model, inverse
        self._targets, self._encoder_poses = new_history(rate), new_history(rate)
        state = self._state = np.zeros(1, _STATE)
        state["up"], state["bounds"] = up, bounds
        for name, value in adjustments._asdict().items():
            state[name] = value
        state["model_home"] = evaluate_many(model, np.zeros(3))[0]
        state["inverse_home"] = evaluate_many(inverse, np.zeros(3))[0]

    def zero(self, tick: Record) -> None:
        """`aim` holds the IMU's angles at home, then the base's attitude in the IMU's world."""
        state = self._state
        position, backlash = tick["position"][:3], state["backlash"]
        state["command_home"] = tick["command"][:3]
        state["spools_home"] = np.clip(state["spools"], position - backlash, position + backlash)
        pressing = state["command_home"] - state["spools_home"] - state["sag"]
        state["flank"] = state["flank_home"] = np.clip(pressing / np.maximum(state["play"], 1e-12), -1, 1)
        state["sensor_home"], state["base"] = tick["aim"][:3], tick["aim"][3:]
        state["encoder_pose"] = state["drift"] = state["last_aim"] = state["last_expected"] = 0.0
        state["drift_rate"] = state["expected_drift"]
        state["covariance"] = (0.0, 0.0, _DRIFT_RATE**2)
        self._targets[:] = self._encoder_poses[:] = 0.0
        tick["measured"][:3], tick["measured_time"] = 0.0, tick["sensor_time"] - state["sensor_late"][0]

    def estimate(self, tick: Record) -> None:
        _estimate(carrier(tick), self._state, self._model, self._targets, self._encoder_poses)

    def invert(self, tick: Record) -> None:
        _invert(carrier(tick), self._state, self._inverse)


@kernel
def _estimate(ticks: Record, states: Record, model: Array, targets: Array, encoder_poses: Array) -> None:
    tick, state = ticks[0], states[0]
    for i in range(3):
        position, backlash = tick.position[i], state.backlash[i]
        state.spools[i] = min(max(state.spools[i], position - backlash), position + backlash)
    if tick.homed:
        remember(targets, tick.time, tick.target)
        if tick.position_fresh:
            _follow_encoders(state, model)
            remember(encoder_poses, tick.position_time, state.encoder_pose)
    if not tick.sensor_fresh:
        return
    sensed = from_angles(tick.sensor)
    tick.jump = _length(difference(sensed, from_angles(state.last_sensor))) if state.has_sample else 0.0
    state.has_sample = 1
    for axis in range(3):
        state.last_sensor[axis] = tick.sensor[axis]
    if not tick.homed:
        return

    # The rotation since home, seen from the base. The IMU's mounting and its yaw zero both cancel.
    base = from_angles(state.base)
    turned = multiply(
        multiply(inverse(base), multiply(sensed, inverse(from_angles(state.sensor_home)))), base
    )
    # The sample is old, so it is compared with the encoders and the target of its own instant.
    instant = tick.sensor_time - state.sensor_late
    recall(encoder_poses, instant - state.platform_lag, state.angles)
    expected = from_angles(state.angles)
    # What the winches did is no jump, and it adds up when samples between were lost.
    tick.jump = max(tick.jump - _length(difference(expected, from_angles(state.last_expected))), 0.0)
    for axis in range(3):
        state.last_expected[axis] = state.angles[axis]
    interval = max(instant - tick.measured_time, 1e-6)
    _track_drift(state, turned, expected, interval, tick.mode >= Mode.FEEDFORWARD)
    pose = _without_drift(state, turned)
    tick.disagreement = _length(difference(pose, expected))
    recall(targets, instant, state.angles)
    tick.error[0], tick.error[1], tick.error[2] = difference(pose, from_angles(state.angles))
    to_angles(pose, tick.measured)
    tick.measured_time = instant


@kernel
def _follow_encoders(state: Record, model: Array) -> None:
    """Forward kinematics: the pose moves so little in a tick that one Newton step keeps up with it."""
    pose, miss, j = state.encoder_pose, state.lengths, state.jacobian
    evaluate(model, pose, miss, j)
    for i in range(3):
        wound = (state.spools[i] - state.spools_home[i]) * state.spool_radii[i]
        miss[i] = state.model_home[i] - wound - miss[i]
    step, determinant = state.angles, 0.0
    for axis in range(3):  # Cramer's rule
        b, c = (axis + 1) % 3, (axis + 2) % 3
        step[axis] = determinant = 0.0
        for i in range(3):
            cofactor = j[(i + 1) % 3, b] * j[(i + 2) % 3, c] - j[(i + 1) % 3, c] * j[(i + 2) % 3, b]
            step[axis] += cofactor * miss[i]
            determinant += cofactor * j[i, axis]
    if determinant != 0.0:
        for axis in range(3):
            moved = pose[axis] + min(max(step[axis] / determinant, -_NEWTON_STEP), _NEWTON_STEP)
            pose[axis] = min(max(moved, state.bounds[0, axis]), state.bounds[1, axis])


@kernel
def _track_drift(state: Record, turned: Quaternion, expected: Quaternion, dt: float, taut: bool) -> None:
    """A Kalman filter on the IMU's heading error and its rate, with the encoders as the measurement."""
    p = state.covariance
    state.drift += state.drift_rate * dt
    p[0] += dt * (2 * p[1] + dt * p[2] + _DRIFT_WANDER)
    p[1] += dt * p[2]
    p[2] += dt * _RATE_WANDER
    if taut:
        x, y, z = difference(_without_drift(state, turned), expected)
        surprise = x * state.up[0] + y * state.up[1] + z * state.up[2]
        distance = _length(difference(expected, (1.0, 0.0, 0.0, 0.0)))
        noise = (_ENCODER_FLOOR**2 + (state.misfit * distance) ** 2) * 2 * _ENCODER_MEMORY / dt
        drift_gain, rate_gain = p[0] / (p[0] + noise), p[1] / (p[0] + noise)
        state.drift += drift_gain * surprise
        state.drift_rate += rate_gain * surprise
        p[0], p[1], p[2] = p[0] * (1 - drift_gain), p[1] * (1 - drift_gain), p[2] - rate_gain * p[1]


@kernel
def _without_drift(state: Record, turned: Quaternion) -> Quaternion:
    up, drift = state.up, state.drift
    return multiply(from_vector(-drift * up[0], -drift * up[1], -drift * up[2]), turned)


@kernel
def _length(vector: tuple[float, float, float]) -> float:
    return math.sqrt(vector[0] ** 2 + vector[1] ** 2 + vector[2] ** 2)


@kernel
def _invert(ticks: Record, states: Record, packed: Array) -> None:
    tick, state = ticks[0], states[0]
    for i in range(3):
        tick.wanted[i] = tick.offset[i]
    if tick.mode < Mode.FEEDFORWARD:
        for i in range(3):
            state.flank[i], state.last_aim[i] = state.flank_home[i], 0.0
        return
    correction, angles = tick.correction, state.angles
    to_angles(
        multiply(from_vector(correction[0], correction[1], correction[2]), from_angles(tick.aim)), angles
    )
    for axis in range(3):  # the surrogate is never extrapolated
        angles[axis] = min(max(angles[axis], state.bounds[0, axis]), state.bounds[1, axis])
    evaluate(packed, angles, state.lengths, state.jacobian)
    for i in range(3):
        tick.wanted[i] += (
            state.command_home[i] + (state.inverse_home[i] - state.lengths[i]) / state.spool_radii[i]
        )
    if math.isfinite(tick.aim[0] + tick.aim[1] + tick.aim[2]):
        _take_up_play(tick, state)
    else:  # the clamps above would hide it
        tick.wanted[0] = math.nan


@kernel
def _take_up_play(tick: Record, state: Record) -> None:
    """Lead each winch by its play. The aim alone says which way, or the feedback's noise would rattle it."""
    for i in range(3):
        wound = 0.0
        for axis in range(3):
            wound -= state.jacobian[i, axis] * (tick.aim[axis] - state.last_aim[axis])
        state.flank[i] = min(max(state.flank[i] + wound / _REVERSAL, -1.0), 1.0)
        tick.wanted[i] += state.play[i] * (state.flank[i] - state.flank_home[i])
    for axis in range(3):
        state.last_aim[axis] = tick.aim[axis]
