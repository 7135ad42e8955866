"""A hinge as the rig file describes it."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np
from pydantic import Field

from flexhost.models.base import Description, ModelError
from flexhost.models.flexure import profiles
from flexhost.models.flexure.design import MM, size
from flexhost.models.flexure.hinges import Hinge, MeasuredHinge, Notch
from flexhost.models.flexure.materials import Material
from flexhost.models.flexure.torsion import Torsion

_Row = tuple[float, float, float, float, float, float]

# Per shape: the profile, its arguments, the other keys that it needs, and those that it may have.
_SHAPES: dict[str, tuple[Callable[..., profiles.Profile] | None, list[str], list[str], list[str]]] = {
    "circular": (profiles.circular, ["radius_mm"], ["neck_mm"], ["width_mm", "torsion"]),
    "v": (profiles.v_notch, ["length_mm", "fillet_mm"], ["neck_mm"], ["width_mm", "torsion", "opening_deg"]),
    "elliptical": (profiles.elliptical, ["length_mm", "depth_mm"], ["neck_mm"], ["width_mm", "torsion"]),
    "corner-filleted": (
        profiles.corner_filleted,
        ["length_mm", "fillet_mm"],
        ["neck_mm"],
        ["width_mm", "torsion"],
    ),
    "leaf": (profiles.straight, ["length_mm"], ["neck_mm", "width_mm"], ["torsion"]),
    "wire": (profiles.straight, ["length_mm"], ["neck_mm"], []),
    "measured": (None, [], ["compliance"], ["stress_per_load"]),
}


class HingeTable(Description):
    shape: Literal["circular", "v", "elliptical", "corner-filleted", "leaf", "wire", "measured"] = Field(
        description="The profile. Each takes only the keys that it needs."
    )
    neck_mm: float | None = size(None, "Least thickness, or diameter.")
    width_mm: float | None = size(None, "Width. Without one, the hinge is round: a spherical hinge.")
    length_mm: float | None = size(None, "Whole length, fillets included.")
    radius_mm: float | None = size(None, "Radius of a circular notch.")
    depth_mm: float | None = size(None, "Depth of an elliptical notch, on each side.")
    fillet_mm: float | None = size(None, "Radius of the corners, or of the root of a V.")
    opening_deg: float | None = Field(None, ge=1, le=179, description="Angle of a V; 90 if left out.")
    material: str | None = Field(None, description="Material, if not the mechanism's.")
    torsion: Torsion | None = Field(None, description="Torsion model, if not the mechanism's.")
    compliance: tuple[_Row, _Row, _Row, _Row, _Row, _Row] | None = Field(
        None, description="A measured 6x6 at the centre, in SI: x along the length, z along the pivot."
    )
    stress_per_load: _Row | None = Field(
        None, description="Of a measured hinge: Pa per N and per N m of each wrench component."
    )

    def hinge(self, material: Material, torsion: Torsion) -> Hinge:
        profile, arguments, needed, optional = _SHAPES[self.shape]
        given = self.model_dump(exclude_none=True, exclude={"shape", "material"})
        if missing := [key for key in arguments + needed if key not in given]:
            raise ModelError(f"The shape {self.shape!r} needs {' and '.join(missing)}.")
        if stray := [key for key in given if key not in arguments + needed + optional]:
            raise ModelError(f"The shape {self.shape!r} takes no {' or '.join(stray)}.")
        if profile is None:
            if self.stress_per_load is None:
                return MeasuredHinge(np.array(self.compliance))
            return MeasuredHinge(np.array(self.compliance), self.stress_per_load, material.allowable)
        sizes = [given[key] * MM for key in arguments]
        if self.opening_deg is not None:
            sizes.append(math.radians(self.opening_deg))
        width = self.width_mm and self.width_mm * MM
        return Notch(profile(*sizes), given["neck_mm"] * MM, material, width, self.torsion or torsion)
