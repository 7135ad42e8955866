"""The `[actuators]` keys that all piezo amplifiers share, and how actuators are spread over ports."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

from pydantic import Field, field_validator, model_validator

from flexhost.drivers.clock import Clock
from flexhost.drivers.devices import Actuators, ActuatorSettings, Unit
from flexhost.drivers.errors import DeviceError
from flexhost.drivers.piezo.rack import Rack
from flexhost.drivers.port import BITS_PER_BYTE, Port

if TYPE_CHECKING:
    from flexhost.drivers.piezo.amplifier import Amplifier

LARGE_SIGNAL = 1.7  # capacitance at full drive, over the data sheet's small-signal figure
CLOSED_LOOP = "Command travel through the amplifier's own servo. Otherwise command volts."


class PiezoSettings(ActuatorSettings):
    """Piezo actuators of one kind, on one or more amplifiers of one family."""

    channel_names: ClassVar[tuple[str, ...]]  # of the family's largest unit
    named_by_device: ClassVar[bool] = False

    stroke_um: float = Field(
        300.0, ge=1, le=5000, description="Nominal travel of one actuator over its voltage range."
    )
    voltage_min_v: float = Field(
        0.0, ge=-250, le=0, description="Lowest open-loop voltage, from the actuator's data sheet."
    )
    voltage_max_v: float = Field(
        75.0, ge=10, le=1000, description="Highest open-loop voltage, from the actuator's data sheet."
    )
    closed_loop: bool = Field(True, description=CLOSED_LOOP)
    channels: tuple[str, ...] = Field(
        (),
        max_length=24,
        description="The amplifier channel of each actuator. A name that repeats starts the next port. "
        "Empty takes each amplifier's channels in order.",
    )
    capacitance_uf: float = Field(
        4.0, ge=0.01, le=1000, description="Small-signal capacitance of one actuator."
    )
    current_limit_ma: float = Field(60.0, ge=1, le=20_000, description="Output current of one channel.")
    full_stroke_ms: float = Field(
        100.0,
        ge=0,
        le=10_000,
        description="Slew limit set in amplifiers that have one, as the time for a full stroke. It bounds "
        "the move that a corrupted command can cause. 0 leaves the amplifier's own setting.",
    )
    readback_tolerance_v: float = Field(
        3.0, gt=0, le=50, description="In open loop, how far the output may stay from its command."
    )

    @field_validator("channels", mode="before")
    @classmethod
    def _numbers_are_names(cls, names: Any) -> Any:
        if isinstance(names, list | tuple):
            return tuple(str(name) if type(name) is int else name for name in names)
        return names

    @model_validator(mode="after")
    def _channels_exist(self) -> Self:
        for name in self.channels:
            if self.named_by_device and not (name.isascii() and name.replace("_", "").isalnum()):
                raise ValueError(f"channel {name!r} must be letters and digits, such as 1 or A")
            if not self.named_by_device and name.lower() not in self.channel_names:
                raise ValueError(f"channel {name!r} must be one of {', '.join(self.channel_names)}")
        return self

    @property
    def unit(self) -> Unit:
        return "m" if self.closed_loop else "V"

    @property
    def span(self) -> tuple[float, float]:
        """Its middle is the mechanism's home."""
        return (0.0, self.stroke_um * 1e-6) if self.closed_loop else (self.voltage_min_v, self.voltage_max_v)

    @property
    def follows(self) -> bool:
        """Whether the reading is a position, new each tick. If not, the driver watches it."""
        return self.closed_loop

    @property
    def current_limited_slew(self) -> float:
        """The fastest that the amplifier can charge an actuator, in V/s."""
        return self.current_limit_ma * 1e3 / (LARGE_SIGNAL * self.capacitance_uf)

    @property
    def max_speed(self) -> float:
        """The fastest command that the amplifier follows, in `unit` a second."""
        stroke_time = (self.voltage_max_v - self.voltage_min_v) / self.current_limited_slew
        return (self.span[1] - self.span[0]) / max(stroke_time, self.full_stroke_ms / 1e3)

    def layout(self, count: int) -> list[list[str]]:
        """The channels in use on each port. Actuators are numbered through them in order."""
        units: list[list[str]] = []
        if not self.channels:
            most = len(self.channel_names)
            ports = min(count, max(len(self.ports), math.ceil(count / most)))
            for later in reversed(range(ports)):
                units.append(list(self.channel_names[: min(most, count - later)]))
                count -= len(units[-1])
            return units
        if len(self.channels) != count:
            raise DeviceError(
                f"actuators.channels names {len(self.channels)} channels, but the mechanism has {count} "
                "actuators. Name one for each, or remove the key."
            )
        for name in self.channels if self.named_by_device else map(str.lower, self.channels):
            if not units or name in units[-1]:
                units.append([])
            units[-1].append(name)
        return units

    def port_count(self, count: int) -> int:
        return len(self.layout(count))

    def command_time(self, count: int) -> float:
        """Seconds from a tick's write until its last set-point has crossed the wire."""
        return self._command_bytes(max(map(len, self.layout(count)))) * BITS_PER_BYTE / self.baud

    def _command_bytes(self, channels: int) -> int:
        return 12 * channels


class RackSettings(PiezoSettings):
    """The built-in families, whose drivers are one `Amplifier` for each port."""

    def max_rate(self, count: int) -> float:
        return min(self._unit_rate(len(names), self.baud / BITS_PER_BYTE) for names in self.layout(count))

    def build(self, ports: Sequence[Port], clock: Clock, count: int) -> Actuators:
        layout = self.layout(count)
        if len(ports) != len(layout):
            raise DeviceError(
                f"{count} actuators on {self.driver} take {len(layout)} port(s), but actuators.port names "
                f"{len(ports)}. List one port for each amplifier, or change actuators.channels."
            )
        units, first = [], 1
        for port, names in zip(ports, layout, strict=True):
            units.append(self._amplifier(port, clock, names, first))
            first += len(names)
        return Rack(units, clock, 1e-6 if self.closed_loop else 1.0)

    @abstractmethod
    def _unit_rate(self, channels: int, bytes_per_second: float) -> float:
        """The highest loop rate of one amplifier, in Hz."""

    @abstractmethod
    def _amplifier(self, port: Port, clock: Clock, channels: list[str], first: int) -> "Amplifier":
        """The driver of one amplifier, whose first channel moves actuator number `first`."""
