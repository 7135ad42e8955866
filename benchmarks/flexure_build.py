"""Time to build each built-in flexure and a 400-body lattice.

The baseline is one dense solve of the size of the same stiffness matrix, timed in the same run.
"""

import statistics
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pkgutil import resolve_name

import numpy as np

from benchmarks.figures import Figure
from flexhost.models.flexure import profiles
from flexhost.models.flexure.catalogue import DESIGNS
from flexhost.models.flexure.hinges import Notch
from flexhost.models.flexure.materials import MATERIALS
from flexhost.models.flexure.network import Network
from flexhost.models.flexure.parts import GROUND, PLATFORM, Actuator, Body, Joint, Parts, X
from flexhost.models.flexure.stage import Stage

PITCH = 0.01


def lattice(shape: tuple[int, int, int] = (8, 10, 5)) -> Stage:
    """Bodies on a 3-D grid, each joined to all its neighbours: far more coupled than any real mechanism."""
    wire = Notch(profiles.straight(PITCH / 2), 5e-4, MATERIALS["spring-steel"])
    cells = list(product(*map(range, shape)))
    names = {cell: str(cell) for cell in cells} | {cells[-1]: PLATFORM}
    joints = [
        Joint(f"{cell}{axis}", wire, (names.get(below, GROUND), names[cell]), PITCH * (cell - step / 2), step)
        for cell in cells
        for axis, step in enumerate(np.eye(3))
        if (below := tuple(cell - step)) in names or axis == 2
    ]
    drive = Actuator("drive", PLATFORM, PITCH * np.array(cells[-1]), X)
    parts = Parts([Body(name) for name in names.values()], joints, [drive])
    return Stage(Network(parts, ("x",), point=drive.at))


def median_time(call: Callable[[], object], repeats: int) -> float:
    return statistics.median(timeit.repeat(call, number=1, repeat=repeats))


def measure() -> Iterator[Figure]:
    cases = {
        kind: (resolve_name(path)().build, 0.02, 50) for kind, path in DESIGNS.items() if kind != "flexure"
    }
    cases["400-body lattice"] = (lattice, 1.0, 5)
    for name, (build, budget, repeats) in cases.items():
        parts = build().network.parts
        size = 6 * len(parts.bodies)
        matrix = np.random.default_rng(0).normal(size=(size, size))
        baseline = median_time(partial(np.linalg.solve, matrix, np.ones((size, 6))), repeats)
        took = median_time(build, repeats)
        yield Figure(
            f"{name}: {len(parts.bodies)} bodies, {len(parts.joints)} hinges", took, "ms", at_most=budget
        )
        yield Figure(name, took, "ms", "dense solve", baseline)
