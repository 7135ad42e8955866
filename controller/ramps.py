"""Smooth joins between two states, sampled at the loop's rate."""

import math

import numpy as np

from flexhost.models.base import Array

PEAK_OVER_MEAN = 1.875  # speed of a minimum-jerk move


def blend(start: Array, velocity: Array, end: Array, ticks: int) -> Array:
    """The ticks of the quintic that leaves `start` at `velocity` a tick and stops at `end`."""
    s = (np.arange(1, ticks + 1) / ticks)[:, None]
    rise, run_out = s**3 * (10 - 15 * s + 6 * s**2), s * (1 - s) ** 3 * (1 + 3 * s)
    return np.asarray(start + (end - start) * rise + ticks * velocity * run_out)


def cruise(start: Array, end: Array, speed: float, rate: float, easing: float = 0.15) -> Array:
    """A straight move whose furthest-going coordinate keeps `speed`, but for `easing` seconds at each end."""
    steady = np.linspace(0.0, 1.0, max(1, math.ceil(np.abs(end - start).max() / speed * rate)) + 1)
    window = np.hanning(max(3, round(easing * rate)) + 2)
    share = np.cumsum(np.convolve(np.diff(steady), window / window.sum()))
    return np.asarray(start + (end - start) * (share / share[-1])[:, None])
