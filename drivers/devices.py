"""What the controller asks of a driver: a settings table, and an `Actuators` or a `Sensor`.

A tick calls `read` first and `write` last. `write` also sends the request for feedback, whose reply
crosses the wire while the loop sleeps, so neither call normally waits.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

from flexhost.drivers.clock import Clock
from flexhost.drivers.port import Port

Unit = Literal["rad", "m", "V"]


@dataclass(slots=True)
class Reading:
    """A device's newest sample. The driver updates it in place and never stores a non-finite value."""

    values: NDArray[np.float64]
    time: float = 0.0  # when the device took the sample, on the rig's clock
    bad_packets: int = 0  # lost, late or corrupt so far, and ridden through
    health: dict[str, float] = field(default_factory=dict)  # slow figures, units in the names


class Actuators(Protocol):
    """All the actuators of a rig, in the unit that their settings give."""

    reading: Reading

    def connect(self) -> str:
        """Identify the devices and fill `reading`, moving nothing. Return a line that describes them.

        Raises `DeviceError` for a silent, wrong or unusable device.
        """

    def enable(self) -> NDArray[np.float64]:
        """Take control where the actuators stand, and return the command that keeps them there."""

    def read(self, deadline: float) -> bool:
        """Take in replies, waiting no later than `deadline`. True if every value of `reading` is new.

        A lost or corrupt reply is counted; how much silence to bear is the caller's decision.
        Raises `DeviceFault` when a device reports a failure.
        """

    def write(self, command: NDArray[np.float64]) -> None:
        """Send set-points and ask for the next reading, without waiting."""

    def stop(self) -> list[str]:
        """Hold every actuator that can be reached where it is, and return a line for each that cannot.

        Never raises and never releases a load. It works without `connect`, on ports taken over from a
        dead process, and halting comes first, before any wait for a silent device.
        """


@runtime_checkable
class Resettable(Protocol):
    """Optional for `Actuators` whose devices latch a shutdown. `flexhost home --reset` calls it."""

    def reset(self) -> list[str]:
        """Clear latched shutdowns, before `connect`, and name the units cleared. The others keep holding."""


@runtime_checkable
class NamesSilence(Protocol):
    """Optional for `Actuators` made of several units, so that a fault can name the one to look at."""

    @property
    def silent(self) -> str:
        """Who has stopped answering, such as "Winch 2 (ID 2)". Empty if nobody has."""


class Sensor(Protocol):
    """A pose sensor. `reading.values` follows the `axes` of its settings, in metres and radians."""

    reading: Reading

    def connect(self) -> str:
        """Identify and configure the sensor, fill `reading`, and return a line that describes it."""

    def read(self) -> bool:
        """Drain the port without waiting. True if `reading` holds a new sample."""

    def listen(self, deadline: float) -> None:
        """Wait on the port until `deadline`, to learn when samples arrive. The next `read` reports them."""


class DeviceSettings(BaseModel):
    """A device's table in the rig file."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    driver: str = Field(description="Which driver speaks to the device.")
    port: str | tuple[str, ...] = Field(
        "", description="Serial port, or a list with one for each unit. `flexhost scan` finds it."
    )
    baud: int = Field(115200, gt=0, le=12_000_000, description="Baud rate that the device is set to.")

    @property
    def ports(self) -> tuple[str, ...]:
        return (self.port,) if isinstance(self.port, str) else self.port


class ActuatorSettings(DeviceSettings):
    """The `[actuators]` table. A driver is one subclass of this and one registration."""

    @property
    @abstractmethod
    def unit(self) -> Unit:
        """Of commands and readings: winch angle (positive winds in), piezo travel or piezo voltage."""

    @property
    @abstractmethod
    def span(self) -> tuple[float, float]:
        """The lowest and highest command allowed, in `unit`."""

    @abstractmethod
    def port_count(self, count: int) -> int:
        """How many ports `count` actuators take. Raises `DeviceError` if the settings do not suit them."""

    @abstractmethod
    def max_rate(self, count: int) -> float:
        """The highest loop rate, in Hz, that the link can carry for `count` actuators."""

    @abstractmethod
    def build(self, ports: Sequence[Port], clock: Clock, count: int) -> Actuators:
        """The driver, on open ports. Sends nothing."""


class SensorSettings(DeviceSettings):
    """The `[sensor]` table. A driver is one subclass of this and one registration."""

    rate_hz: float = Field(100.0, gt=0, le=10_000, description="Samples a second that the sensor sends.")
    delay_ms: float = Field(0.0, ge=0, le=200, description="Age of a sample when the sensor sends it.")

    @property
    @abstractmethod
    def axes(self) -> tuple[str, ...]:
        """What it measures: some of x y z rx ry rz, or roll pitch yaw."""

    @abstractmethod
    def build(self, port: Port, clock: Clock) -> Sensor:
        """The driver, on an open port. Sends nothing."""
