"""The direction check on its own: small open-loop moves, and a `Fault` that says what to change."""

import json
import math

import numpy as np
from scipy.spatial.transform import Rotation

from flexhost.controller.bringup.wiring import check_wiring
from flexhost.controller.cable.homing import Homing
from flexhost.controller.cable.machine import CableMachine
from flexhost.controller.cable.mounting import nominal_mounting
from flexhost.controller.errors import Fault, InputError
from flexhost.controller.flexure.machine import FlexureMachine
from flexhost.controller.loop.records import Phase, Records
from flexhost.controller.rig.tables import Rig
from flexhost.controller.session import Session
from flexhost.models.base import Array

_SEEN = math.radians(1.0)  # a turn that shows a cable at work
_NEAR = 3e-3  # m: enough for that turn, if the cable is taut
_SETTLING = 0.3  # s


def require_sensor(rig: Rig) -> None:
    if rig.sensor is None:
        raise InputError(
            "The direction check needs a [sensor]: an actuator's own sensor cannot show where it pushes. "
            "Without --directions, move each actuator and watch the mechanism."
        )


def check_directions(session: Session) -> str:
    """What was confirmed. The 3R is left with slack cables, and a flexure at mid-stroke."""
    machine = session.machine
    require_sensor(machine.rig)
    if isinstance(machine, FlexureMachine):
        return check_wiring(machine, session)
    assert isinstance(machine, CableMachine)
    _check_spools(session, machine)
    try:
        Homing(session, machine.rig, machine.surrogate).touch_cables()
    except Fault as fault:
        if fault is session.supervisor.fault:  # it has stopped the rig already
            raise
        raise Fault("miswired", fault.message.removeprefix("Homing failed. ")) from None
    return "Each winch winds in the right way, pulls its own cable, and the IMU sees it so."


class Imu:
    """The platform's attitude in the IMU's world, for moves that are made before homing."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self.attitude = Rotation.identity()  # at the end of the last watched move
        self._unmount = nominal_mounting(session.rig).inv()

    def settled(self) -> Rotation:
        ticks = self._session.dwell(_SETTLING, Phase.HOME)
        return self._attitudes(ticks[len(ticks) // 2 :]).mean()

    def watch(self, goal: Array, speed: float, reference: Rotation, limit: float) -> bool:
        """Go towards `goal`. True if the platform came further than `limit` from `reference`."""
        beyond = False

        def turned(ticks: Records) -> bool:
            nonlocal beyond
            beyond = bool((reference.inv() * self._attitudes(ticks[-1:])).magnitude()[0] > limit)
            return beyond

        self._session.go_to(goal, speed, Phase.HOME, until=turned)
        self.attitude = self.settled()
        return beyond or bool((reference.inv() * self.attitude).magnitude() > limit)

    def _attitudes(self, ticks: Records) -> Rotation:
        return Rotation.from_euler("xyz", ticks["sensor"][:, :3]) * self._unmount


def _check_spools(session: Session, machine: CableMachine) -> None:
    imu = Imu(session)
    if imu.settled().inv().apply([0.0, 0.0, 1.0]) @ machine.up < 0:
        raise Fault(
            "miswired",
            "The IMU is upside down. Add 180° to the roll in sensor.mounting_deg, or set mechanism.mounting.",
        )
    wrong = [_winding_sign(session, machine, imu, winch) < 0 for winch in range(3)]
    if any(wrong):
        given = getattr(machine.rig.actuators, "reversed", ()) or (False,) * 3
        mended = [flag != flip for flag, flip in zip(given, wrong, strict=True)]
        numbers = " and ".join(str(winch + 1) for winch in np.flatnonzero(wrong))
        raise Fault(
            "miswired",
            f"Winch {numbers}: the spool is reversed. Set actuators.reversed = {json.dumps(mended)}.",
        )


def _winding_sign(session: Session, machine: CableMachine, imu: Imu, winch: int) -> int:
    """Which way pulls. A slack cable acts one way only; a taut one twists the rods further as it pulls."""
    homing, start = machine.rig.homing, session.command
    speed = homing.speed_mm_s / 1e3 * machine.scale
    for reach in (_NEAR, homing.max_slack_mm / 1e3):
        twists = {}
        for sign in (1, -1):
            before = imu.settled()
            if imu.watch(start + sign * reach * machine.scale * np.eye(3)[winch], speed, before, _SEEN):
                twists[sign] = (before.inv() * imu.attitude).as_rotvec()[2]
            session.go_to(start, speed, Phase.HOME)
            if twists and reach > _NEAR:
                break
        if twists:
            pull = np.sign(machine.surrogate.pull_axes[:, 2].sum())
            return max(twists, key=lambda sign: pull * twists[sign])
    raise Fault(
        "miswired",
        f"Winch {winch + 1} turned {homing.max_slack_mm:g} mm each way and the IMU saw nothing. Its cable is "
        "off or slacker than that (flexhost jog takes slack up), or the IMU is not on the platform.",
    )
