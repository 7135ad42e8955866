"""What a calibration knows about one 3R prototype, in SI and radians. Lengths are cable travel."""

from typing import Annotated, Self, TypeAlias, TypeVar

from pydantic import Field, model_validator

from flexhost.models.base import Description

_T = TypeVar("_T")
_Three: TypeAlias = tuple[_T, _T, _T]
_Angle: TypeAlias = Annotated[float, Field(ge=-3.2, le=3.2)]
_Play: TypeAlias = Annotated[float, Field(ge=0, le=2e-3)]


class Residual(Description):
    """How much longer the cables are than the drawing's, at sample poses. A polynomial joins the samples."""

    degree: int = Field(ge=0, le=6)
    poses: tuple[_Three[_Angle], ...] = Field(min_length=1, max_length=2000)
    lengths: tuple[_Three[Annotated[float, Field(ge=-0.05, le=0.05)]], ...]

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if len(self.poses) != len(self.lengths):
            raise ValueError("each pose needs its lengths")
        return self


class Geometry(Description):
    mounting: _Three[Annotated[float, Field(ge=-0.5, le=0.5)]]  # rotation vector, beyond sensor.mounting_deg
    drift: float = Field(ge=-0.01, le=0.01)  # rad/s of the IMU's heading: where the drift filter starts
    rest_angles: _Three[_Angle]  # with all cables slack, which is how homing finds the base's heading
    cable_zeros: _Three[Annotated[float, Field(gt=0, le=5)]]  # wound in from the first pull to home
    spool_errors: _Three[Annotated[float, Field(ge=-0.2, le=0.2)]]  # share of mechanism.spool_radius_mm
    backlash: _Three[_Play]  # between the encoder and the platform, end to end
    residual: Residual
    misfit: float = Field(ge=0, le=1)  # what the model still gets wrong, as a share of the turn from home


class Timing(Description):
    sensor_delay: float | None = Field(None, ge=0, le=0.25)  # in place of sensor.delay_ms
    servo_lag: float = Field(ge=0, le=0.25)  # from a command to the encoder, without the loop's half tick
    platform_lag: float = Field(ge=0, le=0.25)  # from the encoder to the platform
    dead_band: _Three[_Play]  # between a command and the encoder, end to end: friction and gear play
    sag: _Three[Annotated[float, Field(ge=-2e-3, le=2e-3)]]  # the middle of that band, under load


class CableCalibration(Description):
    """One part for each step."""

    geometry: Geometry | None = None
    timing: Timing | None = None
