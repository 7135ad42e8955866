"""A piezo stack driven in volts: hysteresis by play operators, and logarithmic creep.

The drive u runs from -1/2 to 1/2 over the voltage range. Each operator is kept as its stop, s = u - play:

    strain = slope u + square u² + cube u³ - (1 + skew u) Σ weight s,   ds = du - accommodation s |du|
    travel = strain + creep Σ lag(strain)

with each |s| held to its threshold, and one first-order lag for each decade of time. With no accommodation
this is the Prandtl-Ishlinskii model, whose minor loops close; with it, repeated minor loops drift towards
the middle of the major loop. Travel is a share of the stroke. `piezo_kernel` evaluates and inverts it.
"""

from typing import Annotated

import numpy as np
from pydantic import Field

from flexhost.models.base import Array, Description

THRESHOLDS = (0.025, 0.06, 0.1, 0.15, 0.2, 0.26, 0.33, 0.4)
CREEP_TIMES = (0.1, 1.0, 10.0, 100.0, 1000.0)  # s


class Stack(Description):
    """The defaults are a linear stack."""

    slope: float = Field(1.0, gt=0, le=10)
    square: float = Field(0.0, ge=-10, le=10)
    cube: float = Field(0.0, ge=-10, le=10)
    skew: float = Field(0.0, ge=-2, le=2)
    accommodation: float = Field(0.0, ge=0, le=10)
    creep: float = Field(0.0, ge=0, le=0.1, description="Share of a step, for each decade of time.")
    weights: tuple[Annotated[float, Field(ge=0, le=10)], ...] = Field(
        (0.0,) * len(THRESHOLDS), min_length=len(THRESHOLDS), max_length=len(THRESHOLDS)
    )

    @property
    def packed(self) -> Array:
        scalars = self.slope, self.square, self.cube, self.skew, self.accommodation, self.creep
        return np.array([*scalars, *self.weights])

    @classmethod
    def unpacked(cls, packed: Array) -> "Stack":
        *names, _ = cls.model_fields
        values = packed.tolist()
        return cls(**dict(zip(names, values, strict=False)), weights=tuple(values[len(names) :]))
