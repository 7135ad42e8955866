"""The plot of a plan against the rig's limits, for `flexhost check --html`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from flexhost.controller.cable.machine import CableMachine
from flexhost.controller.flexure.machine import FlexureMachine
from flexhost.controller.machine import Machine
from flexhost.controller.plan import Plan
from flexhost.controller.preflight import Violation, show
from flexhost.models.base import Array
from flexhost.report.page import COLOURS, Beside, Part, Section, Tiles, Verdict, write_page
from flexhost.report.plots import Line, Marks, Panel, against_time, limit_lines, path
from flexhost.report.series import shown_unit


def write_plan(machine: Machine, plan: Plan, found: Sequence[Violation], file: Path) -> None:
    time, poses = plan.times, plan.target[plan.track]
    instants = [(item.time_s, item.code) for item in found if item.time_s is not None]
    marks = Marks(instants, [(time[0], 0.0), (plan.duration, time[-1])])
    tiles, panels = [("Duration", f"{plan.duration:.4g} s", f"at {plan.rate:g} Hz")], []
    for axis, column, tracked in zip(machine.axes, plan.target.T, poses.T, strict=True):
        factor, unit = shown_unit(axis)
        panels.append(Panel(f"{axis} ({unit})", [Line("Target", time, column * factor, COLOURS[0])]))
        span = f"{show(axis, tracked.min(), 3)} to {show(axis, tracked.max(), 3)}"
        tiles.append((f"Range of {axis}", show(axis, np.ptp(tracked), 3), span))
    if isinstance(machine, CableMachine):
        travel, load, note = _cables(machine, plan)
    else:
        assert isinstance(machine, FlexureMachine)
        travel, load, note = _hinges(machine, plan)
    verdict = Verdict("good", "Within the rig's limits", ["Every sample was checked. Nothing has moved."])
    parts: list[Part] = [
        Verdict("bad", "Refused", [item.message for item in found]) if found else verdict,
        Tiles(tiles),
        Section(
            "Motion",
            [
                Beside({"Pose": against_time(panels, marks), "Path": path(machine.axes, poses, [])}),
                "Poses count from home. The grey stretches are the ramps from and to home.",
            ],
        ),
        Section("Against the limits", [against_time([*travel, load], marks), note]),
    ]
    write_page(file, f"{machine.rig.name}: {plan.name}", parts, "From the model, without any device.", "Plan")


def _cables(machine: CableMachine, plan: Plan) -> tuple[list[Panel], Panel, str]:
    model, design, time = machine.surrogate, machine.design, plan.times
    valid = model.reachable(plan.target)[:, None]
    poses = np.where(valid, plan.target, 0.0)
    lengths, tensions, travel = (
        np.where(valid, values, np.nan)
        for values in (model.lengths(poses), model.tensions(poses), machine.travel(poses))
    )
    return (
        [
            _each("Cable", "Length (mm)", time, lengths * 1e3, design.cable_min_mm, design.cable_max_mm),
            _speed("Cable", machine, plan, travel),
        ],
        _each("Cable", "Tension (N)", time, tensions, design.min_tension_n, design.max_tension_n),
        "The curves break off outside the workspace, where the model does not hold.",
    )


def _hinges(machine: FlexureMachine, plan: Plan) -> tuple[list[Panel], Panel, str]:
    time, half = plan.times, machine.stroke / 2 * 1e6
    travel = machine.travel(plan.target) + machine.home_travel
    share, stress, hinge = machine.stage.stress(np.nan_to_num(travel))
    worst = share.argmax()
    return (
        [
            _each("Actuator", "Travel (µm)", time, travel * 1e6, -half, half),
            _speed("Actuator", machine, plan, travel),
        ],
        Panel("Stress (%)", [Line("Worst hinge", time, share * 100, COLOURS[-1]), *limit_lines(time, 100.0)]),
        "Travel counts from mid-stroke, and stress is a share of the allowable. It peaks at "
        f"{stress[worst] / 1e6:.3g} MPa, in hinge {machine.stage.hinge_names[hinge[worst]]}.",
    )


def _speed(noun: str, machine: Machine, plan: Plan, travel: Array) -> Panel:
    limit = machine.envelope.speed / machine.scale * 1e3
    return _each(
        noun, "Speed (mm/s)", plan.times[1:], np.diff(travel, axis=0) * plan.rate * 1e3, -limit, limit
    )


def _each(noun: str, label: str, time: Array, values: Array, *limits: float) -> Panel:
    lines = [Line(f"{noun} {i + 1}", time, column, COLOURS[i]) for i, column in enumerate(values.T)]
    return Panel(label, [*lines, *limit_lines(time, *limits)])
