"""Takes the rounding out of dense samples, which a curve through every one would turn into vibration.

Both functions work on numbers as they were written, and move none by more than one last digit.
"""

import numpy as np

from flexhost.models.base import Array

DENSE_STEP = 0.0501  # s. Samples at 20 Hz or more describe a curve; sparser ones are waypoints.

_FEWEST_SAMPLES = 50
_FEWEST_LEVELS = 20  # With fewer, steps of one digit are what the user meant.
_WIDEST_SMOOTHING = 0.02  # s


def even_times(times: Array, scale: float) -> Array:
    """Evenly spaced times, if `times` are those rounded (0.003, 0.007, 0.010). `scale` gives seconds."""
    even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    if len(times) < _FEWEST_SAMPLES or step * scale > DENSE_STEP:
        return times
    # A last digit as large as the step is a counter with rows missing, not rounding.
    return even if np.abs(even - times).max() <= _last_digit(times) < 0.75 * step else times


def unrounded(seconds: Array, values: Array) -> Array:
    """The smoothest nearby samples: a Whittaker smoother, narrowed until it stays within the last digit."""
    if len(values) < _FEWEST_SAMPLES or (usual := float(np.median(np.diff(seconds)))) > DENSE_STEP:
        return values
    digit, low, high = _last_digit(values), values.min(), values.max()
    if not 0 < digit <= (high - low) / _FEWEST_LEVELS:
        return values
    width = min(_WIDEST_SMOOTHING, 100 * usual)  # Any wider and the equations lose their precision.
    while width > usual / 4:
        smooth = low + _whittaker(np.maximum(np.diff(seconds), usual / 4) / width, values - low)
        # Squeeze back into the samples' range. Clipping would put a corner on each peak.
        reached = smooth.min(), smooth.max()
        smooth = np.interp(smooth, reached, (max(low, reached[0]), min(high, reached[1])))
        if np.abs(smooth - values).max() <= digit:
            return np.asarray(smooth)
        width /= 2
    return values


def _last_digit(values: Array) -> float:
    """The place value of the last digit written, or zero for numbers at full precision."""
    sizes = np.unique(np.abs(values))
    largest = sizes[-(len(sizes) // 4 + 1) :]  # With a fixed count of digits, these are the coarsest.
    if largest[-1] > 1e-30:
        for digit in 10.0 ** (np.floor(np.log10(largest[-1])) - np.arange(9)):
            if np.abs(largest / digit - np.round(largest / digit)).max() < 1e-5:
                return float(digit)
    return 0.0


def _whittaker(steps: Array, values: Array) -> Array:
    """The samples that minimise their squared change plus their squared second differences."""
    from scipy.linalg import solveh_banded

    span = steps[:-1] + steps[1:]
    weights = (2 / (steps[:-1] * span), -2 / (steps[:-1] * steps[1:]), 2 / (steps[1:] * span))
    bands = np.zeros((3, len(values)))
    bands[0] = 1.0
    for first in range(3):
        for second in range(first, 3):
            bands[second - first, first : first + len(span)] += weights[first] * weights[second]
    return np.asarray(solveh_banded(bands, values, lower=True))
