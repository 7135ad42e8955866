"""The steps that calibrate the cable-driven 3R."""

from collections.abc import Callable

from flexhost.calibration.cable.geometry import fit_geometry
from flexhost.calibration.cable.motions import station_plan, sweep_plan, wander
from flexhost.calibration.cable.timing import fit_timing
from flexhost.calibration.procedure import Fit, Motion, Step, homing_time
from flexhost.calibration.recording import Recording
from flexhost.controller.cable.machine import CableMachine
from flexhost.controller.machine import Machine
from flexhost.controller.plan import Plan, require_safe
from flexhost.controller.preflight import describe_pose
from flexhost.controller.rig.tables import Rig
from flexhost.controller.session import Session
from flexhost.controller.trajectory.core import Trajectory


def steps(rig: Rig) -> list[Step]:
    return [
        _step("geometry", "stop at poses all over the workspace", station_plan, fit_geometry),
        _step("timing", "swing, then shake by half a degree at up to 14 Hz", sweep_plan, fit_timing),
    ]


def _step(
    name: str,
    what: str,
    plan: Callable[[CableMachine], Plan],
    fit: Callable[[CableMachine, Recording], Fit],
) -> Step:
    def motion(machine: Machine) -> Motion:
        planned = plan(_cable(machine))
        require_safe(machine, planned)
        reach = describe_pose(machine.axes, abs(planned.target).max(axis=0), 2)
        return Motion(
            f"{what} (within {reach})", homing_time(machine.rig) + len(planned.target) / planned.rate
        )

    def record(session: Session) -> None:
        session.follow(plan(_cable(session.machine)), keep=False)

    return Step(name, motion, record, lambda machine, recording: fit(_cable(machine), recording))


def _cable(machine: Machine) -> CableMachine:
    assert isinstance(machine, CableMachine)
    return machine


def held_out(machine: Machine) -> Trajectory:
    return wander(_cable(machine))
