"""Hinges: a 6x6 compliance at the centre, and the stress that a wrench there causes.

A hinge's own axes are x along its length, y through its thickness and z along its width, the pivot axis.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, get_args

import numpy as np

from flexhost.models.base import Array, ModelError
from flexhost.models.flexure.materials import Material
from flexhost.models.flexure.profiles import Profile, require_positive
from flexhost.models.flexure.torsion import Torsion, twist_compliance


class Sections(NamedTuple):
    """The cross-sections where a hinge's stress can peak."""

    gains: Array
    """(sections, 4, 6): axial, two bending and torsional stress per unit wrench at the centre."""
    is_round: bool
    allowable: float


class Hinge(Protocol):
    @property
    def compliance(self) -> Array: ...

    @property
    def sections(self) -> Sections: ...

    @property
    def length(self) -> float: ...

    def with_neck_scaled(self, factor: float) -> "Hinge": ...


@dataclass(frozen=True)
class Notch:
    """A beam of varying thickness: revolute if it has a `width`, otherwise round (spherical, or a wire)."""

    profile: Profile
    neck: float
    """The least thickness or diameter, m."""
    material: Material
    width: float | None = None
    torsion: Torsion = "restrained-warping"
    shear_factors: tuple[float, float] = (1.2, 1.2)
    """Of a revolute hinge, through the thickness and along the width. A round one takes 10/9."""

    def __post_init__(self) -> None:
        require_positive(neck=self.neck, width=self.neck if self.width is None else self.width)
        if self.torsion not in get_args(Torsion):
            raise ModelError(f"No torsion model is called {self.torsion!r}: {', '.join(get_args(Torsion))}.")

    @property
    def length(self) -> float:
        return self.profile.length

    @cached_property
    def compliance(self) -> Array:
        """Diagonal, by symmetry about the centre. Castigliano's theorem on a Timoshenko beam."""
        distance, added, weights = self.profile.quadrature()
        thickness, width = self.neck + added, self.width
        youngs, shear = self.material.youngs, self.material.shear
        if width is None:
            area = math.pi * thickness**2 / 4
            soft = stiff = 64 / (math.pi * youngs * thickness**4)
            factors = (10 / 9, 10 / 9)
            twist = float((1 + self.material.poisson) * weights @ soft)
        else:
            area = width * thickness
            soft, stiff = 12 / (youngs * width * thickness**3), 12 / (youngs * thickness * width**3)
            factors = self.shear_factors
            twist = twist_compliance(self.torsion, self.profile, self.neck, width, self.material)
        stretch = weights @ (1 / area)
        shift_y = weights @ (distance**2 * soft) + factors[0] * stretch / shear
        shift_z = weights @ (distance**2 * stiff) + factors[1] * stretch / shear
        return np.diag([stretch / youngs, shift_y, shift_z, twist, weights @ stiff, weights @ soft])

    @cached_property
    def sections(self) -> Sections:
        """Nominal stresses, with no notch factor: at the neck, and out to where a side force bends most."""
        distance, added, _ = self.profile.trace(np.linspace(0, 1, 65))
        farthest = distance[np.argmax(distance / (self.neck + added) ** (3 if self.width is None else 2))]
        stations = farthest * np.linspace(-1, 1, 5)
        thickness, width = self.neck + np.interp(abs(stations), distance, added), self.width
        if width is None:
            axial = 4 / (math.pi * thickness**2)
            soft = stiff = 32 / (math.pi * thickness**3)
            twist = soft / 2
        else:
            axial = 1 / (width * thickness)
            soft, stiff = 6 * axial / thickness, 6 * axial / width
            long, short = np.maximum(thickness, width), np.minimum(thickness, width)
            twist = (3 + 1.8 * short / long) / (long * short**2)
        gains = np.zeros((len(stations), 4, 6))
        gains[:, 0, 0], gains[:, 3, 3] = axial, twist
        gains[:, 1, 5], gains[:, 1, 1] = soft, -stations * soft
        gains[:, 2, 4], gains[:, 2, 2] = stiff, stations * stiff
        return Sections(gains, width is None, self.material.allowable)

    def with_neck_scaled(self, factor: float) -> "Notch":
        return replace(self, neck=self.neck * factor)


@dataclass(frozen=True, eq=False)
class MeasuredHinge:
    """A hinge known only by its compliance: the motion of the second body per wrench on it, in SI."""

    compliance: Array
    stress_per_load: tuple[float, ...] = (0.0,) * 6
    """Pa per unit of each wrench component. Left at zero, the hinge's stress is not checked."""
    allowable: float = math.inf
    length: float = 0.0

    def __post_init__(self) -> None:
        matrix = np.asarray(self.compliance, dtype=float)
        if matrix.shape != (6, 6) or not np.isfinite(matrix).all() or (np.diag(matrix) <= 0).any():
            raise ModelError("A measured compliance is 6 rows of 6 finite numbers with a positive diagonal.")
        scaled = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        row, column = np.unravel_index(np.argmax(abs(scaled - scaled.T)), (6, 6))
        if abs(scaled - scaled.T)[row, column] > 0.05:  # Measurements are never quite reciprocal.
            raise ModelError(
                f"A compliance must be symmetric, but row {row + 1}, column {column + 1} is "
                f"{matrix[row, column]:g} and its mirror image is {matrix[column, row]:g}."
            )
        if np.linalg.eigvalsh((scaled + scaled.T) / 2)[0] < 1e-9:
            raise ModelError("The compliance is not positive definite: its coupling terms are too large.")
        if len(self.stress_per_load) != 6 or any(self.stress_per_load) != (0 < self.allowable < math.inf):
            raise ModelError("A stress check needs both six stresses per load and an allowable stress.")
        object.__setattr__(self, "compliance", (matrix + matrix.T) / 2)

    @property
    def sections(self) -> Sections:
        # The signs of the user's figures are unknown, so every combination that adds up is a section.
        fx, fy, fz, mx, my, mz = self.stress_per_load
        gains = [
            [[fx, 0, 0, 0, 0, 0], [0, a * fy, 0, 0, 0, mz], [0, 0, b * fz, 0, my, 0], [0, 0, 0, mx, 0, 0]]
            for a in (-1, 1)
            for b in (-1, 1)
        ]
        return Sections(np.array(gains, dtype=float), False, self.allowable)

    def with_neck_scaled(self, factor: float) -> "MeasuredHinge":
        return replace(self, compliance=self.compliance / factor**3)
