"""What `flexhost model` reports for a flexure: plain data, ready for JSON, in SI."""

import math
from itertools import combinations
from typing import Any

import numpy as np

from flexhost.models.base import Array
from flexhost.models.flexure.design import FlexureDesign
from flexhost.models.flexure.network import AXES
from flexhost.models.flexure.performance import fidr, input_coupling, motion_per_command, natural_modes
from flexhost.models.flexure.stage import Stage
from flexhost.models.flexure.workspace import Workspace


def describe(design: FlexureDesign, stroke: float) -> dict[str, Any]:
    """The whole study of a design, on actuators with `stroke` metres from end to end."""
    stage = design.build()
    space = Workspace(stage, stroke / 2)
    study = summarise(design, stage, stroke)
    study["workspace"]["volume"] = space.volume()
    study["workspace"]["sections"] = {
        f"{stage.axes[i]} {stage.axes[j]}": space.section(i, j).tolist()
        for i, j in combinations(range(len(stage.axes)), 2)
    }
    return study


def summarise(design: FlexureDesign, stage: Stage, stroke: float) -> dict[str, Any]:
    """All of the study that is quick enough to repeat at each point of a sweep."""
    space = Workspace(stage, stroke / 2)
    poses = {
        name: path.pose(np.linspace(0, path.duration, 1001))
        for name, path in design.paths(stroke / 2).items()
    }
    matrices = {
        "compliance": stage.compliance,
        "mapping": stage.mapping,
        "held_compliance": stage.held_compliance,
        "free_compliance": stage.free_compliance,
        "travel_mapping": stage.travel_mapping,
        "force_mapping": stage.force_mapping,
        "input_stiffness": stage.input_stiffness,
        "input_coupling": input_coupling(stage),
        "motion_per_command": motion_per_command(stage),
    }
    return {
        "kind": design.kind,
        "axes": list(stage.axes),
        "actuators": list(stage.actuator_names),
        "drive": stage.network.drive,
        "stroke_m": stroke,
        "radius_m": stage.radius,
        "unchecked_hinges": [
            joint.name for joint in stage.network.parts.joints if math.isinf(joint.hinge.sections.allowable)
        ],
        **{name: None if matrix is None else matrix.tolist() for name, matrix in matrices.items()},
        "inverses": {name: stage.inverse(name).tolist() for name in design.inverses},
        "load": {
            "offset": stage.load_offset.tolist(),
            "compensation_m": space.home_travel.tolist(),
            "holds_home": space.holds_home,
            **_demands(space, np.zeros((1, len(stage.axes)))),
        },
        "workspace": {
            "axes": {
                axis: {"min": low.value, "max": high.value, "min_limit": low.limit, "max_limit": high.limit}
                for axis, (low, high) in space.ranges().items()
            }
        },
        "modes": {name: _modes(stage, held=name == "held") for name in ("held", "free")},
        "trajectories": {
            name: _demands(space, wanted)
            | {"fidr": {each: fidr(stage, each, wanted) for each in design.inverses}}
            for name, wanted in poses.items()
        },
    }


def _demands(space: Workspace, poses: Array) -> dict[str, Any]:
    stage = space.stage
    travel = space.home_travel + poses @ stage.inverse().T
    forces = stage.load_forces + travel @ stage.input_stiffness.T
    used, stress, hinge = stage.stress(travel)
    worst = used.argmax()
    return {
        "travel_m": {"min": float(travel.min()), "max": float(travel.max())},
        "force_n": {"min": float(forces.min()), "max": float(forces.max())},
        "stress_pa": float(stress[worst]),
        "stress_fraction": float(used[worst]),
        "hinge": stage.hinge_names[hinge[worst]],
    }


def _modes(stage: Stage, held: bool) -> list[dict[str, Any]]:
    """`mostly` is the platform's largest motion, or null for a mode of the links that leaves it still."""
    modes = natural_modes(stage, held=held)
    sizes = abs(modes.shapes.T) * stage.pose_scale
    return [
        {
            "frequency_hz": float(frequency),
            "shape": shape.tolist(),
            "mostly": AXES[size.argmax()] if size.max() > 1e-3 * sizes.max() else None,
        }
        for frequency, shape, size in zip(modes.frequencies, modes.shapes.T, sizes, strict=True)
    ]
