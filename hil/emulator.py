"""What a bench asks of an emulated device and of the plant behind it."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

from flexhost.models.base import Array

Faults = Mapping[str, Callable[..., None]]
"""Injectable faults by kebab-case name. Each takes keyword arguments with units in their names."""


class Burst(NamedTuple):
    """Bytes that a device sends back to back, starting no earlier than `start`."""

    start: float
    data: bytes
    baud: int


class Emulator(Protocol):
    """Everything on the far end of one port. The bench brings the plant up to `now` before each call.

    Wire time, adapter latency and line faults belong to the link, not to the emulator.
    """

    def receive(self, data: bytes, baud: int, now: float) -> list[Burst]:
        """Take bytes, split anywhere, that the host sent at `baud` and whose last arrived at `now`."""

    def next_event(self) -> float:
        """When `advance` is next due: a streamed sample or a timer. Infinite if there is none."""

    def advance(self, now: float) -> list[Burst]:
        """Do what is due at `now`."""

    def faults(self) -> Faults: ...


class Plant(Protocol):
    """A mechanism with its actuators. Time starts at zero."""

    def advance(self, now: float) -> None:
        """Integrate up to `now`. Cheap when little time has passed."""

    def pose(self) -> Array:
        """The true pose: roll pitch yaw for the 3R, x y z rx ry rz for a flexure."""

    def peaks(self) -> dict[str, float]:
        """The extremes reached so far (stroke, voltage, tension, stress), units in the names."""

    def faults(self) -> Faults: ...
