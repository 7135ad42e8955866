"""What every trajectory is, wherever it came from: a pose for each time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from flexhost.controller.errors import InputError
from flexhost.models.base import Array

MAX_DURATION = 86_400.0  # s


@dataclass(frozen=True)
class Trajectory:
    name: str
    axes: tuple[str, ...]
    duration: float
    pose: Callable[[Array], Array]
    """Times (N,) in seconds, from 0 to `duration`, to poses (N, len(axes)) in metres and radians."""

    def slowed(self, factor: float) -> "Trajectory":
        """The same path, taking `factor` times as long."""
        if not 0 < factor < math.inf:
            raise InputError(
                f"A trajectory cannot be slowed by a factor of {factor}. Give a positive number."
            )
        return replace(self, duration=self.duration * factor, pose=lambda times: self.pose(times / factor))
