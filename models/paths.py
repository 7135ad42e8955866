"""Trajectories that come with a mechanism."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flexhost.models.base import Array


@dataclass(frozen=True)
class BuiltInPath:
    """A motion that starts and ends at rest, though not necessarily at home."""

    duration: float
    pose: Callable[[Array], Array]
    """Times (N,) in seconds, from 0 to `duration`, to poses (N, axes) in metres and radians."""


def eased(curve: Callable[[Array], Array], duration: float, ramp: float = 0.15) -> BuiltInPath:
    """Follow `curve`, whose parameter runs from 0 to 1, at a steady rate between two smooth ramps.

    Each ramp takes the share `ramp` of the duration. Speed and acceleration are zero at both ends.
    """

    def covered(share: Array) -> Array:
        rising = (share / ramp).clip(0.0, 1.0)
        return np.asarray(ramp * rising**3 * (1 - rising / 2) + (share - ramp).clip(0.0, None))

    def pose(times: Array) -> Array:
        share = (times / duration).clip(0.0, 1.0)
        return curve(0.5 + (covered(share.clip(None, 0.5)) - covered(1 - share.clip(0.5, None))) / (1 - ramp))

    return BuiltInPath(duration, pose)
