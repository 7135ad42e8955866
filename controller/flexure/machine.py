"""A flexure stage on piezo actuators, as the controller sees it."""

import math

import numpy as np

from flexhost.controller.bringup.wiring import check_wiring
from flexhost.controller.errors import InputError
from flexhost.controller.flexure.law import FlexureLaw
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
_FOLLOWING_ERROR = 0.03  # of the stroke
_JUMP = 0.05  # of the stroke, beyond what the speed limit explains
_SERVO_LAG = 5e-3  # s: an amplifier's own position loop of about 30 Hz
_COMMAND_BITS = 120  # on the wire for each actuator
_SETTLING = 0.5  # s
_HOME_SAMPLES = 5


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
        self.forward, self.inverse = self.stage.travel_mapping[rows], self.stage.inverse(rig.inverse)
        # Home is where the loaded platform has the unloaded one's pose, which compensates the load.
        self.home_travel = -self.stage.inverse() @ self.stage.load_offset[rows]
        self.stroke = piezos.stroke_um / 1e6
        low, high = piezos.span
        self.scale = (high - low) / self.stroke
        self.home_command = (low + high) / 2 + self.home_travel * self.scale
        self._measure_travel = piezos.follows
        wire = _COMMAND_BITS * count / piezos.port_count(count) / piezos.baud
        self._lag = 0.5 / rig.rate + wire + (_SERVO_LAG if piezos.closed_loop else 0.0)
        self.lead = self._lag if rig.control.lead_ms is None else rig.control.lead_ms / 1e3
        self.feedback_delay = self._lag + 1.5 / rig.rate
        self.measured_by: str | None = (
            "the actuators' sensors, through the model" if self._measure_travel else None
        )
        if sensor is not None:
            self.feedback_delay += sensor.delay_ms / 1e3 + 0.5 / sensor.rate_hz
            self.measured_by = f"{sensor.driver} sensor"
        self.envelope = self._envelope(piezos)
        self.correction_bound = self.envelope.disagreement / np.abs(self.inverse).max(axis=0)

    def paths(self) -> dict[str, BuiltInPath]:
        return self.design.paths(self.stroke / 2)

    def input_forms(self) -> dict[tuple[str, ...], InputForm]:
        return {axes: InputForm(to_pose) for axes, to_pose in self.design.input_forms().items()}

    def travel(self, poses: Array) -> Array:
        return poses @ self.inverse.T

    def refusals(self, poses: Array) -> list[Refusal]:
        travel = self.travel(poses) + self.home_travel
        refusals = []
        if (beyond := (np.abs(travel) > self.stroke / 2 * (1 + 1e-9)).any(axis=1)).any():
            first = int(beyond.argmax())
            actuator = np.abs(travel[first]).argmax()
            needed = np.abs(travel[:, actuator]).max()
            reason = (
                f"actuator {actuator + 1} runs out of stroke: it needs up to {needed * 1e6:.1f} µm "
                f"from mid-stroke and has {self.stroke / 2 * 1e6:g} µm"
            )
            refusals.append(Refusal("stroke", first, reason))
        utilisation, stress, hinge = self.stage.stress(travel)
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
        return FlexureLaw(
            self.forward, self.inverse, self.scale, self._lag, columns, self._measure_travel, self.rig.rate
        )

    def home(self, mover: Mover) -> Array:
        if self.rig.feedback and self.rig.sensor is not None:
            check_wiring(self, mover)
        mover.go_to(self.home_command, _HOMING_SPEED * self.envelope.speed, Phase.HOME)
        ticks = mover.dwell(_SETTLING, Phase.HOME)
        samples = ticks["sensor"][ticks["sensor_fresh"] == 1]
        # Only the last few, because a piezo creeps.
        return np.asarray(
            samples[-_HOME_SAMPLES:].mean(axis=0) if len(samples) else ticks["sensor"][-1, :MAX_AXES]
        )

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
            park=min(max(0.0, low), high) - self.home_command,
            speed=speed * scale,
            following_error=following * scale if piezos.follows else math.inf,
            following_lag=limits.following_lag_ms / 1e3,
            jump=_JUMP * self.stroke + 2 * speed * sample_period,
            disagreement=limits.disagreement_percent / 100 * self.stroke,
            disagreement_cause="Check the sensor's columns and units, the channel order and the hinges.",
        )
