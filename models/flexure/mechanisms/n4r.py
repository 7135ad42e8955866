"""The n-4R pointing mechanism. Ren & Li, Micromachines 13:1014, 2022.

y is up, as in the paper. n branches of four revolute hinges hold the platform, and the first two are driven.
The mechanism has two freedoms, so a tilt (rx, rz) and a shift (x, z) are two names for one motion.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Literal

import numpy as np
from pydantic import Field

from flexhost.models.base import GRAVITY, Array
from flexhost.models.flexure.design import MM, FlexureDesign, Triple, material_key, size, torsion_key
from flexhost.models.flexure.hinges import Notch
from flexhost.models.flexure.network import Network
from flexhost.models.flexure.parts import GROUND, PLATFORM, Actuator, Joint, Parts, Y, Z, bar
from flexhost.models.flexure.profiles import circular
from flexhost.models.flexure.torsion import Torsion
from flexhost.models.paths import BuiltInPath, eased


class N4r(FlexureDesign):
    kind: Literal["n4r"] = "n4r"
    branches: int = Field(4, ge=3, le=600, description="Number of branches n.")
    height_mm: float = size(100.0, "Distance L between the base and the platform.")
    radius_mm: float = size(66.0, "Radius R of the base and platform hinges.")
    elbow_mm: float = size(66.6, "Distance l from the axis to the two middle hinges.")
    elbow_angle_deg: float = Field(60.0, ge=1, le=179, description="Angle φ between the middle hinges' axes.")
    drive_point_mm: Triple = Field((-41.0, -88.0, 59.0), description="Where branch 1 is pushed along +y.")
    notch_radius_mm: float = size(3.75, "Notch radius r.")
    neck_mm: float = size(0.5, "Neck thickness t0.")
    width_mm: float = size(5.0, "Hinge width w.")
    layout_scale: float = Field(1.0, ge=0.01, le=100, description="Scales all but the hinges (s1).")
    overall_scale: float = Field(1.0, ge=0.01, le=100, description="Scales everything (s2).")
    material: str = material_key("spring-steel", "the branches")
    torsion: Torsion = torsion_key("short-notch")
    gravity_m_s2: Triple = Field((0.0, -GRAVITY, 0.0), description="Gravity, in the mechanism's axes.")

    def geometry(self) -> Network:
        material = self.material_named(self.material, "mechanism.material")
        small, large = MM * self.overall_scale, MM * self.overall_scale * self.layout_scale
        width = self.width_mm * small
        profile = circular(self.notch_radius_mm * small)
        hinge = Notch(profile, self.neck_mm * small, material, width, self.torsion, shear_factors=(0.0, 1.0))

        height, radius, elbow = self.height_mm * large, self.radius_mm * large, self.elbow_mm * large
        half = math.radians(self.elbow_angle_deg) / 2
        c, s, rise = math.cos(half), math.sin(half), elbow * math.tan(half)
        joints = [
            Joint("R1", hinge, (GROUND, "lower"), (0, -height, radius), (-c, s, 0), Z),
            Joint("R2", hinge, ("lower", "middle"), (-elbow, rise - height, 0), (s, c, 0), (-c, s, 0)),
            Joint("R3", hinge, ("middle", "upper"), (-elbow, -rise, 0), (-s, c, 0), (-c, -s, 0)),
            Joint("R4", hinge, ("upper", PLATFORM), (0, 0, -radius), (c, s, 0), Z),
        ]
        # The paper gives no masses. Links are taken as straight bars, and the platform as a disc.
        links = [
            bar(start.between[1], start.centre, end.centre, profile.length, material.density)
            for start, end in pairwise(joints)
        ]
        drive = Actuator("drive", "lower", np.multiply(self.drive_point_mm, large), Y)
        ring = Parts(links, joints, [drive]).around("branch", self.branches, Y)
        platform = bar(PLATFORM, -width / 2 * Y, width / 2 * Y, 2 * radius, material.density)
        parts = Parts([platform, *ring.bodies], ring.joints, ring.actuators[:2])
        return Network(parts, ("rx", "rz"), drive="force")

    def input_forms(self) -> dict[tuple[str, ...], Callable[[Array], Array]]:
        mapping = self.build().travel_mapping
        tilt_per_shift = mapping[[3, 5]] @ np.linalg.inv(mapping[[0, 2]])
        return {("azimuth", "pitch"): _pointing, ("x", "z"): lambda shift: shift @ tilt_per_shift.T}

    def paths(self, half_stroke: float) -> dict[str, BuiltInPath]:
        tilt = self.input_forms()["x", "z"]
        return {"spiral": eased(lambda share: tilt(_spiral(share)), 12.0), "cone": eased(_cone, 8.0)}


def _pointing(direction: Array) -> Array:
    """The platform's normal leans by the pitch Ψ from +y, at the azimuth α from +z towards +x."""
    azimuth, pitch = direction.T
    return np.column_stack([pitch * np.cos(azimuth), -pitch * np.sin(azimuth)])


def _spiral(share: Array) -> Array:
    """Eq. 24: x and z, out to 0.5 mm in two and a half turns."""
    radius = 0.5 * MM * share
    return np.column_stack([radius * np.cos(1e4 * np.pi * radius), radius * np.sin(1e4 * np.pi * radius)])


def _cone(share: Array) -> Array:
    """Section 5.2: once round, at a pitch of 0.025°."""
    return _pointing(np.column_stack([2 * np.pi * share, np.full_like(share, math.radians(0.025))]))
