"""The baseline for the 3R's mathematics: the same law in numpy, without its guards.

It uses rotation matrices, `math` for scalars and constants worked out once. scipy's `Rotation` is slower.
"""

import bisect
import math

import numpy as np

from flexhost.controller.cable import law
from flexhost.controller.cable.machine import CableMachine
from flexhost.controller.loop.feedback import default_integral_gain
from flexhost.controller.loop.records import Record
from flexhost.models.base import Array
from flexhost.models.cable import surrogate_kernel as layout


def rotation(angles: Array) -> Array:
    (cr, cp, cy), (sr, sp, sy) = np.cos(angles).tolist(), np.sin(angles).tolist()
    return np.array(
        [
            [cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr],
            [sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr],
            [-sp, cp * sr, cp * cr],
        ]
    )


def _angles(r: Array) -> Array:
    return np.array([math.atan2(r[2, 1], r[2, 2]), -math.asin(r[2, 0]), math.atan2(r[1, 0], r[0, 0])])


def _exp(vector: Array) -> Array:
    x, y, z = vector.tolist()
    angle, cross = math.hypot(x, y, z) or 1e-30, np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return (
        _IDENTITY + math.sin(angle) / angle * cross + 2 * (math.sin(angle / 2) / angle) ** 2 * cross @ cross
    )


def _log(r: Array) -> Array:
    axis = (r[2, 1] - r[1, 2], r[0, 2] - r[2, 0], r[1, 0] - r[0, 1])
    sine = math.hypot(*axis) or 1e-30
    return np.array(axis) * (math.atan2(sine, r.trace() - 1) / sine)


_IDENTITY = np.eye(3)


class _Surrogate:
    """The ball-joint lengths plus a polynomial. One product gives the polynomial and its slopes."""

    def __init__(self, packed: Array) -> None:
        self._centre, self._scale = packed[layout.CENTRE : layout.ARMS].reshape(2, 3)
        self._arms, self._holes = packed[layout.ARMS : layout.TERMS].reshape(2, 3, 3)
        degree = int(packed[layout.DEGREE])
        powers = layout.exponents(degree)
        terms = packed[layout.TERMS :].reshape(len(powers), 3)
        self._weights = np.zeros((len(powers), 3, 4))
        self._weights[:, :, 3] = terms
        for power, term in zip(powers, terms, strict=True):
            for axis in np.flatnonzero(power):
                lower = powers.index(tuple(power - _IDENTITY[axis]))
                self._weights[lower, :, axis] = power[axis] * self._scale[axis] * term
        self._weights = self._weights.reshape(-1, 12)
        self._range, self._powers = np.arange(degree + 1), tuple(np.array(powers).T.copy())

    def __call__(self, angles: Array) -> tuple[Array, Array]:
        (x, y, z), (i, j, k) = ((angles - self._centre) * self._scale)[:, None] ** self._range, self._powers
        fit = ((x[i] * y[j] * z[k]) @ self._weights).reshape(3, 4)
        turn = rotation(angles)
        arms = self._arms @ turn.T
        spans = arms - self._holes
        lengths = np.sqrt((spans * spans).sum(axis=1))
        moments = (arms[:, _NEXT] * spans[:, _LAST] - arms[:, _LAST] * spans[:, _NEXT]) / lengths[:, None]
        axes = np.array([turn[:, 0], (-math.sin(angles[2]), math.cos(angles[2]), 0), (0, 0, 1)])
        return lengths + fit[:, 3], moments @ axes.T + fit[:, :3]


_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])  # np.cross takes four times as long


class _History:
    def __init__(self) -> None:
        self._times: list[float] = []
        self._values: list[Array] = []

    def add(self, time: float, value: Array) -> None:
        self._times.append(time)
        self._values.append(value)

    def at(self, time: float) -> Array:
        after = bisect.bisect(self._times, time)
        if after in (0, len(self._times)):
            return self._values[-1 if after else 0]
        share = (time - self._times[after - 1]) / (self._times[after] - self._times[after - 1])
        return self._values[after - 1] * (1 - share) + self._values[after] * share


def _clip(values: Array, low: Array | float, high: Array | float) -> Array:
    """np.clip takes three times as long."""
    return np.minimum(np.maximum(values, low), high)


class NumpyLaw:
    """Starts from the tick that set home. Each call returns the command."""

    def __init__(self, machine: CableMachine, home: Record) -> None:
        self._model, self._fit, self._up = (
            _Surrogate(machine.surrogate.packed),
            machine.adjustments,
            machine.up,
        )
        self._bounds, self._reach = machine.surrogate.bounds, machine.correction_bound
        self._gains = machine.rig.control.proportional or 0.0, default_integral_gain(machine.feedback_delay)
        self._home, self._spools_home = home["command"][:3], home["position"][:3]
        self._stroke = [self._home + reach for reach in machine.envelope.homed_reach]
        self._step = machine.envelope.speed / machine.rig.rate
        self._lengths_home, _ = self._model(np.zeros(3))
        base = rotation(home["aim"][3:])
        self._into_base, self._since_home = base.T, rotation(home["aim"][:3]).T @ base
        self._command, self._spools, self._limited = self._home, self._spools_home, False
        self._pose = self._error = self._integral = self._flank = self._last_aim = np.zeros(3)
        self._targets, self._poses, self._measured_at = _History(), _History(), home["sensor_time"]
        self._drift, self._covariance = np.zeros(2), np.diag([0.0, law._DRIFT_RATE**2])

    def __call__(self, tick: Record) -> Array:
        self._estimate(tick)
        correction = self._feedback(tick["elapsed"]) if tick["mode"] == 3 else np.zeros(3)
        wanted = self._invert(tick["aim"][:3], correction) if tick["mode"] >= 2 else self._home
        last, step = self._command, self._step
        self._command = _clip(_clip(wanted, *self._stroke), last - step, last + step)
        self._limited = (self._command != wanted).any()
        return self._command

    def _estimate(self, tick: Record) -> None:
        fit, position = self._fit, tick["position"][:3]
        self._spools = _clip(self._spools, position - fit.backlash, position + fit.backlash)
        self._targets.add(tick["time"], tick["target"][:3])
        if tick["position_fresh"]:
            lengths, jacobian = self._model(self._pose)
            miss = self._lengths_home - (self._spools - self._spools_home) * fit.spool_radii - lengths
            self._pose = _clip(self._pose + _clip(np.linalg.solve(jacobian, miss), -0.1, 0.1), *self._bounds)
            self._poses.add(tick["position_time"], self._pose)
        if tick["sensor_fresh"]:
            instant = tick["sensor_time"]
            turned = self._into_base @ rotation(tick["sensor"][:3]) @ self._since_home
            self._track_drift(
                turned, rotation(self._poses.at(instant)), instant - self._measured_at, tick["mode"] >= 2
            )
            pose = _exp(-self._drift[0] * self._up) @ turned
            self._error = _log(pose @ rotation(self._targets.at(instant)).T)
            self.measured, self._measured_at = _angles(pose), instant

    def _track_drift(self, turned: Array, expected: Array, dt: float, taut: bool) -> None:
        dt = max(dt, 1e-6)
        step = np.array([[1.0, dt], [0.0, 1.0]])
        self._drift = step @ self._drift
        p = step @ self._covariance @ step.T + [[dt * law._DRIFT_WANDER, 0.0], [0.0, dt * law._RATE_WANDER]]
        if taut:
            surprise = _log(_exp(-self._drift[0] * self._up) @ turned @ expected.T) @ self._up
            misfit = self._fit.misfit * math.hypot(*_log(expected))
            gain = p[0] / (p[0, 0] + (law._ENCODER_FLOOR**2 + misfit**2) * 2 * law._ENCODER_MEMORY / dt)
            self._drift, p = self._drift + gain * surprise, p - gain[:, None] * p[0]
        self._covariance = p

    def _feedback(self, dt: float) -> Array:
        (proportional, integral), reach = self._gains, self._reach
        step = -integral * dt * self._error
        if self._limited:
            step = step * (step * self._integral < 0)
        self._integral = _clip(self._integral + step, -reach, reach)
        return _clip(self._integral - proportional * self._error, -reach, reach)

    def _invert(self, aim: Array, correction: Array) -> Array:
        lengths, jacobian = self._model(_clip(_angles(_exp(correction) @ rotation(aim)), *self._bounds))
        self._flank = _clip(self._flank - jacobian @ (aim - self._last_aim) / law._REVERSAL, -1.0, 1.0)
        self._last_aim = aim
        return (
            self._home + (self._lengths_home - lengths) / self._fit.spool_radii + self._fit.play * self._flank
        )
