"""The 3R mechanism's dimensions and its built-in trajectories.

The origin is the base centre and z points at the platform. R = Rz(yaw) Ry(pitch) Rx(roll) maps platform
to base. Zero is *home*, the pre-rotated pose; the rods are untwisted at *rest*, yaw = -pre-rotation.
Positive yaw shortens all three cables.
"""

import math
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from flexhost.models.base import GRAVITY, Array, Design
from flexhost.models.paths import BuiltInPath

DEFAULT_BOX = np.radians([[-10.0, -10.0, -10.0], [10.0, 10.0, 20.0]])
"""Lowest and highest roll, pitch and yaw of everyday use. The surrogate is fitted most closely here."""

_MODULI = {"spring-steel": (206e9, 79e9), "nitinol": (70e9, 26.9e9), "nylon": (2.5e9, 0.9e9)}  # E, G in Pa
_ASSUMED_BENDING = 0.01  # N m²; the paper's Table 1 could not carry its own platform
_DOWN = {"upright": (0.0, 0.0, -1.0), "hanging": (0.0, 0.0, 1.0), "sideways": (-1.0, 0.0, 0.0)}


class CableDesign(Design):
    """Two plates joined by three rods through a floating ring, and pulled by three cables."""

    axes: ClassVar[tuple[str, ...]] = ("roll", "pitch", "yaw")
    actuator_count: ClassVar[int] = 3
    inverses: ClassVar[tuple[str, ...]] = ("surrogate", "ball-joint")

    kind: Literal["cable-3r"] = "cable-3r"
    base_radius_mm: float = Field(
        65.0, ge=5, le=1000, description="Radius of the cable holes and rod clamps."
    )
    platform_radius_mm: float = Field(
        65.0, ge=5, le=1000, description="Radius of the cable anchors and rod clamps on the platform."
    )
    half_rod_mm: float = Field(95.0, ge=5, le=2000, description="Free length of a rod from ring to plate.")
    ring_radius_mm: float = Field(0.0, ge=0, le=500, description="Distance of the rods from the ring's axis.")
    pre_rotation_deg: float = Field(60.0, ge=5, le=120, description="Twist of the rods at home.")
    home_offset_deg: float = Field(
        60.0, ge=15, le=150, description="Angle from each anchor to its cable's hole at home, about z."
    )
    ball_joint_radius_mm: float = Field(
        56.0, ge=1, le=2000, description="Distance from each plate to the pivot of the ball-joint model."
    )
    rod_material: Literal["spring-steel", "nitinol", "nylon"] | None = Field(
        None, description="With rod_diameter_mm, gives the rods' stiffness from handbook moduli."
    )
    rod_diameter_mm: float | None = Field(None, ge=0.05, le=50, description="Diameter of a solid round rod.")
    bending_stiffness_n_mm2: float | None = Field(
        None, ge=1, le=1e10, description="EI of one rod, instead of a material. 10000 if neither is given."
    )
    torsion_stiffness_n_mm2: float | None = Field(
        None, ge=1, le=1e10, description="GJ of one rod, instead of a material. EI / 1.3 if neither is given."
    )
    platform_mass_g: float = Field(95.0, ge=1, le=1e5, description="Mass of the platform, at its centre.")
    payload_g: float = Field(0.0, ge=0, le=1e5, description="Further mass on the platform, such as the IMU.")
    payload_offset_mm: tuple[float, float, float] = Field(
        (0.0, 0.0, 0.0), description="The payload's centre of mass, from the platform's centre."
    )
    mounting: Literal["upright", "hanging", "sideways"] = Field(
        "upright", description="Gravity acts along -z (upright), +z (hanging) or -x (sideways)."
    )
    cable_stiffness_n_per_mm: float | None = Field(
        None, ge=0.01, le=1e6, description="Stiffness of a whole cable. Left out, cables do not stretch."
    )
    spool_radius_mm: float = Field(15.0, ge=1, le=200, description="Winch radius, to the cable's centre.")
    cable_min_mm: float = Field(80.0, ge=1, le=5000, description="Shortest cable, from hole to anchor.")
    cable_max_mm: float = Field(150.0, ge=1, le=5000, description="Longest cable, from hole to anchor.")
    min_tension_n: float = Field(0.2, ge=0, le=1e4, description="A pose with less in any cable is refused.")
    max_tension_n: float = Field(10.0, gt=0, le=1e5, description="A pose with more in any cable is refused.")
    max_yaw_deg: float = Field(
        30.0, ge=0, le=90, description="Largest yaw. Beyond about 35, pulling squashes the default mechanism."
    )
    surrogate: Literal["polynomial", "neural"] = Field(
        "polynomial",
        description="What is fitted to the rod model. `flexhost model` gives its held-out error.",
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.rod_material is None) != (self.rod_diameter_mm is None):
            raise ValueError("give rod_material and rod_diameter_mm together")
        if self.rod_material and (self.bending_stiffness_n_mm2 or self.torsion_stiffness_n_mm2):
            raise ValueError("give either rod_material or the rods' stiffnesses, not both")
        if self.cable_min_mm >= self.cable_max_mm:
            raise ValueError("cable_min_mm must be less than cable_max_mm")
        if self.min_tension_n >= self.max_tension_n:
            raise ValueError("min_tension_n must be less than max_tension_n")
        if self.ring_radius_mm >= min(self.base_radius_mm, self.platform_radius_mm):
            raise ValueError("ring_radius_mm must be less than the radius of both plates")
        span = max(self.base_radius_mm, self.platform_radius_mm) - self.ring_radius_mm
        if self.half_rod_mm <= 1.1 * span:
            raise ValueError(f"half_rod_mm must exceed {1.1 * span:.1f} to bend from the ring to the clamps")
        if self.max_yaw_deg >= self.home_offset_deg:
            raise ValueError("max_yaw_deg must be less than home_offset_deg, where the cables stand vertical")
        return self

    @property
    def anchors(self) -> Array:
        """The cables' ends in the platform frame, (3, 3) in m. The paper's A_i."""
        return _triangle(self.platform_radius_mm * 1e-3, 0.0)

    @property
    def holes(self) -> Array:
        """The cables' guide holes in the base frame, (3, 3) in m. The paper's B_i."""
        return _triangle(self.base_radius_mm * 1e-3, math.radians(self.home_offset_deg))

    @property
    def rod_stiffness(self) -> tuple[float, float]:
        """EI and GJ in N m². (The paper's eq. 9 has the radius squared where the fourth power belongs.)"""
        if self.rod_material and self.rod_diameter_mm:
            young, shear = _MODULI[self.rod_material]
            area_moment = math.pi * (self.rod_diameter_mm * 1e-3) ** 4 / 64
            return young * area_moment, shear * 2 * area_moment
        bending = self.bending_stiffness_n_mm2 * 1e-6 if self.bending_stiffness_n_mm2 else _ASSUMED_BENDING
        return bending, self.torsion_stiffness_n_mm2 * 1e-6 if self.torsion_stiffness_n_mm2 else bending / 1.3

    @property
    def gravity(self) -> Array:
        """In the base frame, m/s²."""
        return np.array([GRAVITY * part for part in _DOWN[self.mounting]])

    def paths(self) -> dict[str, BuiltInPath]:
        """The built-in trajectories. The first is the default."""
        return {
            "three-axis": BuiltInPath(18.0, _three_axis),
            "lissajous": BuiltInPath(20.0, _lissajous),
            "tilt-circle": BuiltInPath(20.0, _tilt_circle),
            "cable-lines": BuiltInPath(18.0, self._cable_lines),
        }

    def _cable_lines(self, times: Array) -> Array:
        from flexhost.models.cable.length_path import cable_lines  # needs the rod solver

        return cable_lines(self, _in_turn(times))


def draw_in_box(count: int, rng: np.random.Generator) -> Array:
    """Random angles (count, 3) in the default box."""
    return rng.uniform(DEFAULT_BOX[0], DEFAULT_BOX[1], (count, 3))


def _triangle(radius: float, start: float) -> Array:
    azimuths = start + np.radians([0.0, 120.0, -120.0])
    return np.column_stack([radius * np.cos(azimuths), radius * np.sin(azimuths), np.zeros(3)])


def _fade(times: Array, duration: float, ramp: float) -> Array:
    """Rises from 0 to 1 and returns, with no speed or acceleration at either end."""
    s = np.clip(np.minimum(times, duration - times) / ramp, 0.0, 1.0)
    return np.asarray(s**3 * (10 - 15 * s + 6 * s**2))


def _in_turn(times: Array) -> Array:
    """Three swings between ±1, one after the other, 6 s each."""
    return np.asarray(np.sin(2 * np.pi * np.clip(times[:, None] / 6.0 - np.arange(3), 0.0, 1.0)) ** 3)


def _three_axis(times: Array) -> Array:
    """±10° about each axis in turn: the paper's inverse experiment."""
    return math.radians(10) * _in_turn(times)


def _lissajous(times: Array) -> Array:
    """Four, three and two cycles of roll, pitch and yaw, each from wall to wall of the default box."""
    low, high = DEFAULT_BOX
    waves = np.sin(2 * np.pi * times[:, None] / 20.0 * np.array([4, 3, 2]))
    return np.asarray(_fade(times, 20.0, 2.5)[:, None] * ((high + low) / 2 + (high - low) / 2 * waves))


def _tilt_circle(times: Array) -> Array:
    """The platform's normal goes round a 20° cone, at 12° of yaw to keep the far cable taut."""
    fade = _fade(times, 20.0, 4.0)
    tilt, azimuth = math.radians(20) * fade, 2 * np.pi * times / 12.0
    roll = np.arcsin(np.sin(tilt) * np.sin(azimuth))
    return np.column_stack([roll, np.arctan(np.tan(tilt) * np.cos(azimuth)), math.radians(12) * fade])
