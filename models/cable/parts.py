"""A mechanism as built, part by part, and the tables that the shooting kernels read."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.transform import Rotation

from flexhost.models.base import Array
from flexhost.models.cable.design import CableDesign
from flexhost.models.cable.shooting import ANGLES, BENDING, LENGTH, LOADS, PLATFORM, RING, SIZE


@dataclass(frozen=True)
class Parts:
    """The dimensions that may differ between a drawing and a prototype, in SI. Upper half rods come first."""

    anchors: Array  # (3, 3), platform frame
    holes: Array  # (3, 3), base frame
    rod_lengths: Array  # (6,)
    bending: Array  # (6,) EI
    torsion: Array  # (6,) GJ
    mass: float
    mass_centre: Array  # (3,), platform frame

    @classmethod
    def nominal(cls, design: CableDesign) -> Self:
        bending, torsion = design.rod_stiffness
        grams = design.platform_mass_g + design.payload_g
        return cls(
            anchors=design.anchors,
            holes=design.holes,
            rod_lengths=np.full(6, design.half_rod_mm * 1e-3),
            bending=np.full(6, bending),
            torsion=np.full(6, torsion),
            mass=grams * 1e-3,
            mass_centre=np.array(design.payload_offset_mm) * 1e-3 * design.payload_g / grams,
        )


def units(design: CableDesign) -> tuple[float, float]:
    """The kernels' units of length and force, in m and N."""
    length = design.platform_radius_mm * 1e-3
    return length, design.rod_stiffness[0] / length**2


def tables(design: CableDesign, parts: Parts) -> tuple[Array, Array]:
    """The `rods` and `cables` tables of `shooting`.

    Each half rod leaves the ring along its axis and meets its plate pointing radially outward. At rest the
    ring is unturned and each whole rod lies in a vertical plane.
    """
    length, force = units(design)
    on_platform = np.tile(np.radians([0.0, 120.0, -120.0]), 2)
    on_ring = on_platform - math.radians(design.pre_rotation_deg)
    on_plate = np.concatenate([on_platform[:3], on_ring[3:]])
    flip = np.repeat([0.0, math.pi], 3)
    roots = Rotation.from_euler("ZX", np.column_stack([on_ring, flip]))
    clamps = Rotation.from_euler("ZXY", np.column_stack([on_plate, flip, np.full(6, math.pi / 2)]))
    radii = np.repeat([design.platform_radius_mm, design.base_radius_mm], 3)[:, None] * 1e-3
    rods = np.column_stack(
        [
            roots.apply([design.ring_radius_mm * 1e-3 / length, 0.0, 0.0]),
            roots.as_quat(scalar_first=True),
            clamps.apply([0.0, 0.0, 1.0]) * radii / length,
            clamps.as_quat(scalar_first=True),
            parts.rod_lengths / length,
            parts.bending / (force * length**2),
            parts.torsion / (force * length**2),
        ]
    )
    stretch = 1e-3 / design.cable_stiffness_n_per_mm if design.cable_stiffness_n_per_mm else 0.0
    cables = np.column_stack(
        [parts.anchors / length, parts.holes / length, np.full(3, stretch * force / length)]
    )
    weight = [*parts.mass_centre / length, *parts.mass * design.gravity / force, 0.0]
    return np.ascontiguousarray(rods), np.ascontiguousarray(np.vstack([cables, weight]))


def quarter_circles(design: CableDesign, rods: Array) -> Array:
    """A first guess at rest. Straight rods would make the Jacobian singular."""
    radii = rods[:, LENGTH] * 2 / math.pi
    x = np.zeros(SIZE)
    x[RING + 2], x[PLATFORM + 2] = radii.mean(), 2 * radii.mean()
    x[ANGLES + 2] = -math.radians(design.pre_rotation_deg)
    x[LOADS + 4 :: 6] = rods[:, BENDING] / radii
    return x
