"""What a frequency response says about a rig, and the feedforward filter that follows from it."""

from pydantic import BaseModel, ConfigDict, Field


class Dynamics(BaseModel):
    """Whatever is None keeps its default, and a key that is set in the rig's [control] table wins."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    lead: float | None = Field(None, ge=0, le=1, description="Seconds by which the motion lags its command.")
