"""Where a session's devices are. The loop and the drivers are the same everywhere."""

from dataclasses import dataclass
from typing import Protocol

from flexhost.controller.loop.devices import OpenPort
from flexhost.drivers.clock import Clock
from flexhost.models.base import Array


class Witness(Protocol):
    """A simulation's account of the true pose. It goes into the log, and never to the loop."""

    axes: tuple[str, ...]

    def watch(self, origin: float, period: float) -> None:
        """Sample at every tick, the first of which is at `origin` on the rig's clock."""

    def drain(self) -> Array:
        """New rows of time since `origin`, then the pose."""


@dataclass(frozen=True)
class Site:
    """The default is hardware: the rig's serial ports and the wall clock."""

    label: str = "hardware"
    ports: tuple[str, ...] | None = None  # in place of the rig's: the actuators', then the sensor's
    stepped: tuple[OpenPort, Clock] | None = None  # ports on a clock that only moves while the loop waits
    witness: Witness | None = None
    unguarded: frozenset[str] = frozenset()
