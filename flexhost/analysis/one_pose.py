"""Forward and inverse kinematics of one pose, from values as people type them."""

from collections.abc import Iterator, Sequence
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
from flexhost.models.flexure.network import AXES

_CABLE_MODELS = ("rod", "surrogate", "ball-joint", "network", "swarm")


@dataclass(frozen=True)
class Solution:
    model: str
    pose: dict[str, float]
    actuators: Array  # m: cable lengths, or travel from mid-stroke
    cables: bool = False
    tensions: Array | None = None
    position: Array | None = None  # of the 3R's platform
    warnings: Sequence[str] = ()  # each limit of the rig that the answer breaks

    def document(self) -> dict[str, Any]:
        extra = {"tensions": self.tensions, "position": self.position} if self.cables else {}
        answer = {"model": self.model, "pose": self.pose, "actuators": self.actuators}
        return {**answer, **extra, "warnings": list(self.warnings)}


def forward(rig: Rig, assignments: Sequence[str], model: str | None, progress: Progress) -> Solution:
    design = rig.mechanism
    letter = "l" if isinstance(design, CableDesign) else "s"
    names = [f"{letter}{i + 1}" for i in range(design.actuator_count)]
    given = _parse(assignments, dict.fromkeys(names, "length"))
    values = np.array([given.get(name, 0.0) for name in names])
    if not isinstance(design, CableDesign):
        if model in design.inverses[1:]:
            raise InputError(f"{model} is an inverse model, for ik. fk has only the compliant model, fikm.")
        return _flexure(rig, _chosen(model, design.inverses[:1]), travel=values)
    if missing := [name for name in names if name not in given]:
        raise InputError(f"Give the length of every cable: {', '.join(missing)} missing.")
    return _cable(rig, design, _chosen(model, _CABLE_MODELS), progress, lengths=values)


def inverse(rig: Rig, assignments: Sequence[str], model: str | None, progress: Progress) -> Solution:
    design = rig.mechanism
    forms = {} if isinstance(design, CableDesign) else design.input_forms()
    known = {axis: axis_dimension(axis) for form in (design.axes, *forms) for axis in form}
    given = _parse(assignments, known, () if isinstance(design, CableDesign) else AXES)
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
    tensions: Array | None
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
    pose = dict(zip(design.axes, angles.tolist(), strict=True))
    warnings = list(_cable_warnings(design, pose["yaw"], lengths, tensions))
    return Solution(model, pose, lengths, True, tensions, position, warnings)


def _cable_warnings(design: CableDesign, yaw: float, lengths: Array, tensions: Array | None) -> Iterator[str]:
    for values, unit, low, high in (
        (lengths * 1e3, "mm", "cable_min_mm", "cable_max_mm"),
        (() if tensions is None else tensions, "N", "min_tension_n", "max_tension_n"),
    ):
        least, most = getattr(design, low), getattr(design, high)
        for cable, value in enumerate(values, 1):
            if value < least - 1e-6:
                yield f"cable {cable} is under {low}, {least:g} {unit}"
            elif value > most + 1e-6:
                yield f"cable {cable} is over {high}, {most:g} {unit}"
    if np.degrees(yaw) > design.max_yaw_deg + 1e-6:
        yield f"yaw is above max_yaw_deg, {design.max_yaw_deg:g}°"


def _flexure(rig: Rig, model: str, travel: Any = None, pose: Any = None) -> Solution:
    """The pose has all six axes, so that parasitic motion shows."""
    from flexhost.controller.flexure.machine import FlexureMachine

    machine = FlexureMachine(replace(rig, control=rig.control.model_copy(update={"inverse": model})))
    if travel is None:
        _require_reachable(machine, pose)
        travel = machine.travel(pose) + machine.home_travel
    reached = machine.stage.travel_mapping @ travel + machine.stage.load_offset
    warnings = [
        f"s{index + 1} is beyond the stroke, ±{machine.stroke / 2 * 1e6:g} µm"
        for index in np.flatnonzero(abs(travel) > machine.stroke / 2 * (1 + 1e-9))
    ]
    (used,), _, (hinge,) = machine.stage.stress(travel[None])
    if used > 1:
        warnings.append(f"hinge {machine.stage.hinge_names[hinge]} is at {used:.0%} of its allowable stress")
    return Solution(model, dict(zip(AXES, reached.tolist(), strict=True)), travel, warnings=warnings)


def _require_reachable(machine: Machine, pose: Array) -> None:
    if refusals := machine.refusals(pose[None]):
        raise InputError(f"This pose is out of reach: {refusals[0].reason}.")


def _chosen(model: str | None, known: Sequence[str]) -> str:
    if model is not None and model not in known:
        raise InputError(
            f"--model {model} does not apply here.{suggest(model, known)} Choose from {', '.join(known)}."
        )
    return model or known[0]


def _parse(
    assignments: Sequence[str], dimensions: dict[str, str], following: Sequence[str] = ()
) -> dict[str, float]:
    """`following` are names that exist, although those not in `dimensions` cannot be given."""
    values: dict[str, float] = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        name = name.strip().lower()
        if name in following and name not in dimensions:
            raise InputError(
                f"{name} cannot be commanded: it follows from the other axes, as the parasitic motion in "
                f"`flexhost model` shows. Give some of {', '.join(dimensions)}."
            )
        if not equals or name not in dimensions:
            raise InputError(
                f"{assignment}: write name=value with a unit. The names are {', '.join(dimensions)}."
            )
        if name in values:
            raise InputError(f"{name} is given twice.")
        values[name] = parse_quantity(text, dimensions[name])
    return values
