"""Fits a prototype, and the mounting of its IMU, to attitudes measured at a standstill.

A millimetre of error in one half rod tilts the slack mechanism by degrees, and an IMU may be glued on a
couple of degrees askew. Neither pose nor sensor alone says where level is. Together with the way that the
platform answers its cables, they do. Each unknown has a workshop tolerance as its prior, so what the data
cannot tell stays at the drawing's value. The base is taken to be level.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from flexhost.models.base import GRAVITY, Array
from flexhost.models.cable.design import CableDesign
from flexhost.models.cable.parts import Parts, tables
from flexhost.models.cable.rod_model import RodModel

# Each unknown's size, and the standard deviation expected of it.
PRIORS = {
    "anchors": (9, 0.3e-3),  # m
    "holes": (9, 0.3e-3),  # m
    "rod_lengths": (6, 0.6e-3),  # m
    "rod_stiffness": (6, 0.12),  # logarithm of the ratio to the drawing
    "mass": (1, 0.3),  # likewise
    "spool_radii": (3, 0.007),  # share
    "cable_zeros": (3, 2e-3),  # m
    "backlash": (1, 0.1e-3),  # m of cable, end to end
    "mounting": (3, math.radians(1.3)),  # rotation vector in the platform's frame
    "heading": (1, 0.2),  # rad, of the base in the IMU's world
}
_SPREAD = np.concatenate([np.full(size, spread) for size, spread in PRIORS.values()])
_SPLITS = np.cumsum([size for size, _ in PRIORS.values()])[:-1]
_LEAST_NOISE = math.radians(0.04)
_NUDGE = 1e-3  # of a standard deviation


@dataclass(frozen=True)
class Stations:
    """Standstills, in the order they were visited. Cables may be slack."""

    lengths: Array  # (N, 3): cable paid out according to the encoders, as well as it is known beforehand
    winding: Array  # (N, 3): 1 where the winch last wound in, -1 where it last paid out
    attitudes: Rotation  # of the platform, by the IMU in its nominal mounting, from the base as first guessed


@dataclass(frozen=True)
class Identified:
    """Departures from the drawing and their standard deviations, under the names of `PRIORS`."""

    values: dict[str, Array]
    deviations: dict[str, Array]
    parts: Parts
    residual: float  # rad, RMS for each axis


def identify(design: CableDesign, stations: Stations) -> Identified:
    """The most probable prototype, by Gauss-Newton. Raises `ModelError` if the rod model cannot follow.

    The noise is estimated from the misfit. A prototype that the model describes badly is thus fitted
    loosely, and the answer falls back to the drawing instead of bending to explain it.
    """
    problem = _Problem(design, stations)
    unknowns, noise = np.zeros(len(_SPREAD)), 10 * _LEAST_NOISE
    misfit = problem.misfit(unknowns)
    for iteration in range(7):
        if iteration in (0, 2):
            slopes = problem.slopes(unknowns)
        covariance = np.linalg.inv(slopes.T @ slopes / noise**2 + np.eye(len(unknowns)))
        unknowns -= covariance @ (slopes.T @ misfit / noise**2 + unknowns)
        misfit = problem.misfit(unknowns)
        spent = len(unknowns) - np.trace(covariance)  # degrees of freedom that the fit has used
        noise = max(_LEAST_NOISE, math.sqrt(misfit @ misfit / max(len(misfit) - spent, 1.0)))
    values = _named(unknowns)
    residual = float(np.sqrt(np.mean(misfit**2)))
    return Identified(values, _named(np.sqrt(np.diag(covariance))), _parts(design, values), residual)


class _Problem:
    """Unknowns are in standard deviations. Each station's solution is kept, to start the next solve from."""

    def __init__(self, design: CableDesign, stations: Stations) -> None:
        self._design, self._stations = design, stations
        self._model = RodModel(design)
        self._solutions = []
        for lengths in stations.lengths:
            self._model.forward(lengths)
            self._solutions.append(self._model.unknowns)

    def misfit(self, unknowns: Array, keep: bool = True) -> Array:
        design, stations, model, values = self._design, self._stations, self._model, _named(unknowns)
        model.rods, model.cables = tables(design, _parts(design, values))
        lengths = stations.lengths + (stations.lengths - stations.lengths.mean()) * values["spool_radii"]
        lengths += values["cable_zeros"] + stations.winding * values["backlash"] / 2
        angles = np.empty_like(lengths)
        for index, solution in enumerate(self._solutions):
            model.resume(solution)
            angles[index] = model.forward(lengths[index]).angles
            if keep:
                self._solutions[index] = model.unknowns
        heading = Rotation.from_rotvec(-design.gravity / GRAVITY * values["heading"])
        predicted = heading * Rotation.from_euler("xyz", angles) * Rotation.from_rotvec(values["mounting"])
        return np.asarray((predicted * stations.attitudes.inv()).as_rotvec().ravel())

    def slopes(self, unknowns: Array) -> Array:
        here = self.misfit(unknowns)
        nudged = [self.misfit(unknowns + nudge, keep=False) for nudge in _NUDGE * np.eye(len(unknowns))]
        return np.asarray((np.array(nudged) - here).T / _NUDGE)


def _named(unknowns: Array) -> dict[str, Array]:
    return dict(zip(PRIORS, np.split(unknowns * _SPREAD, _SPLITS), strict=True))


def _parts(design: CableDesign, values: dict[str, Array]) -> Parts:
    drawn, stiffness = Parts.nominal(design), np.exp(values["rod_stiffness"])
    return replace(
        drawn,
        anchors=drawn.anchors + values["anchors"].reshape(3, 3),
        holes=drawn.holes + values["holes"].reshape(3, 3),
        rod_lengths=drawn.rod_lengths + values["rod_lengths"],
        bending=drawn.bending * stiffness,
        torsion=drawn.torsion * stiffness,
        mass=drawn.mass * math.exp(values["mass"][0]),
    )
