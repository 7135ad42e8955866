"""One fit of the mapping, each stack and each lag to the pose sensor, which sees only their sum.

    pose(t) = zero + mapping · travel(t - lag)

A stack's travel is scaled so that its major loop spans the nominal stroke, which leaves its gain to the
mapping. Every parameter has a prior, so one that the data does not reach stays where the model has it.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d
from scipy.optimize import least_squares

from flexhost.calibration.recording import Recording, Samples
from flexhost.calibration.robust import correlation_length, spread
from flexhost.controller.flexure.calibration import FlexureCalibration
from flexhost.controller.flexure.machine import POSE_AXES, FlexureMachine
from flexhost.models.base import Array
from flexhost.models.piezo import THRESHOLDS, Stack
from flexhost.models.piezo_kernel import ACCOMMODATION, CUBE, PACKED, SLOPE, WEIGHTS, major_loop, respond

# Prior mean, its deviation, and the bounds, for a packed stack of unit slope: a typical soft PZT.
_STACK = [
    (0.0, 0.1, -0.9, 0.9),
    (0.0, 0.1, -0.9, 0.9),
    (0.0, 0.5, -1.5, 1.5),
    (0.0, 2.0, 0.0, 6.0),
    (0.01, 0.02, 0.0, 0.08),
    *[(0.03, 0.05, 0.0, 0.6)] * len(THRESHOLDS),
]
# Creep that was still going on when the recording began, as a share of the stroke, and its time in seconds.
_OLD_CREEP, _OLD_CREEP_TIMES = 0.005, np.array([10.0, 100.0])
_MAPPING_PRIOR = 0.2  # of the size of an actuator's whole effect
_LAG = (0.0, 0.05, -0.1, 0.3)  # s
_TICK = 0.005  # s
_MOST_SAMPLES = 4000
_OUTLIER = 8.0  # robust deviations: the model's own error has longer tails than noise


@dataclass(frozen=True)
class StageFit:
    """A row of `mapping` that the sensor does not see is the model's, with the prior's deviation."""

    mapping: Array
    mapping_deviation: Array
    determined: NDArray[np.bool_]
    stacks: Array  # (actuators, PACKED); no rows unless they are driven in volts
    stack_draws: Array  # (draws, actuators, PACKED), from the fit's uncertainty
    time: Array
    seen: Array  # the pose at `time`, in the sensor's axes
    residual: Array
    outliers: NDArray[np.bool_]

    @property
    def calibration(self) -> FlexureCalibration:
        stacks = tuple(map(Stack.unpacked, self.stacks))
        return FlexureCalibration(mapping=tuple(map(tuple, self.mapping.tolist())), stacks=stacks)


class _Problem:
    """Parameters are the lags, each axis's zero, the mapping's rows, then each stack with its old creep."""

    def __init__(self, machine: FlexureMachine, recording: Recording, accommodation: bool) -> None:
        rig = machine.rig
        assert rig.sensor is not None
        # Nothing in this fit is fast, so a fast loop's ticks are thinned.
        some = slice(None, None, max(1, round(_TICK / float(np.median(np.diff(recording.time))))))
        recording = replace(recording, time=recording.time[some], command=recording.command[some])
        self._recording, self._stroke = recording, machine.stroke
        self._count, self._volts = recording.command.shape[1], rig.actuators.unit == "V"
        low, high = rig.actuators.span
        self._drives = np.ascontiguousarray((recording.command.T - (low + high) / 2) / (high - low))
        self._stays = np.diff(recording.time, append=recording.time[-1])
        self._travel = lru_cache(4 * self._count)(self._one_travel)

        time, seen = recording.sensor.time, recording.sensor.values
        # The stacks' memory is unknown until they have made a full swing.
        rows = np.flatnonzero((time > self._first_swing()) & (time < recording.time[-1]))
        rows = rows[:: len(rows) // _MOST_SAMPLES + 1]
        self.time, self.seen = time[rows], seen[rows]
        self.rows = [POSE_AXES.index(axis) for axis in rig.sensor.axes]

        model, scale = machine.stage.travel_mapping, machine.stage.pose_scale[:, None]
        self.mapping_prior = _MAPPING_PRIOR * np.linalg.norm(scale * model, axis=0) / scale
        self.size = machine.stroke * self.mapping_prior[self.rows].max(axis=1) / _MAPPING_PRIOR
        speeds = maximum_filter1d(np.abs(np.gradient(self._drives, recording.time, axis=1)), 7)
        self.speed = Samples(recording.time, speeds.T @ np.abs(model[self.rows]).T).at(self.time)
        free = -np.inf, np.inf
        stack = [*_STACK, *[(0.0, _OLD_CREEP, *free)] * len(_OLD_CREEP_TIMES)]
        if not accommodation:
            stack[ACCOMMODATION - 1] = (0.0, 1e-6, 0.0, 1e-6)
        priors = [
            *[_LAG] * self._count,  # a link sends its commands one after the other
            *[
                (zero, 10 * size, *free)
                for zero, size in zip(np.median(seen, axis=0), self.size, strict=True)
            ],
            *[
                (*pair, *free)
                for pair in zip(model[self.rows].flat, self.mapping_prior[self.rows].flat, strict=True)
            ],
            *stack * (self._count * self._volts),
        ]
        self.mean, self.deviation, *bounds = np.transpose(priors)
        self.bounds = (np.array(bounds) - self.mean) / self.deviation

    def split(self, values: Array) -> tuple[Array, Array, Array, Array]:
        axes = len(self.rows)
        lags, zero, mapping, stacks = np.split(values, np.cumsum([self._count, axes, axes * self._count]))
        return lags, zero, mapping.reshape(axes, -1), stacks.reshape(self._count, -1)

    def residual(self, scaled: Array) -> Array:
        """`scaled` counts each parameter from its prior, in that prior's deviations."""
        lags, zero, mapping, stacks = self.split(self.mean + self.deviation * scaled)
        travel = np.column_stack([self._travel(i, lags[i], tuple(stack)) for i, stack in enumerate(stacks)])
        return np.asarray(self.seen - zero - self._stroke * travel @ mapping.T)

    def stacks(self, scaled: Array) -> Array:
        stacks = self.split(self.mean + self.deviation * np.clip(scaled, *self.bounds))[3]
        return np.array([_normalised(stack) for stack in stacks if self._volts]).reshape(-1, PACKED)

    def _one_travel(self, actuator: int, lag: float, stack: tuple[float, ...]) -> Array:
        time, drives = self._recording.time, self._drives[actuator]
        if not self._volts:
            positions = self._recording.positions
            return np.asarray(
                np.interp(self.time - lag, positions.time, positions.values[:, actuator]) / self._stroke - 0.5
            )
        travel = respond(_normalised(np.array(stack)), drives, self._stays)
        old_creep = np.exp((time[0] - self.time[:, None]) / _OLD_CREEP_TIMES) @ stack[PACKED - 1 :]
        return np.asarray(np.interp(self.time - lag, time, travel) + old_creep)

    def _first_swing(self) -> float:
        """When every drive has been near its highest."""
        lowest, highest = self._drives.min(axis=1, keepdims=True), self._drives.max(axis=1, keepdims=True)
        tick = (self._drives >= lowest + 0.9 * (highest - lowest)).argmax(axis=1).max()
        return float(self._recording.time[min(tick, len(self._stays) // 4) * self._volts])


def fit_stage(machine: FlexureMachine, recording: Recording, accommodation: bool = True) -> StageFit:
    """Without `accommodation`, the stacks are pure Prandtl-Ishlinskii models."""
    problem = _Problem(machine, recording, accommodation)
    scaled = np.clip(np.zeros_like(problem.mean), problem.bounds[0] + 1e-3, None)
    noise, outliers = 0.01 * problem.size, np.zeros(len(problem.time), bool)
    # The first pass only has to survive the outliers. The later ones leave them out, and weigh each axis.
    for loss in ("soft_l1", "linear", "linear"):
        weights = ~outliers[:, None] / noise

        def terms(values: Array, weights: Array = weights) -> Array:
            return np.concatenate([(problem.residual(values) * weights).ravel(), values])

        solved = least_squares(terms, scaled, bounds=tuple(problem.bounds), loss=loss, ftol=1e-4, max_nfev=15)
        scaled, residual = solved.x, problem.residual(solved.x)
        typical = np.maximum(_scatter(residual, problem.speed), 1e-6 * problem.size)
        outliers = (np.abs(residual) > np.maximum(_OUTLIER * typical, 0.003 * problem.size)).any(axis=1)
        # What is left is mostly the model's own error, which many samples in a row share.
        kept = (residual / typical)[~outliers]
        noise = (
            typical
            * np.maximum(kept.std(axis=0), 1.0)
            * np.sqrt([correlation_length(axis) for axis in kept.T])
        )

    covariance = np.linalg.inv(solved.jac.T @ solved.jac)
    rows = problem.split(problem.mean + problem.deviation * scaled)[2]
    row_deviation = problem.split(problem.deviation * np.sqrt(covariance.diagonal()))[2]
    mapping, deviation = machine.stage.travel_mapping.copy(), problem.mapping_prior.copy()
    deviation[problem.rows] = row_deviation
    determined = deviation < 0.25 * problem.mapping_prior
    mapping[problem.rows] = np.where(determined[problem.rows], rows, mapping[problem.rows])
    draws = np.random.default_rng(0).multivariate_normal(scaled, covariance, 60, method="eigh")
    stacks, drawn = problem.stacks(scaled), np.array([problem.stacks(draw) for draw in draws])
    return StageFit(
        mapping, deviation, determined, stacks, drawn, problem.time, problem.seen, residual, outliers
    )


def _scatter(residual: Array, speed: Array) -> Array:
    """What is normal for each sample. An error in a sample's time costs more the faster the stage moves."""
    fastest = np.argsort(speed, axis=0)[len(speed) // 2 :]
    timing = spread(np.take_along_axis(residual / np.maximum(speed, 1e-30), fastest, axis=0))
    return np.hypot(spread(residual), speed * timing)


def _normalised(parameters: Array) -> Array:
    stack = np.concatenate([[1.0], parameters[: PACKED - 1]])
    span = max(major_loop(stack, 2).span, 0.1)
    stack[SLOPE : CUBE + 1] /= span
    stack[WEIGHTS:] /= span
    return stack
