"""Long series made small enough to draw, and their spectra."""

import math

import numpy as np
from numpy.typing import NDArray

from flexhost.controller.units import axis_dimension
from flexhost.models.base import Array

BUCKETS = 2000  # more than a plot has pixels
_SEGMENTS = 256, 8192  # least and most samples in a segment of a spectrum
_FEWEST = 16  # samples for a spectrum


def shown_unit(axis: str) -> tuple[float, str]:
    """The factor from SI to the unit that people see, and its symbol."""
    return (1e6, "µm") if axis_dimension(axis) == "length" else (math.degrees(1), "°")


def extremes(values: Array, buckets: int = BUCKETS) -> NDArray[np.intp]:
    """Indices of both ends, and of the least and greatest value of each bucket, so no peak is lost.

    A bucket in which nothing is known keeps a NaN, which breaks the line.
    """
    if len(values) <= 2 * buckets:
        return np.arange(len(values))
    size = math.ceil(len(values) / buckets)
    rows = np.pad(values, (0, -len(values) % size), constant_values=np.nan).reshape(-1, size)
    unknown, starts = np.isnan(rows), np.arange(len(rows)) * size
    least, greatest = np.where(unknown, np.inf, rows).argmin(1), np.where(unknown, -np.inf, rows).argmax(1)
    return np.unique(np.concatenate([[0, len(values) - 1], starts + least, starts + greatest]))


def stretches(mask: NDArray[np.bool_]) -> list[slice]:
    """Each unbroken run of true values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return [slice(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)]


def spectrum(time: Array, values: Array, rate: float) -> tuple[Array, Array]:
    """Frequencies and amplitude spectral density (Welch) of the longest known stretch, less its mean."""
    from scipy.signal import welch

    known = max(stretches(np.isfinite(values)), key=lambda run: run.stop - run.start, default=slice(0))
    time, values = time[known], values[known]
    if len(time) < _FEWEST:
        return np.zeros(0), np.zeros(0)
    even = np.interp(np.arange(time[0], time[-1], 1 / rate), time, values)  # bridges missed ticks
    segment = min(len(even), int(np.clip(len(even) // 2, *_SEGMENTS)))
    frequencies, power = welch(even, rate, nperseg=segment)
    return frequencies[1:], np.sqrt(power[1:])
