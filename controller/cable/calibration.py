"""What a calibration knows about one 3R prototype."""

from typing import Annotated

from pydantic import Field

from flexhost.models.base import Description

_Angle = Annotated[float, Field(ge=-0.5, le=0.5)]
_Radius = Annotated[float, Field(ge=0.5e-3, le=0.3)]
_Play = Annotated[float, Field(ge=0, le=2e-3)]


class CableCalibration(Description):
    """SI and radians. Every field is optional, since each step fills in its own."""

    mounting: tuple[_Angle, _Angle, _Angle] | None = None  # rotation vector, beyond sensor.mounting_deg
    spool_radii: tuple[_Radius, _Radius, _Radius] | None = None
    backlash: tuple[_Play, _Play, _Play] | None = None  # m of cable, end to end
    sensor_delay: float | None = Field(None, ge=0, le=0.2)
    servo_lag: float | None = Field(None, ge=0, le=0.2)
