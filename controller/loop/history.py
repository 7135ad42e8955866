"""A short memory of timed samples, so that a late measurement is compared with its own instant."""

import math

import numpy as np

from flexhost.controller.loop.records import MAX_AXES
from flexhost.models.base import Array
from flexhost.models.jit import kernel

_SPAN = 0.5  # s: longer than any sensor's delay


def new_history(rate: float) -> Array:
    """Rows of (time, values...). The last row is not a sample: it holds how many have been stored."""
    return np.zeros((math.ceil(_SPAN * rate) + 3, 1 + MAX_AXES))


@kernel
def remember(history: Array, time: float, values: Array) -> None:
    size = len(history) - 1
    row = int(history[size, 0]) % size
    history[row, 0] = time
    for axis in range(len(values)):
        history[row, 1 + axis] = values[axis]
    history[size, 0] += 1


@kernel
def recall(history: Array, time: float, values: Array) -> None:
    """Interpolate at `time`. Outside the stored span, give its nearer end."""
    size = len(history) - 1
    stored = int(history[size, 0])
    older = max(stored - 1, 0)
    while older > max(stored - size, 0) and history[older % size, 0] > time:
        older -= 1
    before, after = older % size, min(older + 1, max(stored - 1, 0)) % size
    gap = history[after, 0] - history[before, 0]
    share = min(max((time - history[before, 0]) / gap, 0.0), 1.0) if gap > 0 else 0.0
    for axis in range(len(values)):
        values[axis] = history[before, 1 + axis] * (1 - share) + history[after, 1 + axis] * share
