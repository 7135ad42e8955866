"""Isotropic hinge materials."""

import math
from dataclasses import dataclass

from flexhost.models.base import ModelError


@dataclass(frozen=True)
class Material:
    youngs: float
    """Young's modulus E, Pa."""
    allowable: float
    """The highest nominal von Mises stress that a trajectory may cause, Pa."""
    poisson: float = 0.3
    density: float = 8000.0

    def __post_init__(self) -> None:
        positive = all(0 < value < math.inf for value in (self.youngs, self.allowable, self.density))
        if not (positive and -1 < self.poisson < 0.5):
            raise ModelError(
                f"{self} is impossible: modulus, allowable stress and density must be positive, "
                "and Poisson's ratio between -1 and 0.5."
            )

    @property
    def shear(self) -> float:
        """The shear modulus G, Pa."""
        return self.youngs / (2 * (1 + self.poisson))


# The first four carry the papers' moduli. Each allowable stress is about half the yield strength of the
# hardened alloy, which leaves room for the notch factor but promises no fatigue life.
MATERIALS = {
    "spring-steel": Material(206e9, 500e6),
    "spring-steel-210": Material(210e9, 500e6),
    "beryllium-copper": Material(128e9, 500e6),
    "aluminium": Material(72e9, 250e6, density=2810.0),
    "titanium": Material(114e9, 440e6, poisson=0.34, density=4430.0),
}
