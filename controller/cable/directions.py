"""Tells swapped cables and a turned IMU from the way that a small pull on each cable tilts the platform."""

import math
from collections.abc import Sequence
from itertools import permutations

import numpy as np

from flexhost.models.base import Array

_MISALIGNED = math.radians(30.0)


def miswiring(turns: Array, expected: Array, ids: Sequence[int]) -> str | None:
    """What is wrong and how to mend it, or None. Rows are each pull's rotation vector in the base frame."""
    if (turns[:, 2] * expected[:, 2] < 0).all():
        return "Pulling twists the platform the wrong way. The cables are routed the other way round."
    headings, wanted = (np.arctan2(axes[:, 1], axes[:, 0]) for axes in (turns, expected))
    for order in permutations(range(3)):  # the first is the rig as described
        if np.abs(_wrapped(headings[list(order)] - wanted)).max() < _MISALIGNED:
            if order == (0, 1, 2):
                return None
            return (
                "The winches pull other cables than their numbers say. "
                f"Set actuators.ids = {[ids[winch] for winch in order]}, "
                "unless the IMU is turned on the platform (sensor.mounting_deg)."
            )
    errors = _wrapped(wanted - headings)
    if np.abs(_wrapped(errors - errors[0])).max() < _MISALIGNED:
        turned = np.degrees(np.angle(np.exp(1j * errors).sum()))
        return f"The IMU is turned on the platform. Add {turned:.0f}° to the yaw in sensor.mounting_deg."
    listed = ", ".join(f"{error:.0f}°" for error in np.degrees(errors))
    return (
        f"The three cables tilt the platform {listed} away from the expected directions. "
        "Check actuators.ids, sensor.mounting_deg and how the cables are routed."
    )


def _wrapped(angles: Array) -> Array:
    return (angles + np.pi) % (2 * np.pi) - np.pi
