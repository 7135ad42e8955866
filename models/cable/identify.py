"""Fits a prototype, and the mounting of its IMU, to attitudes measured at a standstill.

A millimetre of error in one half rod tilts the slack mechanism by degrees, and an IMU may be glued on a
couple of degrees askew. Neither pose nor sensor alone says where level is. Together with the way that the
platform answers its cables, they do. Each unknown has a workshop tolerance as its prior, so what the data
cannot tell stays at the drawing's value. The base is taken to be level.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from flexhost.models.base import GRAVITY, Array
from flexhost.models.cable import shooting
from flexhost.models.cable.design import CableDesign
from flexhost.models.cable.parts import Parts, tables, units
from flexhost.models.cable.rod_model import RodModel
from flexhost.models.cable.shooting import ANGLES, SIZE, TENSIONS

# Each unknown's size, and the standard deviation expected of it. Those that change the rod model come first.
PRIORS = {
    "anchors": (9, 0.3e-3),  # m
    "holes": (9, 0.3e-3),  # m
    "rod_lengths": (6, 0.6e-3),  # m
    "rod_stiffness": (6, 0.12),  # logarithm of the ratio to the drawing
    "mass": (1, 0.3),  # likewise
    "spool_radii": (3, 0.007),  # share
    "cable_zeros": (3, 2e-3),  # m
    "backlash": (3, 0.1e-3),  # m of cable between the encoder and the platform, end to end
    "mounting": (3, math.radians(1.3)),  # rotation vector in the platform's frame
    "heading": (1, 0.2),  # rad, of the base in the IMU's world
    "drift": (1, math.radians(1.0) / 60),  # rad/s, of that heading
}
_SPREAD = np.concatenate([np.full(size, spread) for size, spread in PRIORS.values()])
_SPLITS = np.cumsum([size for size, _ in PRIORS.values()])[:-1]
_SHAPING = int(_SPLITS[4])
_NUDGE = 1e-3  # of a standard deviation
_OUTLIER = 5.0  # times the median misfit

Values = dict[str, Array]


@dataclass(frozen=True)
class Stations:
    """Standstills, in the order they were visited. Cables may be slack."""

    lengths: Array  # (N, 3): cable paid out according to the encoders, as well as it is known beforehand
    winding: Array  # (N, 3): 1 where the winch last wound in, -1 where it last paid out
    attitudes: Rotation  # of the platform, by the IMU in its nominal mounting, from the base as first guessed
    times: Array  # s, from the instant that the heading is wanted for


@dataclass(frozen=True)
class Identified:
    """Departures from the drawing and their standard deviations, under the names of `PRIORS`."""

    values: Values
    deviations: Values
    parts: Parts
    poses: Array  # (N, 3): the angles that the IMU measured, freed of its mounting, heading and drift
    misfits: Array  # (N, 3): rotation vectors from those to the model's
    trusted: NDArray[np.bool_]  # (N,): false for an outlier
    taut: NDArray[np.bool_]  # (N, 3)


def identify(
    design: CableDesign,
    stations: Stations,
    least_noise: float = math.radians(0.04),
    iterations: int = 7,
    held: Mapping[str, NDArray[np.bool_]] | None = None,
) -> Identified:
    """The most probable prototype, by Gauss-Newton. Raises `ModelError` if the rod model cannot follow.

    The noise is estimated from the misfit. A prototype that the model describes badly is thus fitted
    loosely, and the answer falls back to the drawing instead of bending to explain it. Stations that miss
    by far more than the rest lose their weight. Unknowns marked in `held` stay nominal.
    """
    problem = _Problem(design, stations)
    free = np.concatenate(
        [~(held or {}).get(name, np.zeros(size, bool)) for name, (size, _) in PRIORS.items()]
    )
    unknowns, noise = np.zeros(len(_SPREAD)), math.radians(0.4)
    misfits, covariance = problem.solve(unknowns), np.eye(len(unknowns))
    for iteration in range(iterations):
        if iteration % 3 == 2 or not iteration:
            slopes = problem.slopes(unknowns) * free
        # Where the model is itself unsure, as with slack cables, a large miss is news and not an outlier.
        unsure = np.sqrt((slopes @ covariance * slopes).reshape(len(misfits), -1).sum(axis=1))
        sizes = np.linalg.norm(misfits, axis=1)
        allowed = _OUTLIER * np.hypot(max(float(np.median(sizes)), least_noise), unsure / 2)
        weights = 1 / (1 + (sizes / allowed) ** 4)
        rows, misfit = np.repeat(weights, 3), misfits.ravel()
        covariance = np.linalg.inv(slopes.T * rows @ slopes / noise**2 + np.eye(len(unknowns)))
        unknowns -= covariance @ (slopes.T * rows @ misfit / noise**2 + unknowns)
        misfits = problem.solve(unknowns)
        spent = len(unknowns) - np.trace(covariance)  # degrees of freedom that the fit has used
        noise = max(least_noise, math.sqrt(rows @ misfits.ravel() ** 2 / max(rows.sum() - spent, 1.0)))
    values = _named(unknowns)
    return Identified(
        values=values,
        deviations=_named(np.sqrt(np.diag(covariance))),
        parts=_parts(design, values),
        poses=problem.measured(values).as_euler("xyz"),
        misfits=misfits,
        trusted=weights > 0.5,
        taut=problem.solutions[:, TENSIONS : TENSIONS + 3] > shooting.TOLERANCE,
    )


class _Problem:
    """Unknowns are in standard deviations. Each station's solution is kept, to start the next solve from."""

    def __init__(self, design: CableDesign, stations: Stations) -> None:
        self._design, self._stations = design, stations
        self._model = RodModel(design)
        self.solutions = np.empty((len(stations.lengths), SIZE))
        for solution, lengths in zip(self.solutions, stations.lengths, strict=True):
            self._model.forward(lengths)
            solution[:] = self._model.unknowns

    def solve(self, unknowns: Array) -> Array:
        """The misfits (N, 3)."""
        model, values = self._model, _named(unknowns)
        model.rods, model.cables = tables(self._design, _parts(self._design, values))
        for solution, lengths in zip(self.solutions, self._lengths(values), strict=True):
            model.resume(solution)
            model.forward(lengths)
            solution[:] = model.unknowns
        return self._misfits(self.solutions[:, ANGLES:TENSIONS], values)

    def slopes(self, unknowns: Array) -> Array:
        """Of the misfits, at the unknowns last solved for. Differentiating the equilibrium needs no solve."""
        here = _named(unknowns)
        nudged = [_named(unknowns + nudge) for nudge in _NUDGE * np.eye(len(unknowns))]
        shapes = [tables(self._design, _parts(self._design, values)) for values in (here, *nudged[:_SHAPING])]
        by_shape, by_length = map(np.array, zip(*(_yielding(x, shapes) for x in self.solutions), strict=True))
        angles, lengths, metre = (
            self.solutions[:, ANGLES:TENSIONS],
            self._lengths(here),
            units(self._design)[0],
        )
        columns = []
        for index, values in enumerate(nudged):
            if index < _SHAPING:
                turn = by_shape[:, :, index]
            else:
                turn = np.einsum("nij,nj->ni", by_length, (self._lengths(values) - lengths) / metre)
            columns.append(self._misfits(angles + turn, values).ravel())
        return np.asarray((np.array(columns) - self._misfits(angles, here).ravel()).T / _NUDGE)

    def measured(self, values: Values) -> Rotation:
        heading = values["heading"] + values["drift"] * self._stations.times
        base = Rotation.from_rotvec(np.outer(heading, -self._design.gravity / GRAVITY))
        return base.inv() * self._stations.attitudes * Rotation.from_rotvec(-values["mounting"])

    def _misfits(self, angles: Array, values: Values) -> Array:
        return np.asarray((Rotation.from_euler("xyz", angles) * self.measured(values).inv()).as_rotvec())

    def _lengths(self, values: Values) -> Array:
        stations = self._stations
        lengths = stations.lengths + (stations.lengths - stations.lengths.mean()) * values["spool_radii"]
        return np.asarray(lengths + values["cable_zeros"] + stations.winding * values["backlash"] / 2)


def _yielding(x: Array, shapes: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """How the angles of the solution `x` change from the first shape to each other, and with each length."""
    state, tips = np.zeros((3, 3)), np.zeros((7, 7))
    state[shooting.MODE] = x[TENSIONS : TENSIONS + 3] > shooting.TOLERANCE
    residuals, matrix = np.empty((len(shapes), SIZE)), np.empty((SIZE + 1, SIZE))
    for (rods, cables), residual in zip(shapes[::-1], residuals[::-1], strict=True):
        shooting.shoot(x, rods, tips, 0, 6)
        shooting.assemble(x, tips, rods, cables, state, residual)
    shooting.linearise(x, tips, *shapes[0], state, matrix)
    yielding = -np.linalg.solve(matrix[:SIZE], np.eye(SIZE)[:, ANGLES:TENSIONS]).T
    by_length = yielding[:, TENSIONS : TENSIONS + 3] * state[shooting.MODE]
    return yielding @ (residuals[1:] - residuals[0]).T, by_length


def _named(unknowns: Array) -> Values:
    return dict(zip(PRIORS, np.split(unknowns * _SPREAD, _SPLITS), strict=True))


def _parts(design: CableDesign, values: Values) -> Parts:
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
