"""Small steps of one actuator or one axis. A step that would pass a limit raises `InputError` instead."""

import math

import numpy as np

from flexhost.controller.bringup.directions import Imu
from flexhost.controller.cable.machine import CableMachine
from flexhost.controller.errors import InputError
from flexhost.controller.flexure.machine import FlexureMachine
from flexhost.controller.loop.records import Phase
from flexhost.controller.preflight import describe_pose, show
from flexhost.controller.session import Session
from flexhost.controller.units import axis_dimension
from flexhost.models.base import Array

_CABLE_STEPS = (0.1e-3, 0.5e-3, 2e-3)  # m
_PIEZO_STEPS = (0.001, 0.01, 0.05)  # of the stroke
_SPEED = 0.1  # of the speed limit
_UNHOMED_TURN = math.radians(10.0)  # from where jogging began
_NUDGE = 1e-6  # m or rad


class Jog:
    """`selected` is an actuator's index or an axis's name. After homing, every step is a move to a pose."""

    def __init__(self, session: Session) -> None:
        self._session = session
        machine = self._machine = session.machine
        self._count = machine.rig.mechanism.actuator_count
        self._start = session.command
        self.selected: int | str = 0
        self._size = 1
        self._imu: Imu | None = None
        if isinstance(machine, FlexureMachine):
            self._steps = [share * machine.stroke for share in _PIEZO_STEPS]
        else:
            self._steps = list(_CABLE_STEPS)
            self._imu = Imu(session)
            self._first_attitude = self._imu.settled()

    @property
    def homed(self) -> bool:
        return self._session.supervisor.home is not None

    def select(self, choice: int | str) -> None:
        require_choice(self._machine.axes, self._count, choice)
        self.selected = choice

    def next_axis(self) -> None:
        axes = self._machine.axes
        self.selected = axes[(axes.index(self.selected) + 1) % len(axes) if self.selected in axes else 0]

    def resize(self, change: int) -> None:
        self._size = min(max(self._size + change, 0), len(self._steps) - 1)

    def home(self) -> None:
        self._session.move_to(np.zeros(len(self._machine.axes)))

    def step(self, sign: int) -> None:
        if isinstance(self.selected, str):
            if not self.homed:
                raise InputError("An axis counts from home. Press h to home first.")
            along = np.array(self._machine.axes) == self.selected
            self._session.move_to(self._session.pose + sign * self._axis_step(self.selected) * along)
            return
        travel = sign * self._steps[self._size] * np.eye(self._count)[self.selected]
        if self.homed:
            self._session.move_to(self._pose_after(travel))
        elif isinstance(self._machine, CableMachine):
            self._wind(self._session.command + travel * self._machine.scale)
        else:
            self._push(self._session.command + travel * self._machine.scale)

    def __str__(self) -> str:
        machine, session, tick = self._machine, self._session, self._session.supervisor.latest
        envelope, sensor = machine.envelope, machine.rig.sensor
        if isinstance(self.selected, str):
            parts = [f"{self.selected}, step {show(self.selected, self._axis_step(self.selected))}"]
        else:
            step = envelope.travel(self._steps[self._size] * machine.scale)
            at = (session.command - (self._start if self._imu else 0.0))[self.selected]
            parts = [f"{envelope.noun} {self.selected + 1} at {envelope.travel(round(at, 9))}, step {step}"]
        if self.homed:
            parts.append(f"target {describe_pose(machine.axes, session.pose, 3)}")
        elif sensor is not None:
            parts.append(f"sensor {describe_pose(sensor.axes, tick['sensor'][: len(sensor.axes)])}")
        known = np.flatnonzero(np.isfinite(tick["measured"][: len(machine.axes)]))
        if self.homed and len(known):
            axes = tuple(machine.axes[index] for index in known)
            parts.append(f"measured {describe_pose(axes, tick['measured'][known].round(8), 3)}")
        return " | ".join(parts)

    def _gearing(self, pose: Array) -> Array:
        travel = self._machine.travel(np.vstack([pose, pose + _NUDGE * np.eye(len(pose))]))
        return np.asarray((travel[1:] - travel[0]).T / _NUDGE)

    def _axis_step(self, axis: str) -> float:
        """A round number of µm or degrees, for which no actuator moves further than its own step."""
        axes = self._machine.axes
        unit = 1e-6 if axis_dimension(axis) == "length" else math.radians(1)
        most = self._steps[self._size] / np.abs(self._gearing(np.zeros(len(axes)))[:, axes.index(axis)]).max()
        decade = 10.0 ** math.floor(math.log10(1.001 * most / unit)) * unit
        return max(digit * decade for digit in (1, 2, 5) if digit * decade <= 1.002 * most)

    def _pose_after(self, travel: Array) -> Array:
        pose = self._session.pose
        gearing = self._gearing(pose)
        change = np.linalg.lstsq(gearing, travel, rcond=None)[0]
        if np.abs(gearing @ change - travel).max() > 0.1 * np.abs(travel).max():
            raise InputError("This actuator cannot move alone without straining the others. Jog an axis.")
        return np.asarray(pose + change)

    def _push(self, goal: Array) -> None:
        machine, now = self._machine, self._session.command
        assert isinstance(machine, FlexureMachine)
        low, high = machine.envelope.span
        goal = np.clip(goal, np.minimum(low, now), np.maximum(high, now))
        if np.abs(goal - now).max() < 1e-6 * (high - low):
            raise InputError("The actuator is at the end of its stroke.")
        (before, after), _, hinges = machine.stage.stress(
            (np.array([now, goal]) - (low + high) / 2) / machine.scale
        )
        if after > max(before, 1.0):
            raise InputError(f"That step would overstress hinge {machine.stage.hinge_names[hinges[1]]}.")
        self._session.go_to(goal, _SPEED * machine.envelope.speed, Phase.DRIVE)
        self._session.dwell(0.1, Phase.DRIVE)

    def _wind(self, goal: Array) -> None:
        """Before homing nothing is known of the cables, so the IMU is the limit."""
        session, machine, imu = self._session, self._machine, self._imu
        assert imu is not None
        blind = machine.rig.homing.max_slack_mm
        if np.abs(goal - self._start).max() / machine.scale * 1e3 > blind + 1e-6:
            raise InputError(
                f"Before homing, a winch moves at most homing.max_slack_mm = {blind:g} in one jog. "
                "If its cable is still slack, quit and jog again."
            )
        before, speed = session.command, _SPEED * machine.envelope.speed
        if not imu.watch(goal, speed, self._first_attitude, _UNHOMED_TURN):
            return
        session.go_to(before, speed, Phase.DRIVE)
        imu.settled()
        raise InputError(
            f"The step was taken back: before homing, the platform may turn "
            f"{math.degrees(_UNHOMED_TURN):.0f}° at most. Press h to home."
        )


def require_choice(axes: tuple[str, ...], count: int, choice: int | str) -> None:
    if isinstance(choice, str) and choice not in axes:
        raise InputError(f"This mechanism has no axis {choice}. Its axes are {', '.join(axes)}.")
    if isinstance(choice, int) and not 0 <= choice < count:
        raise InputError(f"There is no actuator {choice + 1}: they are 1 to {count}.")
