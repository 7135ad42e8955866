"""What calibration found out about a flexure stage and its piezo stacks."""

from pydantic import Field

from flexhost.models.base import Description
from flexhost.models.piezo import Stack


class FlexureCalibration(Description):
    mapping: tuple[tuple[float, ...], ...] | None = Field(
        None,
        min_length=6,
        max_length=6,
        description="x y z rx ry rz for each metre of each actuator's nominal travel. None is the model's.",
    )
    stacks: tuple[Stack, ...] = Field((), description="One for each actuator, if they are driven in volts.")
