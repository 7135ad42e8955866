"""From measured responses to a lag, resonances, and feedback gains with margins."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from flexhost.calibration.response.measure import Response, Spectrum
from flexhost.controller.dynamics import Resonance
from flexhost.models.base import Array

PHASE_MARGIN, GAIN_MARGIN = math.radians(60.0), 3.0
_LIGHT_DAMPING = 0.2  # a mode with more does not ring
_SAME_MODE = 0.03  # of the frequency
_STRAIGHT_PHASE = 0.9  # rad: up to this much lag, phase is taken as proportional to frequency


@dataclass(frozen=True)
class Transfer:
    """A held command, a delay, a first-order lag, and perhaps one mode."""

    rate: float
    gain: float
    delay: float
    lag: float
    frequency: float = math.inf
    damping: float = 1.0

    def __call__(self, hertz: Array) -> Spectrum:
        s, ratio = 2j * np.pi * hertz, hertz / self.frequency
        mode = 1 - ratio**2 + 2j * self.damping * ratio
        held = np.sinc(hertz / self.rate)
        return np.asarray(self.gain * held * np.exp(-s * self.delay) / ((1 + s * self.lag) * mode))


@dataclass(frozen=True)
class Identified:
    transfer: Transfer
    mode_deviations: tuple[float, float] | None  # of frequency and damping; None if nothing rings


@dataclass(frozen=True)
class Gains:
    proportional: float
    integral: float
    crossover: float  # Hz
    phase_margin: float  # rad
    gain_margin: float


def low_frequency_lag(responses: Sequence[Response]) -> tuple[float, float]:
    """Seconds and their deviation: the slope of the phase. Hysteresis and play shift it, but add no slope."""
    turns, phases = [], []
    for response in responses:
        phase = -np.unwrap(np.angle(response.value))
        straight = max(3, min(len(phase) // 4, int(np.argmax(np.append(phase, np.inf) > _STRAIGHT_PHASE))))
        turns += list(2 * np.pi * response.frequency[:straight])
        phases += list(phase[:straight])
    (slope, _), covariance = np.polyfit(turns, phases, 1, cov=True)
    return float(slope), math.sqrt(covariance[0, 0])


def identify(response: Response, rate: float, lag: float) -> Identified:
    """The mode is kept if it lies well inside the band, rings, and explains much that a lag cannot."""
    hertz, top = response.frequency, response.frequency[-1]
    weight = np.sqrt(response.coherence) / np.maximum(np.abs(response.value), 0.2)

    def transfer(values: Array) -> Transfer:
        return Transfer(rate, *(values * [1, 1 / top, 1 / top, top, 1][: len(values)]))

    def misfit(values: Array) -> Array:
        error = (transfer(values)(hertz) - response.value) * weight
        return np.concatenate([error.real, error.imag])

    def solve(start: list[float]) -> "tuple[float, Array, Array]":
        bounds = np.array([[0.2, -1.0, 0.0, hertz[0] / top, 1e-3], [5.0, 50.0, 50.0, 3.0, 2.0]])
        low, high = bounds[:, : len(start)]
        found = least_squares(
            misfit, np.clip(start, low, high), bounds=(low, high), loss="soft_l1", f_scale=0.1
        )
        return found.cost, found.x, found.jac

    cycles = lag * top
    plain = min(
        (solve([1.0, cycles * (1 - part), cycles * part]) for part in (0.05, 0.6)), key=lambda fit: fit[0]
    )
    peak = hertz[np.abs(response.value / transfer(plain[1])(hertz)).argmax()] / top
    starts = ([1.0, cycles * (1 - part), cycles * part, peak, 0.05] for part in (0.05, 0.6))
    cost, values, jacobian = min(map(solve, starts), key=lambda fit: fit[0])
    if cost > plain[0] / 3:
        return Identified(transfer(plain[1]), None)
    if not (hertz[1] < values[3] * top < hertz[-2] and values[4] < _LIGHT_DAMPING):
        return Identified(transfer(values), None)
    deviation = np.sqrt(np.linalg.pinv(jacobian.T @ jacobian).diagonal() * cost / max(len(hertz) - 3, 1))
    return Identified(transfer(values), (deviation[3] * top, deviation[4]))


def distinct_modes(found: Sequence[Identified]) -> tuple[Resonance, ...]:
    """Actuators that ring at nearly one frequency share a shaper."""
    modes = sorted((one.transfer.frequency, one.transfer.damping) for one in found if one.mode_deviations)
    groups: list[list[tuple[float, float]]] = []
    for mode in modes:
        if not groups or mode[0] > groups[-1][0][0] * (1 + _SAME_MODE):
            groups.append([])
        groups[-1].append(mode)
    means = [np.mean(group, axis=0).tolist() for group in groups]
    return tuple(Resonance(frequency=frequency, damping=damping) for frequency, damping in means)


def feedback_gains(plants: Sequence[tuple[Array, Spectrum]], rate: float, age: float) -> Gains | None:
    """The highest integral gain that keeps both margins on every plant, whose reading is `age` seconds old.

    The gain margin counts every frequency past the first half turn of phase, so a resonance is held down
    by gain alone, wherever its phase falls.
    """
    best: Gains | None = None
    for proportional in (0.0, 0.1, 0.2, 0.3, 0.4, 0.5):
        low, high, passed = 0.1, 500.0, None
        for _ in range(14):
            integral = math.sqrt(low * high)
            margins = np.array([_margins(*plant, proportional, integral, rate, age) for plant in plants])
            crossover, phase, gain = margins.min(axis=0).tolist()
            if phase >= PHASE_MARGIN and gain >= GAIN_MARGIN:
                low, passed = integral, Gains(proportional, integral, crossover, phase, gain)
            else:
                high = integral
        # Proportional gain passes sensor noise straight on, so it has to earn its place.
        if passed and (best is None or passed.integral > 1.1 * best.integral):
            best = passed
    return best


def _margins(
    hertz: Array, plant: Spectrum, proportional: float, integral: float, rate: float, age: float
) -> tuple[float, float, float]:
    s = 2j * np.pi * hertz
    loop = (proportional + integral / rate / -np.expm1(-s / rate)) * plant * np.exp(-s * age)
    size, phase = np.abs(loop), np.unwrap(np.angle(loop))
    last = int(np.flatnonzero(size >= 1).max(initial=0))
    turned = int(np.argmax(np.append(phase[:-1], -np.inf) < -np.pi))
    beyond = size[max(turned - 1, 0) :].max()
    return float(hertz[last]), float(np.pi + phase[: last + 2].min()), float(1 / beyond)
