"""The cable-driven 3R mechanism as the controller sees it."""

import math

import numpy as np

from flexhost.controller.cable.applied import adjustments, as_calibrated, cable_calibration
from flexhost.controller.cable.cache import cached_surrogate
from flexhost.controller.cable.law import CableLaw
from flexhost.controller.errors import InputError
from flexhost.controller.loop.program import Envelope, Scale
from flexhost.controller.machine import InputForm, Mover, Progress, Refusal
from flexhost.controller.rig.tables import Rig
from flexhost.models.base import GRAVITY, Array
from flexhost.models.cable.design import CableDesign
from flexhost.models.cable.surrogate import ball_joint_surrogate
from flexhost.models.cable.surrogate_kernel import evaluate_many, invert
from flexhost.models.paths import BuiltInPath

_SPEED = 0.06  # m/s: 60 % of what an unloaded MX-64 reaches on the default spool
_FOLLOWING_ERROR = 1e-3  # m
_WINCH_LAG = 0.03  # s: an MX-64 at its default gain
_JUMP = math.radians(5.0)
_PARK_SLACK = 3e-3  # m beyond rest
_SPARE_CABLE = 15e-3  # m that may be paid out beyond the model's longest cable


class CableMachine:
    def __init__(self, rig: Rig, progress: Progress | None = None) -> None:
        assert isinstance(rig.mechanism, CableDesign) and rig.sensor is not None
        self.rig = rig
        design = self.design = rig.mechanism
        self.axes: tuple[str, ...] = design.axes
        self.drawn = cached_surrogate(design, progress)
        self.surrogate = as_calibrated(self.drawn, rig)
        self.adjustments = adjustments(rig)
        self._inverse = (
            self.surrogate if rig.inverse == "surrogate" else ball_joint_surrogate(design)
        ).packed
        self.home_lengths = self.surrogate.lengths(np.zeros((1, 3)))[0]
        self.up = -design.gravity / GRAVITY
        self.scale = 1e3 / design.spool_radius_mm
        timing = cable_calibration(rig).timing
        lag = (timing.servo_lag + timing.platform_lag if timing else _WINCH_LAG) + 0.5 / rig.rate
        self.lead = lag if rig.control.lead_ms is None else rig.control.lead_ms / 1e3
        sensor_delay = rig.sensor.delay_ms / 1e3 + self.adjustments.sensor_late
        self.feedback_delay = lag + 1 / rig.rate + sensor_delay + 1 / rig.sensor.rate_hz
        self.correction_bound = np.full(3, math.radians(rig.limits.disagreement_deg))
        self.measured_by: str | None = f"{rig.sensor.driver}, its yaw drift removed by the winch encoders"
        self.envelope = self._envelope()

    def paths(self) -> dict[str, BuiltInPath]:
        return self.design.paths()

    def input_forms(self) -> dict[tuple[str, ...], InputForm]:
        return {("l1", "l2", "l3"): InputForm(self._pose_for_lengths, open_loop=True)}

    def travel(self, poses: Array) -> Array:
        """Cable that nominal spools wind in. It counts from home, so a constant error costs nothing."""
        wound = evaluate_many(self._inverse, np.zeros(3))[0] - evaluate_many(self._inverse, poses)[0]
        return np.asarray(wound / (self.adjustments.spool_radii * self.scale))

    def refusals(self, poses: Array) -> list[Refusal]:
        refusal = self.drawn.refusal(poses)  # a calibration does not move the workspace
        if refusal is None:
            return []
        nearest = ", ".join(
            f"{axis} {angle:.1f}°" for axis, angle in zip(self.axes, np.degrees(refusal.nearest), strict=True)
        )
        reason = f"{refusal.reason.rstrip('.')}. The nearest reachable pose is {nearest}"
        return [Refusal("workspace", refusal.index, reason)]

    def law(self) -> CableLaw:
        model = self.surrogate
        return CableLaw(model.packed, self._inverse, model.bounds, self.adjustments, self.up, self.rig.rate)

    def home(self, mover: Mover) -> Array:
        from flexhost.controller.cable.homing import Homing

        return Homing(mover, self.rig, self.surrogate).run()

    def _pose_for_lengths(self, lengths: Array) -> Array:
        """The poses for which the inverse in use gives exactly these cable lengths."""
        zero = evaluate_many(self._inverse, np.zeros(3))[0] - self.home_lengths
        poses = invert(self._inverse, lengths + zero)
        if (unsolved := np.isnan(poses).any(axis=1) & np.isfinite(lengths).all(axis=1)).any():
            triple = ", ".join(f"{length * 1e3:.1f}" for length in lengths[unsolved.argmax()])
            raise InputError(
                f"No pose keeps all cables taut at lengths of {triple} mm. "
                f"At home each is {self.home_lengths.mean() * 1e3:.1f} mm."
            )
        return poses

    def _envelope(self) -> Envelope:
        design, limits, scale = self.design, self.rig.limits, self.scale
        shortest = design.cable_min_mm / 1e3
        longest = max(design.cable_max_mm / 1e3, self.surrogate.rest_lengths.max()) + _SPARE_CABLE
        blind = longest - shortest + self.rig.homing.max_slack_mm / 1e3
        return Envelope(
            noun="winch",
            travel=Scale(1e3 / scale, "mm"),
            deviation=Scale(math.degrees(1), "°"),
            span=self.rig.actuators.span,
            unhomed_reach=(-blind * scale, blind * scale),
            homed_reach=(
                float(self.home_lengths.min() - longest) * scale,
                float(self.home_lengths.min() - shortest) * scale,
            ),
            park=(self.home_lengths - self.surrogate.rest_lengths - _PARK_SLACK) * scale,
            speed=(limits.speed_mm_s / 1e3 if limits.speed_mm_s else _SPEED) * scale,
            following_error=(limits.following_error_mm or _FOLLOWING_ERROR * 1e3) / 1e3 * scale,
            following_lag=limits.following_lag_ms / 1e3,
            jump=_JUMP,
            disagreement=math.radians(limits.disagreement_deg),
            disagreement_cause="A cable is broken, slack or caught, or a magnet is near the IMU.",
        )
