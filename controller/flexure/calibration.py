"""What calibration found out about a flexure stage and its piezo stacks."""

from pydantic import BaseModel, ConfigDict


class FlexureCalibration(BaseModel):
    """Whatever is None stays as the model has it."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    mapping: tuple[tuple[float, ...], ...] | None = None
