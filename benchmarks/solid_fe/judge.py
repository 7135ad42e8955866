"""Judge the flexure model against a 3-D solid finite-element model. Optional, and not part of CI.

    pip install gmsh scikit-fem pypardiso
    python benchmarks/solid_fe/judge.py [hinges] [torsion] [3prs]

Prints Markdown tables. Each case is solved on two meshes; `mesh` is the largest change between them.
"""

import math
import sys
from dataclasses import replace
from typing import get_args

import gmsh
import numpy as np
from solid import Solid, draw, modeller, tetrahedra, thickness_along

from flexhost.models.base import Array
from flexhost.models.flexure import profiles
from flexhost.models.flexure.hinges import Notch
from flexhost.models.flexure.materials import MATERIALS, Material
from flexhost.models.flexure.mechanisms.three_prs import ThreePrs
from flexhost.models.flexure.performance import fidr
from flexhost.models.flexure.torsion import Torsion

MM = 1e-3
FINENESS = (0.6, 0.4)
"""Element size over local thickness, on the coarse and the fine mesh."""
STEEL = MATERIALS["spring-steel"]


def revolute(profile: profiles.Profile, neck: float, width: float) -> Notch:
    return Notch(profile, neck * MM, STEEL, width * MM)


HINGES = {
    "circular r 3.75, t 0.5, w 5": revolute(profiles.circular(3.75 * MM), 0.5, 5),
    "V l 5, ρ 1, t 0.3, w 5": revolute(profiles.v_notch(5 * MM, MM), 0.3, 5),
    "elliptical l 10, depth 2.5, t 0.5, w 5": revolute(profiles.elliptical(10 * MM, 2.5 * MM), 0.5, 5),
    "corner-filleted l 10, ρ 1, t 0.5, w 5": revolute(profiles.corner_filleted(10 * MM, MM), 0.5, 5),
    "leaf l 20, t 0.5, w 5": revolute(profiles.straight(20 * MM), 0.5, 5),
    "round circular r 2.5, t 1": Notch(profiles.circular(2.5 * MM), MM, STEEL),
    "round V l 5, ρ 1, t 0.3": Notch(profiles.v_notch(5 * MM, MM), 0.3 * MM, STEEL),
    "wire l 20, t 1": Notch(profiles.straight(20 * MM), MM, STEEL),
}
TWISTED = {
    **{
        f"circular r 3.75, t 0.5, w {w}": revolute(profiles.circular(3.75 * MM), 0.5, w)
        for w in (1, 2.5, 5, 8, 15)
    },
    "V l 5, ρ 1, t 0.3, w 5": HINGES["V l 5, ρ 1, t 0.3, w 5"],
    **{f"leaf l {n}, t 0.5, w 5": revolute(profiles.straight(n * MM), 0.5, 5) for n in (2.5, 5, 20, 50)},
}


def solve_hinge(hinge: Notch, fineness: float) -> tuple[Array, float]:
    """With rigid end faces: the six compliances at the centre, and the stress per bending moment. SI."""
    thickness, half = thickness_along(hinge), hinge.length / 2 / MM
    with modeller():
        draw(hinge)
        solid = Solid(tetrahedra(lambda x, _y, _z: fineness * thickness(x)), lambda _: hinge.material)
    along = solid.nodes[0]
    motion = solid.solve(abs(along) > half - 1e-6, solid.rigid(np.zeros(3)) * (along > 0)[:, None])
    flat = motion.reshape(-1, 6)
    compliance = np.linalg.inv(flat.T @ (solid.stiffness @ flat))
    where, stress = solid.von_mises(motion @ compliance[:, 5])
    peak = stress[abs(where[0]) < 0.8 * half].max()  # A rigid end face's corners are singular.
    return np.diag(compliance) * np.repeat([MM, 1 / MM], 3), peak / MM**3


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def percent(ours: float, solid: float) -> str:
    return f"{100 * (ours / solid - 1):+.1f} %"


def hinges() -> None:
    header("Hinge, mm", "x", "y", "z", "rx", "ry", "rz (pivot)", "bending stress", "mesh")
    for name, hinge in HINGES.items():
        (coarse, _), (fine, stress) = (solve_hinge(hinge, fineness) for fineness in FINENESS)
        errors = map(percent, np.diag(hinge.compliance), fine)
        nominal = hinge.sections.gains[:, 1, 5].max()
        row(name, *errors, percent(nominal, stress), f"{100 * abs(coarse / fine - 1).max():.1f} %")


def torsion() -> None:
    header("Hinge, mm", "solid, rad/(N m)", *get_args(Torsion), "mesh")
    for name, hinge in TWISTED.items():
        coarse, fine = (solve_hinge(hinge, fineness)[0][3] for fineness in FINENESS)
        errors = (
            percent(replace(hinge, torsion=model).compliance[3, 3], fine) for model in get_args(Torsion)
        )
        row(name, f"{fine:.4g}", *errors, f"{100 * abs(coarse / fine - 1):.1f} %")


def solve_three_prs(design: ThreePrs, fineness: float) -> Array:
    """The whole mechanism, with elastic links and platform: pose (6, 3) per slider travel, at the origin."""
    occ, joints = gmsh.model.occ, design.geometry().parts.joints
    side, half, slope = design.width_mm, design.hinge_length_mm / 2, math.radians(design.limb_angle_deg)
    span = design.link_length_mm + 2 * half
    centres, alongs = np.array([j.centre for j in joints]) / MM, np.array([j.along for j in joints])
    thickness = [thickness_along(joint.hinge) for joint in joints]
    underside = side / 2 * math.cos(slope) + 0.5  # Clear of the hinges, on a lug above each.

    def nearest(point: Array) -> tuple[int, float]:
        """The closest hinge, and how far along it the point lies: infinitely far, if well to one side."""
        squares = ((point - centres) ** 2).sum(axis=1)
        index = int(squares.argmin())
        distance = float((point - centres[index]) @ alongs[index])
        return index, distance if squares[index] - distance**2 < 0.51 * side**2 else math.inf

    def size(*point: float) -> float:
        index, distance = nearest(np.array(point))
        return fineness * (thickness[index](distance) if abs(distance) < half + 1e-6 else side)

    def material_at(point: Array) -> Material:
        index, distance = nearest(point)
        return joints[index if abs(distance) < half else 1].hinge.material

    with modeller():
        pieces = [(3, occ.addCylinder(0, 0, underside, 0, 0, side, design.platform_radius_mm))]
        for number in range(3):
            limb, ball = draw(joints[0].hinge), draw(joints[1].hinge)
            occ.translate(ball, span, 0, 0)
            for start, length in ((half, design.link_length_mm), (span + half, side)):
                limb.append((3, occ.addBox(start, -side / 2, -side / 2, length, side, side)))
            limb += ball
            occ.rotate(limb, 0, 0, 0, 1, 0, 0, math.pi / 2)
            occ.rotate(limb, 0, 0, 0, 0, 1, 0, slope - math.pi)
            occ.translate(limb, *centres[0])
            occ.rotate(limb, 0, 0, 0, 0, 0, 1, 2 * math.pi * number / 3)
            pieces += limb
        occ.fragment(pieces, [])
        solid = Solid(tetrahedra(size), material_at)

    offsets = solid.nodes.T[:, None] - centres[::2]
    feet = (abs((offsets * alongs[::2]).sum(axis=2) + half) < 1e-6) & (
        np.linalg.norm(offsets, axis=2) < 2 * side
    )
    motion = solid.solve(feet.any(axis=1), np.array([0 * feet, 0 * feet, feet], dtype=float))
    top = abs(solid.nodes[2] - underside - side) < 1e-6
    fit = np.linalg.lstsq(solid.rigid(np.zeros(3))[:, top].reshape(-1, 6), motion[:, top].reshape(-1, 3))[0]
    print(f"{3 * solid.nodes.shape[1]} unknowns", file=sys.stderr)
    return fit * np.repeat([1, 1 / MM], 3)[:, None]


def three_prs() -> None:
    header("Limb angle", "H, mm", "RIKM", "BIKM", "FIKM", "mesh")
    for angle in (30, 45, 60):
        coarse, fine = (
            solve_three_prs(ThreePrs(limb_angle_deg=angle), 1.3 * fineness) for fineness in FINENESS
        )
        # H only moves the reported point along z, which changes none of the commanded rows.
        for height in (0, 5):
            design = ThreePrs(limb_angle_deg=angle, platform_height_mm=height)
            stage, paths = design.build(), design.paths(1e-4).values()
            wanted = np.concatenate([path.pose(np.linspace(0, path.duration, 200)) for path in paths])
            indices = (fidr(stage, name, wanted, fine) for name in ("rikm", "bikm", "fikm"))
            change = abs(coarse[4, 0] / fine[4, 0] - 1)
            row(f"{angle}°", height, *(f"{index:.4f}" for index in indices), f"{100 * change:.3f} %")


if __name__ == "__main__":
    studies = {"hinges": hinges, "torsion": torsion, "3prs": three_prs}
    if unknown := set(sys.argv[1:]) - set(studies):
        sys.exit(f"No study is called {unknown.pop()}. Choose from {', '.join(studies)}.")
    for study in sys.argv[1:] or studies:
        studies[study]()
