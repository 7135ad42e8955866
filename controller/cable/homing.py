"""Finds home with an unknown horn offset and yaw zero, from the IMU alone.

The cables' tension is below the servos' own friction, so current cannot tell a taut cable. But with all
cables slack the rods untwist to a known pose, *rest*, and from there the first pull on any cable turns the
platform about a known axis. So: pay out to rest, touch each cable, wind up together, lean each way to
find level, and trim. A calibration knows the IMU's mounting and the pose at rest, so it needs no leaning.

Every move is watched, and the touches are small, so miswiring is found before it can do harm and before
feedback is ever closed.
"""

import logging
import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from flexhost.controller.cable.applied import cable_calibration
from flexhost.controller.cable.directions import miswiring
from flexhost.controller.cable.euler import euler_angles
from flexhost.controller.cable.mounting import nominal_mounting
from flexhost.controller.errors import Fault
from flexhost.controller.loop.records import Phase, Records
from flexhost.controller.machine import Mover
from flexhost.controller.rig.tables import Rig
from flexhost.models.base import GRAVITY, Array, ModelError
from flexhost.models.cable.design import CableDesign
from flexhost.models.cable.identify import Stations, identify
from flexhost.models.cable.surrogate import Surrogate

_STILL = math.radians(0.5)  # less rotation than this...
_STILL_TRAVEL = 4e-3  # ...over this much cable means that all are slack
_TOUCH = math.radians(1.0)  # rotation that shows a cable pulling
_CLEARANCE = 1.5e-3  # m of slack to leave after a touch
_CALM = math.radians(0.1)  # spread of the IMU's samples when the platform is at a standstill
_STRAY = math.radians(10.0)  # unexpected tilt that stops a move
_WRONG_WAY = math.radians(3.0)
_PLAY = 0.1e-3  # m: a shorter move does not cross the gears' backlash
_SURVEY = np.radians([[12, 0, 5], [0, 12, -3], [-12, 0, 5], [0, -12, -3], [0, 0, 12], [0, 0, 0]])
_TRIMMED = math.radians(0.08)
_STALE = math.radians(1.5)  # a tilt at rest this far from the calibrated one
_WINDOW = 0.25  # s of samples in one attitude


class _Standstill(NamedTuple):
    attitude: Rotation
    positions: Array
    winding: Array  # the sign of each winch's last move
    time: float


class Homing:
    """Attitudes here are the platform's in the IMU's world, whose z is up and whose yaw is arbitrary."""

    def __init__(self, mover: Mover, rig: Rig, surrogate: Surrogate) -> None:
        assert isinstance(rig.mechanism, CableDesign)
        self._mover, self._surrogate, self._design = mover, surrogate, rig.mechanism
        self._ids = getattr(rig.actuators, "ids", ()) or (1, 2, 3)
        self._flipped = getattr(rig.actuators, "reversed", ())
        self._scale = 1e3 / rig.mechanism.spool_radius_mm
        self._speed = rig.homing.speed_mm_s / 1e3 * self._scale
        self._mounting = nominal_mounting(rig)
        geometry = cable_calibration(rig).geometry
        self._calibrated = geometry is not None
        if geometry is not None:
            self._mounting = Rotation.from_rotvec(geometry.mounting) * self._mounting
        self._rest_pose = Rotation.from_euler("xyz", surrogate.rest_angles)
        self._up = -rig.mechanism.gravity / GRAVITY
        self._standstills: list[_Standstill] = []
        # However little the IMU has seen, no cable is searched for beyond this.
        self._tightest = mover.command + rig.homing.max_slack_mm / 1e3 * self._scale

    def run(self) -> Array:
        """Ends at home. Returns the IMU's angles there, then the base's attitude."""
        contacts, rest, base = self.touch_cables()
        if self._calibrated:  # the heading drifts, so take it as late as possible
            base = self._base(self._settle()[0], self._rest_pose)
        self._wind_up(contacts, rest)
        askew = Rotation.identity()
        if not self._calibrated:
            self._survey(base)
            base, askew = self._find_level(contacts, base)
        home = self._trim(base * askew)
        return np.concatenate([euler_angles(home * self._mounting), euler_angles(base)])

    def touch_cables(self) -> tuple[Array, Rotation, Rotation]:
        """The direction check. Returns where each cable pulls, and the attitudes of rest and of the base."""
        self._pay_out()
        rest, _ = self._settle()
        self._check_level(rest)
        base = self._base(rest, self._rest_pose)
        self._standstills.clear()
        angles, turns = zip(*(self._touch(cable) for cable in range(3)), strict=True)
        pulls = base.inv().apply(np.array(turns))
        if problem := miswiring(pulls, self._surrogate.pull_axes, self._ids, self._flipped):
            raise _failure(problem)
        return np.array(angles), rest, base

    def _pay_out(self) -> None:
        start, _ = self._settle()
        longest = self._surrogate.rest_lengths.max() - self._design.cable_min_mm / 1e3 + 2 * _STILL_TRAVEL
        # The base's heading is not known yet, and tilt from gravity does not need it.
        allowed_tilt = max(self._tilt(start), _STRAY) + _STRAY
        axis = start.apply([0.0, 0.0, 1.0])

        def at_rest(ticks: Records) -> bool:
            samples = ticks[ticks["sensor_fresh"] == 1]
            if not len(samples):
                return False
            paid = (samples["position"][0, :3] - samples["position"][:, :3]).min(axis=1) / self._scale
            recent = self._attitudes(samples[paid >= paid[-1] - _STILL_TRAVEL])
            tilted = self._design.mounting != "sideways" and self._tilt(recent[-1]) > allowed_tilt
            if tilted or (recent[-1] * start.inv()).as_rotvec() @ axis > _WRONG_WAY + self._tilt(start):
                raise _failure(
                    "Paying out all cables twisted or tilted the platform further. A spool turns the wrong "
                    "way (actuators.reversed), or a cable is caught. flexhost jog --directions tells which."
                )
            return bool(paid[-1] > _STILL_TRAVEL and (recent * recent[-1].inv()).magnitude().max() < _STILL)

        goal = self._mover.command - longest * self._scale
        if not at_rest(self._mover.go_to(goal, self._speed, Phase.HOME, until=at_rest)):
            raise _failure(
                f"The platform was still turning after {longest * 1e3:.0f} mm of each cable was paid out. "
                "Check mechanism.spool_radius_mm, and that the base is fixed."
            )

    def _check_level(self, rest: Rotation) -> None:
        off = _angle_between((rest * self._rest_pose.inv()).inv().apply([0.0, 0.0, 1.0]), self._up)
        if off > 2 * _STRAY:
            raise _failure(
                f"With slack cables the IMU is {math.degrees(off):.0f}° from the attitude expected at rest. "
                "Check sensor.mounting_deg and mechanism.mounting, and that no rod is bent."
            )
        if self._calibrated and off > _STALE:
            self._calibrated = False
            logging.getLogger(__name__).warning(
                f"With slack cables the IMU is {math.degrees(off):.1f}° from where the calibration saw it: "
                "the IMU, a rod, the payload or the base has changed. Finding level afresh. "
                "To be accurate again, run: flexhost calibrate rig"
            )

    def _touch(self, cable: int) -> tuple[float, Array]:
        """The winch angle at which this cable starts to pull, and the rotation that its pull gave."""
        rest, _ = self._settle()
        start = self._mover.command

        def pulling(ticks: Records) -> bool:
            return bool(((self._attitudes(ticks[-1:]) * rest.inv()).magnitude() > _TOUCH).all())

        goal = start.copy()
        goal[cable] = self._tightest[cable]
        self._mover.go_to(goal, self._speed, Phase.HOME, until=pulling)
        pulled, positions = self._settle()
        turn = (pulled * rest.inv()).as_rotvec()
        if np.linalg.norm(turn) < _TOUCH / 2:
            self._mover.go_to(start, self._speed, Phase.HOME)
            searched = (goal - start)[cable] / self._scale
            raise _failure(
                f"Winch {cable + 1} wound in {searched * 1e3:.0f} mm and the IMU saw "
                "no pull. Its cable is off or slacker than homing.max_slack_mm (flexhost jog takes slack "
                "up), its spool turns the wrong way (actuators.reversed), or the IMU is not on the platform."
            )
        wound = np.linalg.norm(turn) / np.linalg.norm(self._surrogate.pull_axes[cable])
        contact = float(positions[cable] - wound * self._scale)
        goal[cable] = contact - _CLEARANCE * self._scale
        self._mover.go_to(goal, self._speed, Phase.HOME)
        return contact, turn

    def _wind_up(self, contacts: Array, rest: Rotation) -> None:
        surrogate = self._surrogate
        goal = contacts + (surrogate.rest_lengths - surrogate.lengths(np.zeros((1, 3)))[0]) * self._scale
        twist = self._rest_pose.magnitude()
        base = rest * self._rest_pose.inv()

        def astray(ticks: Records) -> bool:
            share = np.mean((ticks["position"][-1, :3] - contacts) / (goal - contacts))
            expected = Rotation.from_rotvec(self._rest_pose.as_rotvec() * (1 - np.clip(share, 0, 1)))
            off = ((base * expected).inv() * self._attitudes(ticks[-1:])).magnitude()[0]
            if off > max(_STRAY, twist / 4):
                raise _failure(
                    f"While winding up to home the platform was {math.degrees(off):.0f}° off course. "
                    "Check the cables, the IMU, mechanism.spool_radius_mm and mechanism.pre_rotation_deg."
                )
            return False

        for stop in np.linspace(contacts, goal, 3)[1:]:
            self._mover.go_to(stop, self._speed, Phase.HOME, until=astray)
            self._settle()

    def _survey(self, base: Rotation) -> None:
        """Lean a little each way from roughly level, and come back."""
        surrogate = self._surrogate
        off_level = (base.inv() * self._standstills[-1].attitude).as_rotvec()
        level = self._mover.command + surrogate.jacobian(np.zeros(3)) @ off_level * self._scale
        poses = _SURVEY
        while not surrogate.reachable(1.3 * poses).all() and np.abs(poses).max() > _TOUCH:
            poses = 0.8 * poses
        for lengths in surrogate.lengths(poses):
            wound = surrogate.lengths(np.zeros(3)) - lengths
            self._lean(level + wound * self._scale, 1.5 * self._speed)

    def _lean(self, goal: Array, speed: float) -> Rotation:
        """A move near home with taut cables, to a standstill. The IMU has to see about as much of it."""
        before = self._standstills[-1].attitude
        wound = (goal - self._mover.command) / self._scale
        expected = float(np.linalg.norm(np.linalg.solve(self._surrogate.jacobian(np.zeros(3)), wound)))
        self._mover.go_to(goal, speed, Phase.HOME)
        attitude, _ = self._settle()
        if abs((seen := (before.inv() * attitude).magnitude()) - expected) > _TOUCH + expected / 2:
            raise _failure(
                f"The IMU saw {math.degrees(seen):.1f}° of a {math.degrees(expected):.1f}° lean. "
                "It has frozen, or a cable is broken or caught."
            )
        return attitude

    def _find_level(self, contacts: Array, base: Rotation) -> tuple[Rotation, Rotation]:
        """The base's attitude, and how askew the IMU sits, from every standstill since rest."""
        attitudes, positions, winding, times = zip(*self._standstills, strict=True)
        lengths = self._surrogate.rest_lengths - (np.array(positions) - contacts) / self._scale
        seen = base.inv() * Rotation.concatenate(attitudes)
        stations = Stations(lengths, np.array(winding), seen, np.array(times) - times[-1])
        try:
            found = identify(self._design, stations).values
        except ModelError:  # the IMU's own idea of level will do
            return base, Rotation.identity()
        return base * Rotation.from_rotvec(self._up * found["heading"]), Rotation.from_rotvec(
            found["mounting"]
        )

    def _trim(self, wanted: Rotation) -> Rotation:
        """Newton steps on the IMU, so that spool and rod errors do not shift home."""
        jacobian = self._surrogate.jacobian(np.zeros(3))
        attitude, _ = self._settle()
        for _ in range(6):
            miss = (attitude.inv() * wanted).as_rotvec()
            if not _TRIMMED <= np.linalg.norm(miss) < 2 * _STRAY:
                break
            attitude = self._lean(self._mover.command - jacobian @ miss * self._scale, self._speed / 2)
        if (off := (attitude.inv() * wanted).magnitude()) > _STILL:
            raise _failure(
                f"The platform stays {math.degrees(off):.1f}° from home. Look for a cable that sticks."
            )
        return attitude

    def _settle(self) -> tuple[Rotation, Array]:
        """Wait for a standstill, and return the mean attitude and winch angles."""
        for _ in range(40):
            ticks = self._mover.dwell(_WINDOW, Phase.HOME)
            attitudes = self._attitudes(ticks)
            mean = attitudes.mean()
            if np.sqrt(np.mean((attitudes * mean.inv()).magnitude() ** 2)) < _CALM:
                return self._note(mean, ticks["position"][:, :3].mean(axis=0), ticks["time"][-1])
        raise _failure("The platform did not come to a standstill in 10 s. Keep the rig free of vibration.")

    def _note(self, attitude: Rotation, positions: Array, time: float) -> tuple[Rotation, Array]:
        last = (self._standstills or [_Standstill(attitude, positions, -np.ones(3), time)])[-1]
        moved = (positions - last.positions) / self._scale
        winding = np.where(np.abs(moved) > _PLAY, np.sign(moved), last.winding)
        self._standstills.append(_Standstill(attitude, positions, winding, time))
        return attitude, positions

    def _attitudes(self, ticks: Records) -> Rotation:
        return Rotation.from_euler("xyz", ticks["sensor"][:, :3]) * self._mounting.inv()

    def _tilt(self, attitude: Rotation) -> float:
        return _angle_between(attitude.inv().apply([0.0, 0.0, 1.0]), self._up)

    def _base(self, attitude: Rotation, pose: Rotation) -> Rotation:
        """The base's attitude. Gravity gives its tilt, which is better known than the IMU's mounting."""
        rough = attitude * pose.inv()
        level, _ = Rotation.align_vectors([0.0, 0.0, 1.0], rough.apply(self._up))
        return level * rough


def _angle_between(a: Array, b: Array) -> float:
    return math.atan2(np.linalg.norm(np.cross(a, b)), a @ b)


def _failure(cause: str) -> Fault:
    return Fault("homing-failed", f"Homing failed. {cause}")
