"""Singularities and workspace (the paper's sections 4.3 and 4.4), traced with the rod model."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from flexhost.models.base import Array, ModelError
from flexhost.models.cable import ball_joint
from flexhost.models.cable.design import CableDesign
from flexhost.models.cable.rod_model import RodModel

_TILTS = np.radians(np.arange(0.0, 71.0, 3.5))


@dataclass(frozen=True)
class Workspace:
    """How far the platform can tilt from level, (yaws, directions) in rad, looking as far as 70°.

    Tilt t in direction d is roll = t cos d, pitch = t sin d. Every limit also ends where the rods buckle.
    """

    yaws: Array
    directions: Array
    level_tensions: Array  # (yaws, 3); NaN where the level pose has no stable equilibrium
    in_range: Array  # by cable length alone
    taut: Array  # until a tension vanishes: the second kind of singularity (eq. 24)
    usable: Array  # within all of the design's limits


def workspace(design: CableDesign, yaws: Array | None = None, directions: int = 36) -> Workspace:
    """By default the yaws run from rest to the design's greatest, about every 15°."""
    if yaws is None:
        count = 1 + math.ceil((design.pre_rotation_deg + design.max_yaw_deg) / 15)
        yaws = np.radians(np.linspace(-design.pre_rotation_deg, design.max_yaw_deg, count))
    azimuths = np.arange(directions) * math.tau / directions
    limits, level = np.zeros((3, len(yaws), directions)), np.full((len(yaws), 3), np.nan)
    model = RodModel(design)
    start = model.unknowns
    for row, yaw in enumerate(yaws):
        model.resume(start)
        try:
            level[row] = model.inverse([0.0, 0.0, yaw], pushing=True).tensions
        except ModelError:
            continue
        upright = model.unknowns
        for column, azimuth in enumerate(azimuths):
            model.resume(upright)
            margins = _margins_outward(model, yaw, azimuth)
            length, taut, *tension = (_first_zero(margin) for margin in margins.T)
            limits[:, row, column] = length, taut, min(length, *tension)
    return Workspace(yaws, azimuths, level, *limits)


def _margins_outward(model: RodModel, yaw: float, azimuth: float) -> Array:
    """At each tilt, the room left in cable length, and in tension to zero, to its least and to its most."""
    design, rows = model.design, []
    for tilt in _TILTS:
        try:
            pose = model.inverse([tilt * math.cos(azimuth), tilt * math.sin(azimuth), yaw], pushing=True)
        except ModelError:
            break
        millimetres, least = pose.lengths * 1e3, pose.tensions.min()
        length = min(millimetres.min() - design.cable_min_mm, design.cable_max_mm - millimetres.max())
        rows.append([length, least, least - design.min_tension_n, design.max_tension_n - pose.tensions.max()])
        if max(length, least) < 0:
            break
    return np.reshape(rows, (-1, 4))


def _first_zero(margin: Array) -> float:
    """The tilt at which `margin` first turns negative, or else the last tilt that was solved."""
    beyond = np.flatnonzero(margin < 0)
    if not beyond.size:
        return float(_TILTS[max(len(margin) - 1, 0)])
    at = beyond[0]
    return float(np.interp(0.0, margin[[at, at - 1]], _TILTS[[at, at - 1]])) if at else 0.0


def preload_lost_yaw(design: CableDesign) -> float:
    """The first kind of singularity (eq. 22): the yaw at which the rods stop pulling the cables taut."""
    return float(RodModel(design).rest().angles[2])


def vertical_cable_yaw(design: CableDesign) -> float:
    """Where the ball-joint Jacobian is singular because the cables have no lever arm. The paper omits it."""

    def determinant(yaw: float) -> float:
        return float(np.linalg.det(ball_joint.jacobian(design, np.array([0.0, 0.0, yaw]))))

    return float(brentq(determinant, 0.0, math.radians(design.home_offset_deg + 10), xtol=1e-10))
