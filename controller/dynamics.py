"""What a frequency response says about a rig, and the feedforward filters that follow from it."""

import math
from typing import TYPE_CHECKING, Literal

import numpy as np
from pydantic import Field

from flexhost.models.base import Array, Description

if TYPE_CHECKING:
    from flexhost.controller.rig.tables import Rig

Shaper = Literal["none", "zv", "zvd", "notch"]
HIGHEST_MODE = 0.45  # of the loop's rate: above it, ticks are too far apart to cancel a mode

_NOTCH_DAMPING = 0.7


class Resonance(Description):
    frequency: float = Field(ge=0.5, le=5000, description="Undamped, in Hz.")
    damping: float = Field(gt=0, le=0.5, description="Ratio to critical.")


class Dynamics(Description):
    """Whatever is None keeps its default, and a key that is set in the rig's [control] table wins."""

    rate: float | None = Field(None, ge=10, le=5000, description="Of the loop that was measured, in Hz.")
    lead: float | None = Field(None, ge=0, le=0.5, description="Seconds by which motion lags its command.")
    integral: float | None = Field(None, ge=0, le=500, description="Feedback gain, per second.")
    proportional: float | None = Field(None, ge=0, le=1, description="Feedback gain.")
    resonances: tuple[Resonance, ...] = Field((), max_length=8)
    shaper: Shaper = Field("zvd", description="The filter that keeps the feedforward off the resonances.")


def dynamics_of(rig: "Rig") -> Dynamics:
    return (rig.calibration and rig.calibration.dynamics) or Dynamics()


def lead_for(rig: "Rig", nominal: float) -> float:
    known = dynamics_of(rig)
    if rig.control.lead_ms is not None or known.lead is None:
        return nominal
    # Holding a command for a tick delays it by half of one.
    return max(0.0, known.lead + 0.5 / rig.rate - 0.5 / (known.rate or rig.rate))


def gains_for(rig: "Rig", default_integral: float) -> tuple[float, float]:
    """Proportional and integral. Measured margins hold at the measured rate, so at another take the less."""
    known, control = dynamics_of(rig), rig.control
    proportional, integral = known.proportional or 0.0, known.integral
    if integral is None:
        integral = default_integral
    elif known.rate not in (None, rig.rate):
        proportional, integral = 0.0, min(integral, default_integral)
    if control.integral_per_s is not None:  # the two were chosen as a pair
        proportional, integral = 0.0, control.integral_per_s
    return proportional if control.proportional is None else control.proportional, integral


def feedforward(rig: "Rig", target: Array, lead: float) -> Array:
    """The aim for `target` (ticks, axes): shaped, and early by `lead` seconds and the shaper's own delay."""
    known = dynamics_of(rig)
    taps = shaper_taps(rig.control.shaper or known.shaper, known.resonances, rig.rate)
    padded = np.pad(target, ((len(taps) - 1, len(taps) - 1), (0, 0)), "edge")
    index = np.arange(len(target) + len(taps) - 1)
    wanted = np.arange(len(target)) + lead * rig.rate + taps @ np.arange(len(taps))
    return np.column_stack([np.interp(wanted, index, np.convolve(axis, taps, "valid")) for axis in padded.T])


def shaper_taps(shaper: Shaper, resonances: tuple[Resonance, ...], rate: float) -> Array:
    """An impulse response, one tap a tick, with unit gain at rest and a zero on each mode's poles."""
    taps = np.ones(1)
    for mode in resonances:
        if shaper != "none" and mode.frequency <= HIGHEST_MODE * rate:
            turn = math.tau * mode.frequency / rate
            one = (_notch if shaper == "notch" else _zero_vibration)(turn, mode.damping)
            taps = np.convolve(taps, np.convolve(one, one) if shaper == "zvd" else one)
    return np.asarray(taps / taps.sum())


def _pole(turn: float, damping: float) -> complex:
    """Its logarithm, for a mode that turns through `turn` radians a tick."""
    return turn * complex(-damping, math.sqrt(1 - damping**2))


def _zero_vibration(turn: float, damping: float) -> Array:
    """The second impulse is due half a period on. The ticks either side share it, so as to cancel exactly."""
    pole = _pole(turn, damping)
    ticks = math.floor(math.pi / pole.imag) + np.arange(2)
    ringing = np.exp(-pole * ticks)
    taps = np.zeros(ticks[1] + 1)
    taps[0], taps[ticks] = 1.0, np.linalg.solve([ringing.real, ringing.imag], [-1.0, 0.0])
    return taps


def _notch(turn: float, damping: float) -> Array:
    """The mode's poles are swapped for well-damped ones, whose response is cut where it has died away."""
    mode, calm = np.exp(_pole(turn, damping)), _pole(turn, _NOTCH_DAMPING)
    ticks = np.arange(1, math.ceil(-7 / calm.real) + 1)
    decay = np.exp(calm * ticks).imag
    return np.convolve([1.0, -2 * mode.real, abs(mode) ** 2], decay / decay[0])
