"""What a static solve returns, and the ways in which it can fail."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from flexhost.models.base import Array, ModelError


@dataclass(frozen=True)
class Equilibrium:
    """A pose with the cables that hold it, in SI. A model that cannot know a field leaves it None."""

    angles: Array  # roll, pitch, yaw from home
    position: Array  # the platform's centre, from the base's
    lengths: Array  # cable paid out beyond each hole, unstretched
    tensions: Array | None = None
    slack: Array | None = None  # the part of each length that hangs loose
    ring: Array | None = None  # the ring's centre


@dataclass(frozen=True)
class RodEquilibrium(Equilibrium):
    """An equilibrium with its forces known."""

    tensions: Array
    slack: Array
    ring: Array


class ConvergenceError(ModelError):
    """The solver found no equilibrium."""


class UnstableError(ModelError):
    """An equilibrium exists, but the mechanism would fall out of it."""


class SnapThroughError(UnstableError):
    """The stiffness falls to zero on the way: the mechanism would jump to another shape."""


class SlackError(ModelError):
    """The pose would need a cable to push."""


def three_numbers(values: ArrayLike, name: str) -> Array:
    """Check a caller's input before it reaches a kernel."""
    array = np.asarray(values, dtype=np.float64)
    if array.shape != (3,) or not math.isfinite(sum(array.tolist())):
        raise ModelError(f"The {name} must be three finite numbers, not {array.tolist()}.")
    return array


def describe_angles(angles: Array) -> str:
    return "roll {:.1f}°, pitch {:.1f}°, yaw {:.1f}°".format(*np.degrees(angles).round(1) + 0.0)


def require_tension(tensions: Array, angles: Array) -> None:
    if tensions.min() < -1e-6:
        raise SlackError(
            f"Cable {tensions.argmin() + 1} would have to push with {-tensions.min():.2f} N at "
            f"{describe_angles(angles)}. Tilt less, or raise the yaw to tighten the cables."
        )
