"""Forward and inverse kinematics of one pose, from values as people type them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flexhost.controller.errors import InputError
from flexhost.controller.machine import Machine, Progress
from flexhost.controller.rig.load import suggest
from flexhost.controller.rig.tables import Rig
from flexhost.controller.units import axis_dimension, parse_quantity
from flexhost.models.base import Array
from flexhost.models.cable.design import CableDesign

_CABLE_MODELS = ("rod", "surrogate", "ball-joint", "network", "swarm")


@dataclass(frozen=True)
class Solution:
    model: str
    pose: dict[str, float]
    actuators: Array  # m: cable lengths, or travel from mid-stroke
    cables: bool = False
    tensions: Array | None = None
    position: Array | None = None  # of the 3R's platform

    def document(self) -> dict[str, Any]:
        extra = {"tensions": self.tensions, "position": self.position} if self.cables else {}
        return {"model": self.model, "pose": self.pose, "actuators": self.actuators, **extra}


def forward(rig: Rig, assignments: Sequence[str], model: str | None, progress: Progress) -> Solution:
    design = rig.mechanism
    letter = "l" if isinstance(design, CableDesign) else "s"
    names = [f"{letter}{i + 1}" for i in range(design.actuator_count)]
    given = _parse(assignments, dict.fromkeys(names, "length"))
    values = np.array([given.get(name, 0.0) for name in names])
    if not isinstance(design, CableDesign):
        return _flexure(rig, _chosen(model, design.inverses[:1]), travel=values)
    if missing := [name for name in names if name not in given]:
        raise InputError(f"Give the length of every cable: {', '.join(missing)} missing.")
    return _cable(rig, design, _chosen(model, _CABLE_MODELS), progress, lengths=values)


def inverse(rig: Rig, assignments: Sequence[str], model: str | None, progress: Progress) -> Solution:
    design = rig.mechanism
    forms = {} if isinstance(design, CableDesign) else design.input_forms()
    given = _parse(
        assignments, {axis: axis_dimension(axis) for form in (design.axes, *forms) for axis in form}
    )
    form = next((form for form in (design.axes, *forms) if set(given) <= set(form)), None)
    if form is None:
        raise InputError(f"Give {' or '.join(', '.join(form) for form in (design.axes, *forms))}, not a mix.")
    pose = np.array([given.get(axis, 0.0) for axis in form])
    if isinstance(design, CableDesign):
        return _cable(rig, design, _chosen(model, _CABLE_MODELS), progress, angles=pose)
    pose = forms[form](pose[None])[0] if form in forms else pose
    return _flexure(rig, _chosen(model or rig.inverse, design.inverses), pose=pose)


def _cable(
    rig: Rig, design: CableDesign, model: str, progress: Progress, lengths: Any = None, angles: Any = None
) -> Solution:
    if model == "surrogate":
        from flexhost.controller.cable.machine import CableMachine

        machine = CableMachine(rig, progress)
        angles = machine.surrogate.angles(lengths) if angles is None else angles
        if not np.isfinite(angles).all():
            raise InputError(
                "No pose keeps all cables taut at these lengths. --model rod allows slack cables."
            )
        _require_reachable(machine, angles)
        lengths, tensions, position = (
            machine.surrogate.lengths(angles),
            machine.surrogate.tensions(angles),
            None,
        )
    else:
        from flexhost.models.cable.solvers import solve_forward, solve_inverse

        state = (
            solve_forward(design, lengths, model) if angles is None else solve_inverse(design, angles, model)
        )
        lengths = state.lengths if lengths is None else lengths
        angles, tensions, position = state.angles, state.tensions, state.position
    return Solution(
        model, dict(zip(design.axes, angles.tolist(), strict=True)), lengths, True, tensions, position
    )


def _flexure(rig: Rig, model: str, travel: Any = None, pose: Any = None) -> Solution:
    """The pose has all six axes, so that parasitic motion shows."""
    from flexhost.controller.flexure.machine import POSE_AXES, FlexureMachine

    machine = FlexureMachine(replace(rig, control=rig.control.model_copy(update={"inverse": model})))
    if travel is None:
        _require_reachable(machine, pose)
        travel = machine.travel(pose) + machine.home_travel
    reached = machine.stage.travel_mapping @ travel + machine.stage.load_offset
    return Solution(model, dict(zip(POSE_AXES, reached.tolist(), strict=True)), travel)


def _require_reachable(machine: Machine, pose: Array) -> None:
    if refusals := machine.refusals(pose[None]):
        raise InputError(f"This pose is out of reach: {refusals[0].reason}.")


def _chosen(model: str | None, known: Sequence[str]) -> str:
    if model is not None and model not in known:
        raise InputError(
            f"--model {model} does not apply here.{suggest(model, known)} Choose from {', '.join(known)}."
        )
    return model or known[0]


def _parse(assignments: Sequence[str], dimensions: dict[str, str]) -> dict[str, float]:
    values: dict[str, float] = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        name = name.strip().lower()
        if not equals or name not in dimensions:
            raise InputError(
                f"{assignment}: write name=value with a unit. The names are {', '.join(dimensions)}."
            )
        if name in values:
            raise InputError(f"{name} is given twice.")
        values[name] = parse_quantity(text, dimensions[name])
    return values
