"""The figures of Pan et al. 2023 beside ours, for the default design."""

import math
from functools import partial

import numpy as np

from flexhost.models.base import GRAVITY, Array
from flexhost.models.cable import ball_joint
from flexhost.models.cable.design import CableDesign, draw_in_box
from flexhost.models.cable.mobility import mobility
from flexhost.models.cable.rod_model import RodModel
from flexhost.models.cable.surrogate_kernel import evaluate_many
from flexhost.models.cable.swarm import minimise
from flexhost.models.cable.workspace import preload_lost_yaw, vertical_cable_yaw
from flexhost.models.published import Comparison

_SQUASHED = "Short cables squash the mechanism at yaws above 30°."


def comparisons() -> list[Comparison]:
    design = CableDesign()
    study = mobility(design, (0.065, 0.185), count=500)
    radii, moderate = study.radii * 1e3, study.angles[:, 2] <= math.radians(design.max_yaw_deg)
    vertical = vertical_cable_yaw(design)
    table_1 = RodModel(CableDesign(half_rod_mm=120)).rest().position[2]
    # Euler's load for three straight half rods, each clamped at one end and free to sway.
    bearable = 3 * math.pi**2 * (0.5e6 * math.pi * 0.003**4 / 4) / (2 * 0.12) ** 2 / GRAVITY

    def row(
        where: str, quantity: str, unit: str, values: tuple[float, float], reason: str = ""
    ) -> Comparison:
        published, ours = map(float, values)
        return Comparison(f"Pan 2023, {where}", quantity, unit, published, ours, None, 0.03, reason)

    return [
        row(
            "sec. 3.5",
            "Rotation radius, mean, yaw ≤ 30° (rod length fitted to it)",
            "mm",
            (56, radii[moderate].mean()),
        ),
        row("sec. 3.5", "Rotation radius, least, yaw ≤ 30°", "mm", (54, radii[moderate].min())),
        row("sec. 3.5", "Rotation radius, greatest, yaw ≤ 30°", "mm", (57, radii[moderate].max())),
        row("sec. 3.5", "Rotation radius, mean, cables 65-185 mm", "mm", (56, radii.mean()), _SQUASHED),
        row("sec. 3.5", "Rotation radius, least, cables 65-185 mm", "mm", (54, radii.min()), _SQUASHED),
        row(
            "sec. 3.5",
            "Rotation centre's mean offset, cables 65-185 mm",
            "mm",
            (2.7, study.offsets.mean() * 1e3),
            f"{_SQUASHED} Below that the offset is {study.offsets[moderate].mean() * 1e3:.1f} mm.",
        ),
        row(
            "eq. 22", "Yaw at which the preload is lost", "deg", (-60, math.degrees(preload_lost_yaw(design)))
        ),
        row(
            "sec. 4.3",
            "Singular yaws between -60° and +90°",
            "count",
            (1, 1 + (vertical < math.pi / 2)),
            f"The paper omits yaw {math.degrees(vertical):+.0f}°, where the cables stand vertical.",
        ),
        row(
            "table 1",
            "Half the height on 240 mm rods",
            "mm",
            (56, table_1 / 2 * 1e3),
            "The table's rods are too long for the paper's radius. The default has 95 mm in each half.",
        ),
        row(
            "table 1",
            "Platform mass that rods of 0.5 MPa can carry (Euler estimate)",
            "g",
            (95, bearable * 1e3),
            "The table's modulus is far too low. The default takes EI = 10000 N mm².",
        ),
        row(
            "eq. 12-15",
            "Swarm runs that converge (all, implied), without velocity",
            "%",
            (100, swarm_success(design, False)),
        ),
        row(
            "eq. 12-15",
            "Swarm runs that converge (all, implied), as printed",
            "%",
            (100, swarm_success(design, True)),
            "The printed velocity is undamped, so the swarm never settles.",
        ),
    ]


def swarm_success(design: CableDesign, as_printed: bool, runs: int = 20) -> float:
    """The percentage of seeded runs that solve the ball-joint forward kinematics to 0.01°."""
    rng, packed, successes = np.random.default_rng(0), ball_joint.packed(design), 0
    for angles in draw_in_box(runs, rng):
        misfit = partial(_misfit, packed, ball_joint.inverse(design, angles))
        found = minimise(misfit, np.zeros(3), np.full(3, math.pi / 4), rng, as_printed=as_printed)
        successes += bool(np.linalg.norm(found - angles) < math.radians(0.01))
    return 100 * successes / runs


def _misfit(packed: Array, lengths: Array, angles: Array) -> Array:
    return np.asarray(np.linalg.norm(evaluate_many(packed, angles)[0] - lengths, axis=1))
