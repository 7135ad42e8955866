"""What every model shares: the array type, the error, and the base of a mechanism's description."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict

Array: TypeAlias = NDArray[np.float64]

GRAVITY = 9.81  # m/s²


class ModelError(ValueError):
    """A description or a pose that the mechanics cannot take. The message names the part."""


class Description(BaseModel):
    """A table of the rig file: frozen, with units in the key names, and no unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class Design(Description):
    """The `[mechanism]` table. Each mechanism subclasses it with its own dimensions."""

    kind: str
