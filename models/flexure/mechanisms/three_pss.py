"""The generalized 3-PSS translation stage. Ren & Lan, Micromachines 15:354, 2024.

z is up. Three sliders on inclined rails each carry a parallelogram of two links with spherical hinges.
"""

import math
from typing import Literal

import numpy as np
from pydantic import Field

from flexhost.models.base import Array, ModelError
from flexhost.models.flexure.design import MM, FlexureDesign, material_key, size
from flexhost.models.flexure.hinges import Notch
from flexhost.models.flexure.network import Network
from flexhost.models.flexure.parts import ORIGIN, PLATFORM, Actuator, Body, Joint, Parts, X, Y, Z, bar
from flexhost.models.flexure.profiles import circular
from flexhost.models.paths import BuiltInPath, eased

_AMPLITUDE = 100e-6


class ThreePss(FlexureDesign):
    kind: Literal["3pss"] = "3pss"
    rail_angle_deg: float = Field(45.0, ge=0, le=90, description="Slope θ of the rails, from the base.")
    link_length_mm: float = size(65.0, "Link length l, between hinge centres.")
    base_radius_mm: float = size(45.0, "Radius R of the lower hinges.")
    platform_radius_mm: float = size(25.0, "Radius r of the upper hinges.")
    link_offset_mm: float = size(3.5, "Half the distance between the two links of a branch, d.")
    platform_height_mm: float = size(10.5, "Height of the platform's point above the upper hinges' centres.")
    notch_radius_mm: float = size(2.5, "Notch radius r0 of the spherical hinges.")
    neck_mm: float = size(1.0, "Neck diameter t0.")
    material: str = material_key("beryllium-copper", "the links")

    def geometry(self) -> Network:
        inset = self.base_radius_mm - self.platform_radius_mm
        if self.link_length_mm <= max(abs(inset), 2 * self.notch_radius_mm):
            raise ModelError(
                f"mechanism.link_length_mm = {self.link_length_mm:g} is too short: a link must span the "
                f"{abs(inset):g} mm between the radii and hold two notches of {self.notch_radius_mm:g} mm."
            )
        material = self.material_named(self.material, "mechanism.material")
        hinge = Notch(circular(self.notch_radius_mm * MM), self.neck_mm * MM, material)
        slope, rail = math.acos(inset / self.link_length_mm), math.radians(self.rail_angle_deg)

        # Branch 1 lies along +y.
        along = -math.cos(slope) * Y + math.sin(slope) * Z
        top = (self.platform_radius_mm * Y - self.platform_height_mm * Z) * MM
        foot = top - self.link_length_mm * MM * along
        upper, lower = (point + self.link_offset_mm * MM * X for point in (top, foot))
        link = Parts(
            [bar("link", lower, upper, hinge.neck + hinge.length, material.density)],
            [
                Joint("lower", hinge, ("slider", "link"), lower, along),
                Joint("upper", hinge, ("link", PLATFORM), upper, along),
            ],
        )
        direction = -math.cos(rail) * Y + math.sin(rail) * Z
        drive = Actuator("drive", "slider", foot, direction, guided=True, strut=(top, along))
        branch = link.mirrored("side", X) + Parts([Body("slider")], actuators=[drive])

        # The paper gives no mass. The platform is taken as a disc that reaches down to the hinges.
        underside = -self.platform_height_mm * MM * Z
        platform = bar(PLATFORM, underside, ORIGIN, 2 * self.platform_radius_mm * MM, material.density)
        return Network(Parts([platform]) + branch.around("branch", 3), ("x", "y", "z"))

    def paths(self, half_stroke: float) -> dict[str, BuiltInPath]:
        return {"spherical-spiral": eased(_spherical_spiral, 12.0), "circle": eased(_circle, 8.0)}


def _spherical_spiral(share: Array) -> Array:
    """Eq. 26: five turns from pole to pole."""
    polar = np.pi * share
    ring = np.sin(polar)
    return np.asarray(
        _AMPLITUDE * np.column_stack([ring * np.cos(10 * polar), ring * np.sin(10 * polar), np.cos(polar)])
    )


def _circle(share: Array) -> Array:
    """Eq. 27, with a cosine for one of its two sines: as printed it is a line."""
    angle = 2 * np.pi * share
    return np.asarray(_AMPLITUDE * np.column_stack([np.cos(angle), np.sin(angle), np.ones_like(angle)]))
