"""Motions from rest to rest, within bounds on speed, acceleration and jerk."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flexhost.controller.trajectory.spline import smoothstep
from flexhost.models.base import Array


@dataclass(frozen=True)
class Profile:
    """One coordinate that starts at zero."""

    duration: float
    position: Callable[[Array], Array]

    def lasting(self, duration: float) -> "Profile":
        return Profile(duration, lambda times: self.position(times * (self.duration / duration)))


def s_curve(speed: float, acceleration: float, jerk: float) -> Profile:
    """The quickest way from 0 to 1: seven phases of constant jerk, some of which may be empty."""
    knee = acceleration**2 / jerk  # The speed gained by building up full acceleration and dropping it.
    reachable = (jerk / 4) ** (1 / 3)
    if reachable > knee:
        reachable = 2 * acceleration / (knee + math.sqrt(knee**2 + 4 * acceleration))
    speed = min(speed, reachable)
    build_up = min(acceleration / jerk, math.sqrt(speed / jerk))
    ramp = build_up + speed / (jerk * build_up)
    duration = ramp + 1 / speed

    def position(times: Array) -> Array:
        elapsed = np.minimum(times, duration - times).clip(0.0, None)  # The second half mirrors the first.
        rising = elapsed.clip(None, build_up)
        steady = (elapsed - build_up).clip(0.0, max(0.0, ramp - 2 * build_up))
        falling = (elapsed - (ramp - build_up)).clip(0.0, build_up)
        peak = jerk * build_up
        covered = jerk * (rising**3 - falling**3) / 6 + speed * (elapsed - ramp).clip(0.0, None)
        covered += peak * (steady + falling) * (build_up + steady + falling) / 2
        return np.asarray(np.where(times < duration / 2, covered, 1 - covered))

    return Profile(duration, position)


def turning_speed(radius: float, bounds: Array) -> float:
    """The fastest speed round a circle that leaves acceleration and jerk to spare for starting."""
    speed, acceleration, jerk = bounds
    return float(min(speed, math.sqrt(0.8 * acceleration * radius), (0.5 * jerk * radius**2) ** (1 / 3)))


def turning(radius: float, angle: float, speed: float, bounds: Array) -> Profile:
    """The share of an arc covered, at a `speed` no higher than `turning_speed`.

    With s the distance along the arc, acceleration has the parts s'' and s'²/r, and jerk has s''' - s'³/r²
    and 3 s' s''/r. Holding each pair to 0.6 and 0.8 of its bound holds the whole vector to the bound.
    """
    _, acceleration, jerk = bounds
    along = min(0.6 * acceleration, 0.2 * jerk * radius / speed)
    return s_curve(*(np.array([speed, along, 0.3 * jerk]) / (radius * angle)))


def oscillation(
    start: float, end: float, duration: float, fade: float | None, logarithmic: bool
) -> tuple[Profile, Array]:
    """A unit sine swept from `start` to `end` Hz, and bounds on its speed, acceleration and jerk.

    It fades in and out over `fade` seconds, by default one period, so that it starts and ends at rest.
    """
    fade_in, fade_out = (min(fade or 1 / frequency, duration / 2) for frequency in (start, end))
    growth = math.log(end / start) / duration if logarithmic else 0.0
    slope = 0.0 if logarithmic else (end - start) / duration

    def position(times: Array) -> Array:
        cycles = start * np.expm1(growth * times) / growth if growth else times * (start + slope * times / 2)
        share = np.minimum(times / fade_in, (duration - times) / fade_out).clip(0.0, 1.0)
        return smoothstep(share) * np.sin(math.tau * cycles)

    # The sine is the imaginary part of envelope × exp(i phase). The derivatives of that product vary slowly
    # in size, so a coarse grid bounds them. Frequency is monotonic, so the peaks lie within the fades.
    share = np.linspace(0.0, 1.0, 401)
    step = np.polynomial.Polynomial([0, 0, 0, 10, -15, 6])
    peaks = np.zeros(3)
    for times, length in ((share * fade_in, fade_in), (duration - share * fade_out, -fade_out)):
        e0, e1, e2, e3 = (step.deriv(order)(share) / length**order for order in range(4))
        p1 = 1j * math.tau * (start * np.exp(growth * times) + slope * times)
        p2 = growth * p1 + 1j * math.tau * slope
        second, third = p2 + p1**2, growth * p2 + 3 * p1 * p2 + p1**3
        rates = (
            e1 + e0 * p1,
            e2 + 2 * e1 * p1 + e0 * second,
            e3 + 3 * e2 * p1 + 3 * e1 * second + e0 * third,
        )
        peaks = np.maximum(peaks, np.abs(rates).max(axis=1))
    return Profile(duration, position), peaks
