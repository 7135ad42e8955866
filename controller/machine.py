"""What the controller asks of a family of mechanisms, and what a family may ask of a running rig."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from flexhost.controller.loop.program import Envelope, Law
from flexhost.controller.loop.records import Phase, Records
from flexhost.controller.rig.tables import Rig
from flexhost.models.base import Array
from flexhost.models.paths import BuiltInPath

Progress = Callable[[str, int, int], None]
"""Told what is being prepared, and how many of how many steps are done."""


@dataclass(frozen=True)
class Refusal:
    """The first of many poses that a mechanism cannot take, for one kind of reason."""

    code: str
    index: int
    reason: str


@dataclass(frozen=True)
class InputForm:
    """Another set of axes that a trajectory may be given in."""

    to_pose: Callable[[Array], Array]
    open_loop: bool = False  # it names actuator positions, which feedback would change


class Mover(Protocol):
    """Moves in the actuators' own unit, for homing. Each returns its ticks."""

    @property
    def command(self) -> Array: ...

    def go_to(
        self, goal: Array, speed: float, phase: Phase, until: Callable[[Records], bool] | None = None
    ) -> Records: ...

    def dwell(self, seconds: float, phase: Phase) -> Records: ...


class Machine(Protocol):
    """A rig with its precomputed model."""

    rig: Rig
    axes: tuple[str, ...]
    scale: float  # of the actuators' unit in a metre of travel
    lead: float  # s: how long the platform trails a command
    feedback_delay: float  # s: from a command to its effect on the measured error
    correction_bound: Array  # for each axis
    measured_by: str | None
    envelope: Envelope

    def paths(self) -> dict[str, BuiltInPath]: ...

    def input_forms(self) -> dict[tuple[str, ...], InputForm]: ...

    def travel(self, poses: Array) -> Array:
        """The feedforward: poses (N, axes) to metres of actuator travel from home (N, actuators)."""

    def refusals(self, poses: Array) -> list[Refusal]: ...

    def law(self) -> Law: ...

    def home(self, mover: Mover) -> Array:
        """Bring the mechanism home, and return what `Law.zero` is to find in `aim`."""
