"""Time to build each built-in flexure and a 400-body lattice. Exits with 1 if a budget is missed.

    python benchmarks/flexure_build.py

The baseline is one dense solve of the size of the same stiffness matrix, timed in the same run.
"""

import statistics
import sys
import timeit
from collections.abc import Callable
from functools import partial
from itertools import product
from pkgutil import resolve_name

import numpy as np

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


def main() -> int:
    cases = {
        kind: (resolve_name(path)().build, 0.02, 50) for kind, path in DESIGNS.items() if kind != "flexure"
    }
    cases["400-body lattice"] = (lattice, 1.0, 5)
    print(f"{'Model':18}{'Bodies':>8}{'Hinges':>8}{'Build, ms':>11}{'Budget':>8}{'/ dense solve':>15}")
    missed = False
    for name, (build, budget, repeats) in cases.items():
        parts = build().network.parts
        size = 6 * len(parts.bodies)
        matrix = np.random.default_rng(0).normal(size=(size, size))
        baseline = median_time(partial(np.linalg.solve, matrix, np.ones((size, 6))), repeats)
        took = median_time(build, repeats)
        missed |= took > budget
        counts = f"{len(parts.bodies):8}{len(parts.joints):8}"
        print(f"{name:18}{counts}{took * 1e3:11.1f}{budget * 1e3:8.0f}{took / baseline:15.1f}")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
