"""The 3-PRS tip, tilt and piston stage with V notches. Wei, Bi, Yao & Chen, IEEE Access 11, 2023.

z is up. Three vertical sliders each carry a revolute hinge, a link and a spherical hinge. The paper
leaves out the link length, the fillet and the platform's height, so those defaults are assumptions.
"""

import math
from typing import Literal

import numpy as np
from pydantic import Field

from flexhost.models.base import Array
from flexhost.models.flexure.design import MM, FlexureDesign, material_key, size, torsion_key
from flexhost.models.flexure.hinges import Notch
from flexhost.models.flexure.network import Network
from flexhost.models.flexure.parts import PLATFORM, Actuator, Body, Joint, Parts, X, Y, Z, bar
from flexhost.models.flexure.profiles import v_notch
from flexhost.models.flexure.torsion import Torsion
from flexhost.models.paths import BuiltInPath, eased


class ThreePrs(FlexureDesign):
    kind: Literal["3prs"] = "3prs"
    limb_angle_deg: float = Field(45.0, ge=5, le=90, description="Slope θ of the limbs, from the base.")
    platform_radius_mm: float = size(20.0, "Radius Ro of the spherical hinges' end faces.")
    platform_height_mm: float = Field(
        0.0, ge=0, le=1e4, description="Height H of the platform's point above those faces (assumed)."
    )
    link_length_mm: float = size(20.0, "Rigid length between the two hinges of a limb (assumed).")
    hinge_length_mm: float = size(5.0, "Hinge length l.")
    neck_mm: float = size(0.3, "Neck thickness or diameter t.")
    width_mm: float = size(5.0, "Width b of the revolute hinges.")
    fillet_mm: float = size(1.0, "Radius at the root of each V (assumed).")
    revolute_material: str = material_key("spring-steel-210", "the revolute hinges")
    spherical_material: str = material_key("aluminium", "the spherical hinges")
    torsion: Torsion = torsion_key("restrained-warping")

    def geometry(self) -> Network:
        steel = self.material_named(self.revolute_material, "mechanism.revolute_material")
        alloy = self.material_named(self.spherical_material, "mechanism.spherical_material")
        profile = v_notch(self.hinge_length_mm * MM, self.fillet_mm * MM)
        neck, width, slope = self.neck_mm * MM, self.width_mm * MM, math.radians(self.limb_angle_deg)

        # Limb 1 lies along +x.
        along = -math.cos(slope) * X + math.sin(slope) * Z
        face = (self.platform_radius_mm * X - self.platform_height_mm * Z) * MM
        upper = face - profile.length / 2 * along
        lower = upper - (self.link_length_mm * MM + profile.length) * along
        limb = Parts(
            [Body("slider"), bar("link", lower, upper, width, alloy.density)],
            [
                Joint(
                    "R", Notch(profile, neck, steel, width, self.torsion), ("slider", "link"), lower, along, Y
                ),
                Joint("S", Notch(profile, neck, alloy), ("link", PLATFORM), upper, along),
            ],
            [Actuator("drive", "slider", lower, Z, guided=True, strut=(upper, along))],
        )
        # The paper gives no mass. The platform is taken as a disc as thick as the hinges are wide.
        platform = bar(PLATFORM, face[2] * Z, (face[2] + width) * Z, 2 * face[0], alloy.density)
        return Network(Parts([platform]) + limb.around("limb", 3), ("z", "rx", "ry"))

    def paths(self, half_stroke: float) -> dict[str, BuiltInPath]:
        return {"trefoil": eased(_trefoil, 10.0), "helix": eased(_helix, 10.0)}


def _trefoil(share: Array) -> Array:
    """Eq. 31 as printed, which repeats after π. It is scaled to the ±0.1° of eq. 3: 1° overstresses."""
    t = 2 * np.pi * share
    return np.asarray(
        math.radians(0.1) * np.column_stack([0 * t, np.sin(3 * t) * np.cos(t), np.cos(3 * t) * np.sin(t)])
    )


def _helix(share: Array) -> Array:
    """Eq. 32 in degrees and millimetres, over two turns."""
    t = 4 * np.pi * share
    tilt = np.radians(t / 240)
    return np.column_stack([(t / (2 * np.pi) - 1) * 1e-3 * MM, tilt * np.sin(t), tilt * np.cos(t)])
