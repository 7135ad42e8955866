"""What every trajectory is, wherever it came from: a pose for each time."""

import math
from collections.abc import Callable, Sequence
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


def choose_form(
    named: Sequence[str], moving: Sequence[str], forms: Sequence[tuple[str, ...]], origin: str
) -> tuple[str, ...]:
    """The form of a file that has the axes `named`, of which those in `moving` are not always zero.

    In the first form, the rig's own axes, an absent axis stays at zero. The others need every axis.
    """
    for form in forms:
        given = set(form) & set(named)
        if set(moving) <= set(form) and (given == set(form) or (given and form == forms[0])):
            return form
    foreign = [axis for axis in moving if not any(axis in form for form in forms)]
    partial = [form for form in forms if moving and set(moving) <= set(form)]
    if foreign:
        cause, fix = f"{', '.join(foreign)} cannot be commanded", "Remove it or choose another rig"
    elif partial:
        cause, fix = f"{', '.join(axis for axis in partial[0] if axis not in named)} is missing", "Add it"
    elif moving:
        cause, fix = f"{', '.join(moving)} cannot be commanded together", "Keep one set of axes"
    else:
        cause, fix = "no axis is given", "Name at least one"
    raise InputError(f"{origin}: {cause}; {describe_forms(forms)}. {fix}.")


def describe_forms(forms: Sequence[tuple[str, ...]]) -> str:
    return "this rig takes " + " or ".join(f"({', '.join(form)})" for form in forms)
