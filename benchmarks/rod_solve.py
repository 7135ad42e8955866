"""Speed of the 3R models: warm rod solves against plain Newton, the surrogate kernel and the plant."""

import time
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.figures import Figure
from flexhost.hil.plants.cable import CablePlant
from flexhost.models.base import Array
from flexhost.models.cable import shooting
from flexhost.models.cable.design import CableDesign
from flexhost.models.cable.parts import units
from flexhost.models.cable.rod_model import RodModel
from flexhost.models.cable.shooting import ANGLES, PROBE, SIZE, TENSIONS, TOLERANCE, assemble, shoot
from flexhost.models.cable.surrogate_kernel import evaluate
from flexhost.models.cable.training import KINDS, fit_surrogate
from flexhost.models.jit import kernel

RATE = 200  # Hz
CALLS = 100_000


@kernel
def full_jacobian(x: Array, tips: Array, rods: Array, cables: Array, state: Array, rows: Array) -> None:
    """Forward differences that treat the equations as a black box. The last row holds their value at `x`."""
    for column in range(SIZE):
        x[column] += PROBE
        shoot(x, rods, tips, 0, 6)
        assemble(x, tips, rods, cables, state, rows[column])
        x[column] -= PROBE
        for row in range(SIZE):
            rows[column, row] = (rows[column, row] - rows[SIZE, row]) / PROBE


@kernel
def evaluate_all(packed: Array, angles: Array, lengths: Array, jacobian: Array) -> None:
    for row in range(len(angles)):
        evaluate(packed, angles[row], lengths, jacobian)


def plain_newton(design: CableDesign, lengths: Array) -> Array:
    """The baseline: the same compiled equations, warm start and tolerance, and LAPACK for the step."""
    model = RodModel(design)
    x, tips, rows = model.unknowns, np.zeros((7, 7)), np.zeros((SIZE + 1, SIZE))
    state, angles = np.full((3, 3), shooting.TAUT), []
    for goal in lengths / units(design)[0]:
        state[shooting.GOAL] = goal
        while True:
            shoot(x, model.rods, tips, 0, 6)
            assemble(x, tips, model.rods, model.cables, state, rows[SIZE])
            if not np.linalg.norm(rows[SIZE]) >= TOLERANCE:
                break
            full_jacobian(x, tips, model.rods, model.cables, state, rows)
            x -= np.linalg.solve(rows[:SIZE].T, rows[SIZE])
        angles.append(x[ANGLES:TENSIONS].copy())
    return np.array(angles)


def warm_solves(design: CableDesign, lengths: Array) -> Array:
    """The public call, with its input and stability checks."""
    model = RodModel(design)
    return np.array([model.forward(triple).angles for triple in lengths])


class Replay:
    """Winches that wind exactly to `lengths`, one row a tick."""

    def __init__(self, design: CableDesign, lengths: Array) -> None:
        self._turns = (lengths[0] - lengths) / (design.spool_radius_mm * 1e-3)
        self.spool_angles, self.load = np.zeros(3), np.zeros(3)

    def advance(self, now: float) -> None:
        self.spool_angles = self._turns[round(now * RATE)]

    def faults(self) -> dict[str, Callable[..., None]]:
        return {}


def cpu_seconds(job: Callable[..., object], *arguments: object) -> float:
    started = time.process_time()
    job(*arguments)
    return time.process_time() - started


def measure() -> Iterator[Figure]:
    design = CableDesign()
    path = design.paths()["lissajous"]
    poses = path.pose(np.arange(0, path.duration, 1 / RATE))
    model = RodModel(design)
    lengths = np.array([model.inverse(pose).lengths for pose in poses])
    difference = np.abs(plain_newton(design, lengths[:600]) - warm_solves(design, lengths[:600])).max()
    rounds = [[cpu_seconds(job, design, lengths) for job in (plain_newton, warm_solves)] for _ in range(3)]
    plain, warm = np.median(rounds, axis=0) / len(lengths)
    plant = CablePlant(design, Replay(design, lengths), np.random.default_rng(0), ideal=False, start="home")
    yield Figure("Plain Newton", plain, "ms", "RodModel.forward", warm, at_least=8)
    yield Figure("Largest difference between the two", difference, "rad")
    share = cpu_seconds(plant.advance, path.duration - 1 / RATE) / path.duration
    yield Figure("The simulated mechanism's share of real time", share, "%")
    for kind in KINDS:
        started = time.process_time()
        surrogate = fit_surrogate(design, kind)
        yield Figure(f"Surrogate, {kind}: fit", time.process_time() - started, "s")
        arguments = surrogate.packed, np.resize(poses, (CALLS, 3)), np.empty(3), np.empty((3, 3))
        call = min(cpu_seconds(evaluate_all, *arguments) for _ in range(3)) / CALLS
        yield Figure(f"Surrogate, {kind}: call with Jacobian", call, "µs", at_most=2e-6)
        for name, label in {
            "wide_rms": "domain RMS",
            "wide_max": "domain worst",
            "box_max": "box worst",
        }.items():
            yield Figure(f"Surrogate, {kind}: {label}", np.degrees(getattr(surrogate.held_out, name)), "°")
