"""The stack model of `piezo`, compiled. A stack is its `packed` row, and its memory is a row of STATE."""

import math
from dataclasses import dataclass

import numpy as np

from flexhost.models.base import Array
from flexhost.models.jit import kernel
from flexhost.models.piezo import CREEP_TIMES, THRESHOLDS

SLOPE, SQUARE, CUBE, SKEW, ACCOMMODATION, CREEP, WEIGHTS = range(7)
PACKED = WEIGHTS + len(THRESHOLDS)
_DRIVE, _STOPS = 0, 1
_LAGS = _STOPS + len(THRESHOLDS)
STATE = _LAGS + len(CREEP_TIMES)

_BISECTIONS = 32  # to 0.1 nm on a stroke of 300 µm


@kernel
def _fading(move: float, accommodation: float) -> tuple[float, float]:
    """Over one `move` of the drive, the share of a free stop that is kept, and what is added to it."""
    if accommodation < 1e-9:
        return 1.0, move
    lost = -math.expm1(-accommodation * abs(move))
    return 1 - lost, math.copysign(lost / accommodation, move)


@kernel
def strain_at(stack: Array, state: Array, drive: float) -> float:
    """If the drive went straight there. Beyond the voltage range only the linear term still grows."""
    inside = min(max(drive, -0.5), 0.5)
    kept, added = _fading(inside - state[_DRIVE], stack[ACCOMMODATION])
    held = 0.0
    for j, threshold in enumerate(THRESHOLDS):
        held += stack[WEIGHTS + j] * min(max(state[_STOPS + j] * kept + added, -threshold), threshold)
    curve = inside * inside * (stack[SQUARE] + stack[CUBE] * inside)
    return float(stack[SLOPE] * drive + curve - (1 + stack[SKEW] * inside) * held)


@kernel
def _crept(stack: Array, state: Array) -> float:
    total = 0.0
    for k in range(len(CREEP_TIMES)):
        total += state[_LAGS + k]
    return float(stack[CREEP] * total)


@kernel
def _creep(state: Array, strain: float, seconds: float) -> None:
    for k, time in enumerate(CREEP_TIMES):
        state[_LAGS + k] -= math.expm1(-seconds / time) * (strain - state[_LAGS + k])


@kernel
def advance(stack: Array, state: Array, drive: float, seconds: float) -> float:
    """Go to `drive` and stay for `seconds`. Returns the travel then."""
    strain, inside = strain_at(stack, state, drive), min(max(drive, -0.5), 0.5)
    kept, added = _fading(inside - state[_DRIVE], stack[ACCOMMODATION])
    for j, threshold in enumerate(THRESHOLDS):
        state[_STOPS + j] = min(max(state[_STOPS + j] * kept + added, -threshold), threshold)
    state[_DRIVE] = inside
    _creep(state, strain, seconds)
    return strain + _crept(stack, state)


@kernel
def settle(stack: Array, state: Array, drive: float) -> None:
    """The best guess at a stack that is found at `drive`: it came from mid-range, long ago."""
    for index in range(STATE):
        state[index] = 0.0
    advance(stack, state, drive, math.inf)


@kernel
def drive_for(stack: Array, state: Array, travel: float) -> float:
    """The inverse. It is outside the voltage range if `travel` is out of reach."""
    if not math.isfinite(travel):
        return math.nan
    strain, low, high = travel - _crept(stack, state), -0.75, 0.75
    for _ in range(_BISECTIONS):  # the same cost on every tick, and the corners of the loop cannot upset it
        middle = (low + high) / 2
        if strain_at(stack, state, middle) < strain:
            low = middle
        else:
            high = middle
    return (low + high) / 2


@kernel
def respond(stack: Array, drives: Array, seconds: Array) -> Array:
    """The travel at the end of each stay, from rest at the first drive."""
    state, travel = np.empty(STATE), np.empty(len(drives))
    settle(stack, state, drives[0])
    for n in range(len(drives)):
        travel[n] = advance(stack, state, drives[n], seconds[n])
    return travel


@kernel
def strain_needed(stack: Array, travel: Array, period: float) -> Array:
    """To follow `travel`, one sample a `period`, in spite of creep. Both count from a settled home."""
    state, strain = np.zeros(STATE), np.empty(len(travel))
    for n in range(len(travel)):
        strain[n] = travel[n] - _crept(stack, state)
        _creep(state, strain[n], period)
    return strain


@kernel
def stop_history(drives: Array, thresholds: Array, accommodation: float, stops: Array) -> Array:
    """(samples, thresholds), for any thresholds. `stops` starts it, and is left at its end."""
    history = np.empty((len(drives), len(thresholds)))
    for n in range(len(drives)):
        kept, added = _fading(drives[n] - drives[max(n - 1, 0)], accommodation)
        for j in range(len(thresholds)):
            history[n, j] = stops[j] = min(max(stops[j] * kept + added, -thresholds[j]), thresholds[j])
    return history


@dataclass(frozen=True)
class MajorLoop:
    """The settled loop over the whole voltage range, without creep. Its ends are reached from any state."""

    drive: Array
    rising: Array
    falling: Array

    @property
    def span(self) -> float:
        return float(self.rising[-1] - self.rising[0])

    @property
    def width(self) -> float:
        """As a share of the span."""
        return float((self.falling - self.rising).max()) / self.span


def major_loop(stack: Array, points: int = 41) -> MajorLoop:
    drive = np.linspace(-0.5, 0.5, points)
    drives = np.concatenate([[0.5, -0.5] * 3, drive, drive[::-1]])
    instant = stack.copy()
    instant[CREEP] = 0.0
    strain = respond(instant, drives, np.zeros(len(drives)))[-2 * points :]
    return MajorLoop(drive, strain[:points], strain[: points - 1 : -1])


def least_slope(stack: Array) -> float:
    """Strain per drive where it is least, which is just after turning back from the major loop."""
    state, nudge = np.empty(STATE), 1e-4
    settle(stack, state, -0.5)
    slopes = []
    drives = np.linspace(-0.5, 0.5, 41)
    for drive in np.concatenate([drives, drives[::-1]] * 2):
        advance(stack, state, drive, 0.0)
        here = strain_at(stack, state, drive)
        slopes += [(strain_at(stack, state, drive + step) - here) / step for step in (-nudge, nudge)]
    return min(slopes)
