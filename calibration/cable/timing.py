"""The 3R's delays: command to encoder (lag and dead band), encoder to platform, and platform to IMU.

At low speed the platform's lag and the IMU's delay look alike. They differ near the first mode, where the
lag turns into a resonance and the delay stays a delay.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.optimize import least_squares
from scipy.signal import cont2discrete, lfilter
from scipy.spatial.transform import Rotation

from flexhost.calibration.cable.geometry import DETERMINED
from flexhost.calibration.cable.signals import attitudes, find_heading, poses_at, trailing
from flexhost.calibration.procedure import Chart, Fit, Parameter, amended
from flexhost.calibration.recording import Recording, Samples
from flexhost.controller.cable.applied import cable_calibration
from flexhost.controller.cable.calibration import Timing
from flexhost.controller.cable.machine import CableMachine
from flexhost.controller.errors import InputError
from flexhost.models.base import Array

_SLOWEST, _GENTLE = 1e-3, 0.12  # m/s and m/s²: a winch has to be moving, and not be fighting its inertia
_FEWEST = 100  # samples
_MOST = 2500
_NOISE = 0.02e-3  # m of cable: about an encoder step, and the IMU's noise
_TAUT = 1.5e-3  # m between the IMU's and the encoders' cable lengths
_DELAY_SPREAD, _MODE_SPREAD, _DAMPING_SPREAD = 0.01, 1.0, 1.0  # priors: s, then logarithms
_DAMPING = 0.2
_STAMPS = 0.5e-3  # s: how well two USB adapters' latencies are known, however long the recording


def fit_timing(machine: CableMachine, recording: Recording) -> Fit:
    winches = [_winch(machine, recording, index) for index in range(3)]
    (sag, half_band, lags), (sag_spread, band_spread, lag_spread) = np.transpose(winches, (1, 2, 0))
    servo_lag = float(lags.mean() - np.median(np.diff(recording.time)) / 2)
    platform, chart = _platform(machine, recording)
    delay, lag, *_ = platform
    try:
        timing = Timing(
            sensor_delay=max(delay.value, 0.0) if delay.determined else None,
            servo_lag=max(servo_lag, 0.0),
            platform_lag=lag.value,
            dead_band=np.maximum(2 * half_band, 0.0).tolist(),
            sag=sag.tolist(),
        )
    except ValueError:
        raise InputError(
            f"In {recording.source} the winches follow too loosely to be calibrated. Check that nothing "
            "drags on them, and actuators.gain_scale and actuators.output_limit_percent."
        ) from None
    spread = math.hypot(lag_spread.mean(), lags.std(), _STAMPS)
    parameters = [Parameter("servo lag", timing.servo_lag, spread, "ms"), *platform]
    for noun, values, spreads in (("dead band", timing.dead_band, 2 * band_spread), ("sag", sag, sag_spread)):
        parameters += [Parameter(f"winch {noun} {i + 1}", values[i], spreads[i], "mm") for i in range(3)]
    cable = cable_calibration(machine.rig).model_copy(update={"timing": timing})
    return Fit(amended(machine.rig, cable=cable), parameters, [], [chart])


def _winch(machine: CableMachine, recording: Recording, index: int) -> tuple[Array, Array]:
    """Sag, half the dead band and lag, and their deviations: a winch trails by sag ± half + lag · speed."""
    time, positions = recording.time, recording.positions
    tick = float(np.median(np.diff(time)))
    command, span = recording.command[:, index] / machine.scale, max(1, round(0.025 / tick)) * 2 + 1
    speed = uniform_filter1d(np.gradient(command, time), span)
    push = np.gradient(speed, time)
    rough = maximum_filter1d(np.abs(push), 2 * span)
    command, speed, push, rough = (
        Samples(time, np.column_stack([command, speed, push, rough])).at(positions.time).T
    )
    usable = (np.abs(speed) > _SLOWEST) & (rough < _GENTLE)
    if min((speed[usable] > 0).sum(), (speed[usable] < 0).sum()) < _FEWEST:
        raise _unsuited(recording, f"winch {index + 1} hardly turns both ways")
    behind = (command - positions.values[:, index] / machine.scale)[usable]
    basis = np.column_stack([np.ones_like(speed), np.sign(speed), speed, push])[usable]
    if np.linalg.cond(basis[:, :3] / np.linalg.norm(basis[:, :3], axis=0)) > 20:
        raise _unsuited(recording, f"winch {index + 1} turns at one speed only")
    start = np.linalg.lstsq(basis, behind, rcond=None)[0]
    values, deviations = _robust(lambda x: (basis @ x - behind) / _NOISE, start, np.full(4, np.inf), start)[
        :2
    ]
    return values[:3], deviations[:3]


def _platform(machine: CableMachine, recording: Recording) -> tuple[list[Parameter], Chart]:
    """The cable lengths that the IMU implies are the encoders', through one mode and a delay."""
    sensor, known = recording.sensor, machine.adjustments
    if len(sensor.time) < _FEWEST:
        raise _unsuited(recording, "the IMU sent too little")
    tick = float(np.median(np.diff(recording.time)))
    grid = np.arange(recording.positions.time[0], recording.positions.time[-1], tick)
    wound = trailing(recording.positions.at(grid), known.backlash) * known.spool_radii
    seen = attitudes(machine, sensor.values)
    if geometry := cable_calibration(machine.rig).geometry:
        seen = seen * Rotation.from_rotvec(geometry.mounting).inv()
    at_samples, some = Samples(grid, wound).at(sensor.time), slice(None, None, len(sensor.time) // 100)
    heading, zeros = find_heading(machine, seen[some], at_samples[some])
    poses = poses_at(machine, seen, heading)
    misses = np.abs(machine.surrogate.lengths(poses) + at_samples - zeros).max(axis=1)
    rows = np.flatnonzero(machine.drawn.reachable(poses) & (misses < _TAUT))[-_MOST:]
    if len(rows) < _FEWEST:
        raise _unsuited(recording, "the cables are seldom taut")
    times, seen = sensor.time[rows], seen[rows]
    lengths = machine.surrogate.lengths(poses[rows])
    by_heading = (machine.surrogate.lengths(poses_at(machine, seen, heading + 1e-3)) - lengths) / 1e-3
    # What the static model gets wrong changes with the pose and drifts with time, but knows no speed.
    static = np.column_stack(
        [np.ones(len(rows)), at_samples[rows], np.outer(times, by_heading.mean(axis=0)[0])]
    )
    static = np.linalg.qr(static)[0]

    def misfit(x: Array) -> Array:
        omega, damping = math.tau * math.exp(x[1]), math.exp(x[2])
        top, bottom, _ = cont2discrete(([omega**2], [1, 2 * damping * omega, omega**2]), tick, "foh")
        moved = Samples(grid, lfilter(top[0], bottom, wound - wound[0], axis=0)).at(times - x[0])
        miss = lengths + moved + by_heading * x[3]
        return np.asarray(((miss - static @ (static.T @ miss)) / _NOISE).T.ravel())

    def fitted(delay_spread: float) -> tuple[Array, Array, float]:
        prior = np.array([0.0, math.log(10.0), math.log(_DAMPING), 0.0])
        spreads = np.array([delay_spread, _MODE_SPREAD, _DAMPING_SPREAD, 0.1])
        starts = [prior + np.array([0.0, shift, 0.0, 0.0]) for shift in (-0.8, 0.0, 0.8)]
        return min((_robust(misfit, prior, spreads, start) for start in starts), key=lambda fit: fit[2])

    x, spread, _ = fitted(_DELAY_SPREAD)
    delay_spread, resonant = spread[0], bool(spread[1] < 0.1 * _MODE_SPREAD)
    timed = bool(recording.timestamped and resonant and delay_spread < DETERMINED * _DELAY_SPREAD)
    if not timed:  # whatever delay is left over then counts as the platform's lag
        x, spread, _ = fitted(1e-6)
    hertz, damping = math.exp(x[1]), math.exp(x[2])
    lag = damping / (math.pi * hertz)
    parameters = [
        Parameter(
            "IMU delay", recording.sensor_delay + timed * x[0], math.hypot(delay_spread, _STAMPS), "ms", timed
        ),
        Parameter("platform lag", lag, math.hypot(lag * spread[1], lag * spread[2], _STAMPS), "ms"),
        Parameter("first mode", hertz if resonant else math.nan, hertz * spread[1], "Hz", resonant),
        Parameter("damping", damping if resonant else math.nan, damping * spread[2], "%", resonant),
    ]
    instant = np.array([0.0, math.log(1e3), 0.0, x[3]])
    lines = {
        name: (times, misfit(values)[: len(times)] * _NOISE * 1e3)
        for name, values in (("without lag", instant), ("fitted", x))
    }
    return parameters, Chart("Cable 1: the IMU against the encoder", "time (s)", "miss (mm)", lines)


def _robust(
    misfit: Callable[[Array], Array], prior: Array, spreads: Array, start: Array
) -> tuple[Array, Array, float]:
    """Values, their deviations and the cost. Neighbouring misfits are alike, so they count as fewer."""
    scale = np.where(np.isfinite(spreads), spreads, np.abs(start) + 1e-6)
    found = least_squares(
        lambda x: np.append(misfit(x), (x - prior) / spreads),
        start,
        loss="cauchy",
        f_scale=3.0,
        x_scale=scale,
    )
    left, slopes = np.clip(found.fun[: -len(start)], -10, 10), found.jac[: -len(start)]
    blocks = left[: len(left) // 25 * 25].reshape(-1, 25)
    variance = max(float(np.mean(left**2)), 25 * float(np.mean(blocks.mean(axis=1) ** 2)), 1.0)
    covariance = np.linalg.pinv(
        (slopes * scale).T @ (slopes * scale) / variance + np.diag((scale / spreads) ** 2)
    )
    return found.x, np.sqrt(np.diag(covariance)) * scale, float(found.cost)


def _unsuited(recording: Recording, cause: str) -> InputError:
    return InputError(
        f"{recording.source} cannot show the timing: {cause}. "
        "To record what can, run: flexhost calibrate timing"
    )
