"""A curve through samples that has continuous acceleration and never overshoots them."""

from collections.abc import Callable

import numpy as np

from flexhost.models.base import Array


def monotone_quintic(times: Array, values: Array, rest: tuple[bool, bool]) -> Callable[[Array], Array]:
    """Interpolate `values` (N, axes). `rest` says whether the curve starts and whether it ends at rest.

    Each sample takes the speed and acceleration of the parabola through it and its neighbours. Both are
    then limited so that the quintics on either side run one way only. In terms of a quintic's Bézier
    points, scaled to rise from 0 to 1: the second is at most 0.4, and the third lies between it and 0.7
    (or twice the second, so that zero acceleration always suits both sides).
    """
    steps = np.diff(times)[:, None]
    slopes = np.diff(values, axis=0) / steps
    # Each end sees its one interval on both sides.
    before, after = np.vstack([slopes[:1], slopes]), np.vstack([slopes, slopes[-1:]])
    back, ahead = np.vstack([steps[:1], steps]), np.vstack([steps, steps[-1:]])

    speed = (before * ahead + after * back) / (back + ahead)
    acceleration = 2 * (after - before) / (back + ahead)
    if len(times) > 2:
        acceleration[[0, -1]] = acceleration[[1, -2]]
        speed[0] -= acceleration[0] * steps[0] / 2
        speed[-1] += acceleration[-1] * steps[-1] / 2
    for end, at_rest in zip((0, -1), rest, strict=True):
        if at_rest:
            speed[end] = acceleration[end] = 0.0

    lowest, highest = np.minimum(before, after), np.maximum(before, after)
    speed = speed.clip(2 * np.minimum(highest, 0.0), 2 * np.maximum(lowest, 0.0))
    for side, slope, step, rows in ((1, after, ahead, slice(None, -1)), (-1, before, back, slice(1, None))):
        first = -4 * side * speed[rows] / step[rows]
        room = np.maximum(14 * np.abs(slope[rows]) - 8 * np.abs(speed[rows]), 0.0)
        second = side * np.sign(slope[rows]) * room / step[rows]
        acceleration[rows] = acceleration[rows].clip(np.minimum(first, second), np.maximum(first, second))

    def curve(at: Array) -> Array:
        index = (np.searchsorted(times, at, side="right") - 1).clip(0, len(steps) - 1)
        step, start, end = steps[index], values[index], values[index + 1]
        done = ((at - times[index])[:, None] / step).clip(0.0, 1.0)
        left = 1 - done
        leaving = speed[index] * (1 + 3 * done) + acceleration[index] * step * done / 2
        arriving = speed[index + 1] * (1 + 3 * left) - acceleration[index + 1] * step * left / 2
        pose: Array = start + (end - start) * smoothstep(done)
        pose += step * done * left * (left**2 * leaving - done**2 * arriving)
        return pose.clip(np.minimum(start, end), np.maximum(start, end))  # Only rounding can stray.

    return curve


def smoothstep(share: Array) -> Array:
    """From 0 to 1 with no speed or acceleration at either end."""
    return share**3 * (10 - 15 * share + 6 * share**2)
