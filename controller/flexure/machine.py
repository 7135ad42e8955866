"""A flexure stage on piezo actuators, as the controller sees it."""

import math

import numpy as np

from flexhost.controller.bringup.wiring import check_wiring
from flexhost.controller.errors import InputError
from flexhost.controller.flexure.calibration import FlexureCalibration
from flexhost.controller.flexure.law import FlexureLaw
from flexhost.controller.flexure.stacks import PRIMING, Stacks
from flexhost.controller.loop.program import Envelope, Scale
from flexhost.controller.loop.records import MAX_ACTUATORS, MAX_AXES, Phase
from flexhost.controller.machine import InputForm, Mover, Refusal
from flexhost.controller.rig.tables import Rig
from flexhost.drivers.piezo.settings import PiezoSettings
from flexhost.models.base import Array
from flexhost.models.flexure.design import FlexureDesign
from flexhost.models.paths import BuiltInPath

POSE_AXES = ("x", "y", "z", "rx", "ry", "rz")

_SPEED = 10.0  # strokes a second
_HOMING_SPEED = 0.1  # of the speed limit
_PRIMING_SPEED = 0.2  # of the speed limit
_SWING = 0.95  # of the way from home to the nearer end of the range
_STRESS_MARGIN = 1.15  # a stack in volts can go this much further than its nominal travel
_FOLLOWING_ERROR = 0.03  # of the stroke
_JUMP = 0.05  # of the stroke, beyond what the speed limit explains
_SERVO_LAG = 5e-3  # s: an amplifier's own position loop of about 30 Hz
_SETTLING = 0.5  # s
_HOME_SAMPLES = 5
_IN_STEP = 0.01  # from a whole ratio between the rates of the loop and the sensor


class FlexureMachine:
    def __init__(self, rig: Rig) -> None:
        assert isinstance(rig.mechanism, FlexureDesign) and isinstance(rig.actuators, PiezoSettings)
        self.rig = rig
        self.design, piezos, sensor = rig.mechanism, rig.actuators, rig.sensor
        count = self.design.actuator_count
        if count > MAX_ACTUATORS:
            raise InputError(
                f"The mechanism has {count} actuators, and the loop drives up to {MAX_ACTUATORS}."
            )
        self.stage = self.design.build()
        self.axes: tuple[str, ...] = self.design.axes
        rows = [POSE_AXES.index(axis) for axis in self.axes]
        known = (rig.calibration and rig.calibration.flexure) or FlexureCalibration()
        self.mapping, self.inverse = self.stage.travel_mapping, self.stage.inverse(rig.inverse)
        self._model_inverse = self.inverse
        if known.mapping is not None:
            self._take_mapping(known.mapping)
        self.forward = self.mapping[rows]
        # Home is where the loaded platform has the unloaded one's pose, which compensates the load.
        self.home_travel = -self.stage.inverse() @ self.stage.load_offset[rows]
        self.stroke = piezos.stroke_um / 1e6
        low, high = piezos.span
        self.scale = (high - low) / self.stroke
        self.home_command = (low + high) / 2 + self.home_travel * self.scale
        self.stacks = None
        if known.stacks and not piezos.closed_loop:
            self.stacks = Stacks(known.stacks, self.home_travel / self.stroke)
        self._measure_travel = piezos.follows
        wire = piezos.command_time(count)
        self.lag = 0.5 / rig.rate + wire + (_SERVO_LAG if piezos.closed_loop else 0.0)
        self.lead = self.lag if rig.control.lead_ms is None else rig.control.lead_ms / 1e3
        self.feedback_delay = self.lag + 1.5 / rig.rate
        self.measured_by: str | None = (
            "the actuators' sensors, through the model" if self._measure_travel else None
        )
        if sensor is not None:
            self.feedback_delay += sensor.delay_ms / 1e3 + 0.5 / sensor.rate_hz
            self.measured_by = f"{sensor.driver} sensor"
        self.envelope = self._envelope(piezos)
        self.correction_bound = self.envelope.disagreement / np.abs(self.inverse).max(axis=0)

    @property
    def lag_is_hidden(self) -> bool:
        """A stack in volts jumps and rings once a tick, and a sensor in step sees one instant of that."""
        if self.rig.sensor is None or self.rig.actuators.unit != "V":
            return False
        ratio = self.rig.rate / self.rig.sensor.rate_hz
        return abs(math.remainder(max(ratio, 1 / ratio), 1)) < _IN_STEP

    def paths(self) -> dict[str, BuiltInPath]:
        return self.design.paths(self.stroke / 2)

    def input_forms(self) -> dict[tuple[str, ...], InputForm]:
        return {axes: InputForm(to_pose) for axes, to_pose in self.design.input_forms().items()}

    def travel(self, poses: Array) -> Array:
        return poses @ self.inverse.T

    def refusals(self, poses: Array) -> list[Refusal]:
        refusals = self._stroke_refusals(self.travel(poses))
        # A measured mapping includes the actuators' own gain, so the hinges' bending follows from the pose.
        utilisation, stress, hinge = self.stage.stress(poses @ self._model_inverse.T + self.home_travel)
        if (utilisation > 1).any():
            first = int((utilisation > 1).argmax())
            worst = np.where(hinge == hinge[first], utilisation, 0).argmax()
            allowable = stress[worst] / utilisation[worst]
            reason = (
                f"hinge {self.stage.hinge_names[hinge[first]]} is overstressed: it reaches "
                f"{stress[worst] / 1e6:.0f} MPa and may take {allowable / 1e6:.0f} MPa"
            )
            refusals.append(Refusal("stress", first, reason))
        return refusals

    def law(self) -> FlexureLaw:
        sensor, columns = self.rig.sensor, None
        if sensor is not None:
            columns = [sensor.axes.index(axis) if axis in sensor.axes else -1 for axis in self.axes]
        law = FlexureLaw(
            self.forward, self.inverse, self.scale, self.lag, columns, self._measure_travel, self.rig.rate
        )
        if self.stacks is not None:
            law.compensate(self.stacks.packed, self.envelope.span)
        return law

    def swing(self, pattern: Array) -> float:
        """The largest factor on `pattern` (N, actuators; at most 1) that is a safe command about home."""
        room = _SWING * (self.stroke / 2 - np.abs(self.home_travel).max())
        for travel in max(room, 0.0) * 0.95 ** np.arange(120):
            if (
                travel
                and self.stage.stress(self.home_travel + _STRESS_MARGIN * travel * pattern)[0].max() <= 1
            ):
                return float(travel * self.scale)
        raise InputError("The load leaves the mechanism no stroke or no stress margin to move in.")

    def prime(self, mover: Mover) -> None:
        """Swing all stacks together about home, by less and less."""
        turns = np.outer(PRIMING, np.ones_like(self.home_command))
        for turn in [*self.swing(turns) * turns, 0.0]:
            mover.go_to(self.home_command + turn, _PRIMING_SPEED * self.envelope.speed, Phase.HOME)

    def home(self, mover: Mover) -> Array:
        if refusals := self.refusals(np.zeros((1, len(self.axes)))):
            raise InputError(f"Cannot home: at home, {refusals[0].reason}. Check the mechanism's load.")
        if self.rig.feedback and self.rig.sensor is not None:
            check_wiring(self, mover)
        mover.go_to(self.home_command, _HOMING_SPEED * self.envelope.speed, Phase.HOME)
        if self.stacks is not None:
            self.prime(mover)
        ticks = mover.dwell(_SETTLING, Phase.HOME)
        samples = ticks["sensor"][ticks["sensor_fresh"] == 1]
        # Only the last few, because a piezo creeps.
        return np.asarray(
            samples[-_HOME_SAMPLES:].mean(axis=0) if len(samples) else ticks["sensor"][-1, :MAX_AXES]
        )

    def _take_mapping(self, mapping: tuple[tuple[float, ...], ...]) -> None:
        stage = self.stage
        if any(len(row) != len(self.inverse) for row in mapping):
            raise InputError(f"The calibration's mapping needs {len(self.inverse)} numbers in each row.")
        self.mapping = np.array(mapping)
        # Correcting the model's inverse, rather than inverting afresh, keeps its use of spare actuators.
        model, scale = stage.inverse(), stage.pose_scale[stage.rows]
        mismatch = self.mapping[stage.rows] @ model
        gains = np.linalg.svd(scale[:, None] * mismatch / scale, compute_uv=False)
        if gains[0] > 3 or gains[-1] < 1 / 3 or np.linalg.eigvals(mismatch).real.min() <= 0:
            raise InputError(
                "The measured mapping is nothing like the model's. Check the sensor's columns and units, "
                "the channel order and actuators.stroke_um, then calibrate again."
            )
        if self.rig.control.inverse is None:
            self.inverse = model @ np.linalg.inv(mismatch)

    def _stroke_refusals(self, travel: Array) -> list[Refusal]:
        if self.stacks is None:
            needed, origin = np.abs(travel + self.home_travel), "mid-stroke"
            room = np.broadcast_to(self.stroke / 2, needed.shape)
        else:
            needed, origin = np.abs(travel), "home"
            room = self.stroke * self.stacks.room(travel / self.stroke, 1 / self.rig.rate)
        lacking = needed - room * (1 + 1e-9)
        if not (beyond := (lacking > 0).any(axis=1)).any():
            return []
        first = int(beyond.argmax())
        actuator = lacking[first].argmax()
        worst = np.nanargmax(lacking[:, actuator]), actuator
        reason = (
            f"actuator {actuator + 1} runs out of stroke: it needs up to {needed[worst] * 1e6:.1f} µm "
            f"from {origin} and has {round(room[worst] * 1e6, 1):g} µm"
        )
        return [Refusal("stroke", first, reason)]

    def _short_of_overstress(self, move: Array) -> Array:
        """As much of `move` from home as the hinges allow.

        Stress is convex in travel, so the straight way there from any safe command is safe too.
        """
        shares = np.linspace(0.0, 1.0, 101)
        travel = self.home_travel + _STRESS_MARGIN * np.outer(shares, move / self.scale)
        return np.asarray(shares[self.stage.stress(travel)[0] <= 1].max(initial=0.0) * move)

    def _envelope(self, piezos: PiezoSettings) -> Envelope:
        rig, limits, scale = self.rig, self.rig.limits, self.scale
        speed = limits.speed_mm_s / 1e3 if limits.speed_mm_s else _SPEED * self.stroke
        speed = min(speed, piezos.max_speed / scale)
        following = (
            limits.following_error_mm / 1e3 if limits.following_error_mm else _FOLLOWING_ERROR * self.stroke
        )
        sample_period = max(1 / rig.rate, 1 / rig.sensor.rate_hz if rig.sensor else 0.0)
        low, high = piezos.span
        return Envelope(
            noun="actuator",
            travel=Scale(1e6, "µm") if piezos.closed_loop else Scale(1.0, "V"),
            deviation=Scale(1e6, "µm of actuator travel"),
            span=(low, high),
            unhomed_reach=(-math.inf, math.inf),
            homed_reach=(-math.inf, math.inf),
            park=self._short_of_overstress(min(max(0.0, low), high) - self.home_command),
            speed=speed * scale,
            following_error=following * scale if piezos.follows else math.inf,
            following_lag=limits.following_lag_ms / 1e3,
            jump=_JUMP * self.stroke + 2 * speed * sample_period,
            disagreement=limits.disagreement_percent / 100 * self.stroke,
            disagreement_cause="Check the sensor's columns and units, the channel order and the hinges.",
        )
