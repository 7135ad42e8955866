"""Tells swapped cables and a turned IMU from the way that a small pull on each cable tilts the platform."""

import json
import math
from collections.abc import Sequence
from itertools import permutations

import numpy as np

from flexhost.models.base import Array

_MISALIGNED = math.radians(30.0)  # one pull may point 20° off, but the mean of the three is within 3°
_SQUARE = math.radians(15.0)
_AS_DESCRIBED = (0, 1, 2)


def miswiring(turns: Array, expected: Array, ids: Sequence[int], flipped: Sequence[bool] = ()) -> str | None:
    """What is wrong and how to mend it, or None. Rows are each pull's rotation vector in the base frame."""
    if (turns[:, 2] * expected[:, 2] < 0).all():
        return "Pulling twists the platform the wrong way. The cables are routed the other way round."
    headings, wanted = (np.arctan2(axes[:, 1], axes[:, 0]) for axes in (turns, expected))
    turned = {}  # how far the IMU would have to be turned, for each order of the winches that fits
    for order in permutations(range(3)):
        errors = wanted - headings[list(order)]
        mean = np.angle(np.exp(1j * errors).sum())
        if np.abs(_wrapped(errors - mean)).max() < _MISALIGNED:
            turned[order] = float(mean)
    if turned:
        return _advice(turned, ids, flipped)
    errors = _wrapped(wanted - headings)
    listed = ", ".join(f"{error:.0f}°" for error in np.degrees(errors))
    return (
        f"The three cables tilt the platform {listed} away from the expected directions. "
        "Check actuators.ids, sensor.mounting_deg and how the cables are routed."
    )


def _advice(turned: dict[tuple[int, ...], float], ids: Sequence[int], flipped: Sequence[bool]) -> str | None:
    """Three orders fit, 120° apart. Prefer one fault to two, and an IMU that sits square to one askew."""
    order = min(turned, key=lambda order: abs(turned[order]))
    if abs(turned[order]) > _SQUARE:
        squarest = min(turned, key=lambda order: abs(math.remainder(turned[order], math.pi / 2)))
        order = _AS_DESCRIBED if _AS_DESCRIBED in turned else squarest
    yaw = f"{math.degrees(turned[order]):.0f}° to the yaw in sensor.mounting_deg"
    askew = abs(turned[order]) > _SQUARE
    if order == _AS_DESCRIBED:
        return f"The IMU is turned on the platform. Add {yaw}." if askew else None
    keys = f"actuators.ids = {[ids[winch] for winch in order]}"
    if any(flipped):
        keys += f" and actuators.reversed = {json.dumps([flipped[winch] for winch in order])}"
    advice = f"The winches pull other cables than their numbers say. Set {keys}"
    if _AS_DESCRIBED in turned:
        instead = math.degrees(turned[_AS_DESCRIBED])
        return f"{advice}, unless the IMU is turned by {instead:.0f}° on the platform (sensor.mounting_deg)."
    return f"{advice}. The IMU is turned too. Add {yaw}." if askew else f"{advice}."


def _wrapped(angles: Array) -> Array:
    return (angles + np.pi) % (2 * np.pi) - np.pi
