"""The 2PRS-2PSS micromanipulator. Ren & Jiang, Micromachines 15:526, 2024.

z is up. Branches 1 to 4 lie along +y, +x, -y and -x; 1 and 3 are PSS, 2 and 4 PRS. Each stands on a
compliant guide. The four actuators give only three motions: the two PRS links form a four-bar with the
platform, which cannot shift along x without turning about y. So ry follows x.
"""

import math
from typing import Literal

import numpy as np

from flexhost.models.base import Array, ModelError
from flexhost.models.flexure.design import MM, FlexureDesign, material_key, size, torsion_key
from flexhost.models.flexure.hinges import Notch
from flexhost.models.flexure.network import Network
from flexhost.models.flexure.parts import GROUND, PLATFORM, Actuator, Joint, Parts, X, Y, Z, bar, rotation
from flexhost.models.flexure.profiles import circular
from flexhost.models.flexure.torsion import Torsion
from flexhost.models.paths import BuiltInPath, eased


class TwoPrsTwoPss(FlexureDesign):
    kind: Literal["2prs-2pss"] = "2prs-2pss"
    base_radius_mm: float = size(40.0, "Radius Ra of the lower hinges.")
    platform_radius_mm: float = size(25.0, "Radius Rb of the upper hinges.")
    link_length_mm: float = size(52.5, "Rigid length l between the two hinges of a link.")
    notch_radius_mm: float = size(3.75, "Notch radius r of the links' hinges.")
    spherical_neck_mm: float = size(1.0, "Neck diameter tS of the spherical hinges.")
    revolute_neck_mm: float = size(0.5, "Neck thickness tR of the links' revolute hinges.")
    revolute_width_mm: float = size(5.0, "Width w of the links' revolute hinges.")
    guide_length_mm: float = size(20.0, "Length a of a guide's moving block.")
    guide_arm_mm: float = size(10.0, "Rigid length b of a guide's arms.")
    guide_gap_mm: float = size(1.0, "Gap c between a guide's upper and lower arms.")
    guide_notch_radius_mm: float = size(3.75, "Notch radius rP of the guides' hinges.")
    guide_neck_mm: float = size(0.5, "Neck thickness tP of the guides' hinges.")
    guide_width_mm: float = size(8.0, "Width wP of the guides' hinges.")
    revolute_material: str = material_key("spring-steel", "the revolute hinges and the guides")
    spherical_material: str = material_key("beryllium-copper", "the spherical hinges")
    torsion: Torsion = torsion_key("short-notch")

    def geometry(self) -> Network:
        notch, inset = self.notch_radius_mm * MM, (self.base_radius_mm - self.platform_radius_mm) * MM
        span = self.link_length_mm * MM + 2 * notch
        if span <= abs(inset):
            raise ModelError(
                f"mechanism.link_length_mm = {self.link_length_mm:g} is too short: with its hinges, a link "
                f"must span the {abs(inset) / MM:g} mm between base_radius_mm and platform_radius_mm."
            )
        copper = self.material_named(self.spherical_material, "mechanism.spherical_material")
        spherical = Notch(circular(notch), self.spherical_neck_mm * MM, copper)
        revolute = self._revolute(self.notch_radius_mm, self.revolute_neck_mm, self.revolute_width_mm)

        # Every branch is drawn along +x, and then turned into place.
        lean = math.asin(inset / span)
        along = -math.sin(lean) * X + math.cos(lean) * Z
        upper = self.platform_radius_mm * MM * X
        lower = upper - span * along
        guide = self._guide(seat=lower - notch * along)
        link = bar("link", lower, upper, 2 * notch, copper.density)

        # The paper gives no masses. Links are taken as bars, and the platform as a disc on the hinges.
        parts = Parts([bar(PLATFORM, 0 * Z, 2 * notch * Z, 2 * upper[0], copper.density)])
        for number, foot in enumerate([spherical, revolute] * 2, 1):
            joints = [
                Joint("lower", foot, ("guide", "link"), lower, along, Y),
                Joint("upper", spherical, ("link", PLATFORM), upper, along),
            ]
            turn = rotation(Z, (2 - number) * math.pi / 2)
            parts += (guide + Parts([link], joints)).moved(turn, prefix=f"branch{number}.")
        return Network(parts, ("x", "z", "rx"), drive="force")

    def _guide(self, seat: Array) -> Parts:
        """A block on four arms, two on each side, that moves along z."""
        hinge = self._revolute(self.guide_notch_radius_mm, self.guide_neck_mm, self.guide_width_mm)
        depth, width, density = hinge.length + hinge.neck, self.guide_width_mm * MM, hinge.material.density
        inner = seat + (self.guide_length_mm * MM + hinge.length) / 2 * Y - depth / 2 * Z
        outer = inner + (self.guide_arm_mm * MM + hinge.length) * Y
        arm = Parts(
            [bar("arm", inner, outer, width, density)],
            [
                Joint("inner", hinge, ("guide", "arm"), inner, Y, X),
                Joint("outer", hinge, ("arm", GROUND), outer, Y, X),
            ],
        )
        middle = seat - (depth + self.guide_gap_mm * MM / 2) * Z
        half = self.guide_length_mm * MM / 2 * Y
        block = bar("guide", middle - half, middle + half, math.sqrt(8 * depth * width / math.pi), density)
        arms = arm.mirrored("level", Z, middle).mirrored("side", Y)
        return arms + Parts([block], actuators=[Actuator("drive", "guide", seat, Z)])

    def _revolute(self, radius_mm: float, neck_mm: float, width_mm: float) -> Notch:
        steel = self.material_named(self.revolute_material, "mechanism.revolute_material")
        return Notch(circular(radius_mm * MM), neck_mm * MM, steel, width_mm * MM, self.torsion, (0.0, 1.0))

    def paths(self, half_stroke: float) -> dict[str, BuiltInPath]:
        return {"spiral": eased(_spiral, 10.0)}


def _spiral(share: Array) -> Array:
    """Eqs. 28 and 29, with both parameters rising together."""
    radius, t = 50e-6 * share, 2 * np.pi * share
    turn = 1e4 * np.pi * radius
    return np.column_stack(
        [radius * np.cos(turn), radius * np.sin(turn), 2e-4 * np.exp(t / 3) * np.sin(3 * t)]
    )
