"""The `[sensor]` table for a JY901."""

from typing import Literal, Self

from pydantic import Field, model_validator

from flexhost.drivers.clock import Clock
from flexhost.drivers.devices import Sensor, SensorSettings
from flexhost.drivers.jy901 import codec
from flexhost.drivers.jy901.driver import Jy901
from flexhost.drivers.port import Port


class Jy901Settings(SensorSettings):
    """A WitMotion JY901 or WT901 on TTL serial or USB."""

    driver: Literal["jy901"] = Field("jy901", description="Which driver speaks to the device.")
    rate_hz: float = Field(100.0, ge=10, le=200, description="Samples a second: 10, 20, 50, 100 or 200.")
    delay_ms: float = Field(10.0, ge=0, le=200, description="Age of an attitude when the sensor sends it.")
    mounting_deg: tuple[float, float, float] = Field(
        (0.0, 0.0, 0.0), description="Roll, pitch and yaw of the sensor on the platform."
    )

    @model_validator(mode="after")
    def _suits_the_unit(self) -> Self:
        if self.rate_hz not in codec.RATE_CODES:
            raise ValueError(f"rate_hz must be one of {', '.join(map(str, codec.RATE_CODES))} for a JY901")
        if self.baud not in codec.BAUD_CODES:
            raise ValueError(f"baud must be one of {', '.join(map(str, codec.BAUD_CODES))} for a JY901")
        load = codec.link_load(len(codec.LEAN_CONTENT), self.rate_hz, self.baud)
        if load > codec.MAX_LOAD:
            raise ValueError(
                f"{self.rate_hz:g} Hz needs {load:.0%} of a {self.baud} baud link, and {codec.MAX_LOAD:.0%} "
                "is the limit. Set baud = 115200, then run: flexhost setup"
            )
        return self

    @property
    def axes(self) -> tuple[str, ...]:
        return ("roll", "pitch", "yaw")

    def build(self, port: Port, clock: Clock) -> Sensor:
        return Jy901(self, port, clock)
