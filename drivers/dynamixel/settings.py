"""The `[actuators]` table for Dynamixel winches."""

import math
from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import Field, field_validator

from flexhost.drivers.clock import Clock
from flexhost.drivers.devices import ActuatorSettings, Unit
from flexhost.drivers.dynamixel.codec import PROTOCOLS
from flexhost.drivers.dynamixel.driver import DynamixelWinches
from flexhost.drivers.dynamixel.stream import exchange_time
from flexhost.drivers.dynamixel.tables import BAUDS, X_TABLE
from flexhost.drivers.errors import DeviceError
from flexhost.drivers.port import Port


class DynamixelSettings(ActuatorSettings):
    """Servos on one bus. A command is the multi-turn angle of the horn; positive winds the cable in."""

    driver: Literal["dynamixel"] = Field("dynamixel", description="Which driver speaks to the device.")
    baud: int = Field(1_000_000, description="Baud rate that the servos are set to.")
    ids: tuple[Annotated[int, Field(ge=0, le=252)], ...] = Field(
        (), max_length=16, description="Servo ID of each winch, in cable order. Empty means 1, 2, 3, ..."
    )
    reversed: tuple[bool, ...] = Field(
        (), description="For each winch, true if it winds in clockwise, seen from the horn. Empty means none."
    )
    protocol: Literal[0, 1, 2] = Field(0, description="Dynamixel protocol, 1 or 2. 0 detects it.")
    output_limit_percent: float = Field(
        50.0, ge=5, le=100, description="Cap on the motor's drive, and so on its torque and its speed."
    )
    gain_scale: float = Field(
        1.0, ge=0.1, le=7, description="The servo's position gain, as a multiple of the factory's."
    )
    watchdog_ms: int = Field(
        200,
        ge=0,
        le=2540,
        multiple_of=20,
        description="Silence after which a servo stops itself. 0 is off. Model 310 has no watchdog.",
    )
    return_delay_us: int = Field(
        0, ge=0, le=508, multiple_of=2, description="A servo's pause before it replies. Stored in the servo."
    )
    max_temperature_c: float = Field(
        65.0, ge=30, le=100, description="Stop above this, before the servo shuts down and drops its load."
    )
    max_turns: float = Field(
        7.0, ge=1, le=255, description="Largest horn angle, either way. Model 310 reaches 7 turns."
    )

    @field_validator("baud")
    @classmethod
    def _offered(cls, baud: int) -> int:
        if baud not in BAUDS:
            raise ValueError(f"a Dynamixel runs at one of {', '.join(map(str, BAUDS))}")
        return baud

    @field_validator("ids")
    @classmethod
    def _distinct(cls, ids: tuple[int, ...]) -> tuple[int, ...]:
        if len(set(ids)) < len(ids):
            raise ValueError("each winch needs an ID of its own")
        return ids

    @property
    def unit(self) -> Unit:
        return "rad"

    @property
    def span(self) -> tuple[float, float]:
        return -self.max_turns * math.tau, self.max_turns * math.tau

    def servo_ids(self, count: int) -> tuple[int, ...]:
        return self.ids or tuple(range(1, count + 1))

    def signs(self, count: int) -> tuple[int, ...]:
        """For each winch, 1 if a rising count winds in, else -1."""
        return tuple(-1 if flipped else 1 for flipped in self.reversed or (False,) * count)

    def port_count(self, count: int) -> int:
        for key, entries in (("ids", self.ids), ("reversed", self.reversed)):
            if entries and len(entries) != count:
                raise DeviceError(
                    f"actuators.{key} has {len(entries)} entries, but the mechanism has {count} winches. "
                    "Give one for each."
                )
        return 1

    def max_rate(self, count: int) -> float:
        """Adapter latency is no limit: the next request may leave before the last reply has come in."""
        framing, block = PROTOCOLS[self.protocol or 2], X_TABLE.feedback[-1]
        return 1 / exchange_time(framing, X_TABLE, block, count, self.baud, self.return_delay_us / 1e6)

    def build(self, ports: Sequence[Port], clock: Clock, count: int) -> DynamixelWinches:
        self.port_count(count)
        return DynamixelWinches(self, ports[0], clock, count)
