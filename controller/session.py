"""A rig in use: connect, start, home, move, and leave it safe whatever happens."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np

from flexhost.controller.errors import InputError
from flexhost.controller.log.writer import LogWriter, check_log_path, run_header
from flexhost.controller.loop.records import SETPOINT, Mode, Phase, Records
from flexhost.controller.machine import Machine
from flexhost.controller.plan import Plan, advanced, approach, require_safe
from flexhost.controller.precompute import build_program
from flexhost.controller.preflight import describe_pose, link_violations
from flexhost.controller.ramps import cruise
from flexhost.controller.rig.tables import Rig
from flexhost.controller.site import Site
from flexhost.controller.supervisor import Supervisor
from flexhost.models.base import Array

_RETURN_SPEED = 0.2  # of the speed limit


class Session:
    """A context manager. Moves block, and raise `Fault` or `Stopped` once the rig has been stopped."""

    def __init__(self, machine: Machine, site: Site, log: Path) -> None:
        rig = self.rig = machine.rig.on_ports(site.ports) if site.ports else machine.rig
        check_ports(rig)
        if too_fast := link_violations(rig):
            raise InputError(too_fast[0].message)
        check_log_path(log)
        self.machine, self.site, self.log = machine, site, log
        self.supervisor = Supervisor(rig, site)
        self._count, self._rate = rig.mechanism.actuator_count, rig.rate

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.supervisor.close(error)

    def connect(self, reset: bool = False, **changes: Any) -> list[str]:
        """Identify the devices, moving nothing. `changes` replace fields of the loop's `Program`."""
        rig = self.rig
        changes = {
            "actuators": rig.actuators,
            "sensor": rig.sensor,
            "unguarded": self.site.unguarded,
            **changes,
        }
        self.program = replace(build_program(self.machine), **changes)
        return self.supervisor.connect(self.program, reset)

    def start(self) -> dict[str, bool]:
        """Open the log and take control where the actuators stand. Returns the real-time grants."""
        self.header = run_header(self.machine, self.site)
        return self.supervisor.start(LogWriter(self.log, self.header, background=not self.site.stepped))

    @property
    def command(self) -> Array:
        """The last command sent, in the actuators' unit."""
        return np.array(self.supervisor.latest["command"][: self._count])

    def home(self) -> None:
        try:
            reference = self.machine.home(self)
        except BaseException as error:
            self.supervisor.finish(error)
            raise self.supervisor.fault or error from None
        row = self._direct(self.command[None], Phase.HOME)
        row["mode"], row["aim"] = Mode.ZERO, reference
        self.supervisor.play(1, lambda _: row)

    @property
    def pose(self) -> Array:
        """The present target. It means nothing before homing, or after a move in the actuators' unit."""
        return np.array(self.supervisor.latest["target"][: len(self.machine.axes)])

    def follow(self, plan: Plan, keep: bool = True) -> Records:
        """Check `plan` and run it, from home to home. Without `keep`, its ticks go to the log alone."""
        require_safe(self.machine, plan)
        self.enter_pose_control()
        if self.pose.any():
            self.move_to(np.zeros_like(self.pose))
        self.supervisor.event("trajectory", plan.name, duration_s=plan.duration)
        return self._play_poses(plan.target, plan.aim, plan.phases, plan.feedback, keep)

    def move_to(self, pose: Array) -> Records:
        """Go straight to `pose` and hold it."""
        self.require_reachable(pose[None])
        self.enter_pose_control()
        target = approach(self.machine, self.pose, pose)
        self.require_reachable(target)
        aim = advanced(target, self.machine.lead * self._rate)
        return self._play_poses(target, aim, lambda _: Phase.DRIVE, self.rig.feedback)

    def require_reachable(self, poses: Array) -> None:
        """The message names the last of `poses`, which the others lead to."""
        goal = describe_pose(self.machine.axes, poses[-1])
        if not np.isfinite(poses).all():
            raise InputError(f"Cannot go to {goal}: that is not a finite pose.")
        if refusals := self.machine.refusals(poses):
            raise InputError(f"Cannot go to {goal}: {refusals[0].reason}.")

    def enter_pose_control(self) -> None:
        """Home if that has not been done, and come back from any move in the actuators' unit."""
        home = self.supervisor.home
        if home is None:
            self.home()
        elif self.supervisor.latest["mode"] == Mode.DIRECT and (self.command != home).any():
            self.go_to(home, _RETURN_SPEED * self.machine.envelope.speed, Phase.DRIVE)

    def drive(self, commands: Array, phase: Phase, until: Callable[[Records], bool] | None = None) -> Records:
        """Send one row of `commands` a tick. Only the loop's own limits and guards apply."""
        return self.supervisor.play(len(commands), lambda part: self._direct(commands[part], phase), until)

    def go_to(
        self, goal: Array, speed: float, phase: Phase, until: Callable[[Records], bool] | None = None
    ) -> Records:
        speed = min(speed, self.machine.envelope.speed)
        return self.drive(cruise(self.command, goal, speed, self._rate), phase, until)

    def dwell(self, seconds: float, phase: Phase) -> Records:
        return self.drive(np.tile(self.command, (math.ceil(seconds * self._rate), 1)), phase)

    def _play_poses(
        self, target: Array, aim: Array, phases: Callable[[slice], Any], feedback: bool, keep: bool = True
    ) -> Records:
        axes = len(self.machine.axes)

        def rows(part: slice) -> Records:
            block = np.zeros(part.stop - part.start, SETPOINT)
            block["phase"], block["mode"] = phases(part), Mode.FEEDBACK if feedback else Mode.FEEDFORWARD
            block["target"][:, :axes], block["aim"][:, :axes] = target[part], aim[part]
            return block

        return self.supervisor.play(len(target), rows, keep=keep)

    def _direct(self, commands: Array, phase: Phase) -> Records:
        block = np.zeros(len(commands), SETPOINT)
        block["phase"], block["mode"], block["offset"][:, : self._count] = phase, Mode.DIRECT, commands
        return block


def check_ports(rig: Rig) -> None:
    tables = {"actuators": rig.actuators} | ({"sensor": rig.sensor} if rig.sensor else {})
    if unset := [f"{name}.port" for name, table in tables.items() if not (table.ports and all(table.ports))]:
        raise InputError(
            f"Rig {rig.source} does not set {' or '.join(unset)}. To find the ports, run: flexhost scan. "
            "To try the rig without hardware, add --sim."
        )
    needed = rig.actuators.port_count(rig.mechanism.actuator_count)
    if needed != len(rig.actuators.ports):
        raise InputError(
            f"actuators.port must list {needed} ports for this mechanism on {rig.actuators.driver}."
        )
    ports = [port for table in tables.values() for port in table.ports]
    real = [Path(port).resolve() for port in ports]
    if twice := [port for port, path in zip(ports, real, strict=True) if real.count(path) > 1]:
        raise InputError(f"Port {twice[0]} is named twice in rig {rig.source}. Each device needs its own.")
