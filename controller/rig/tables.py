"""The tables of a rig file. Each key is declared once, here or in its mechanism or driver."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

from pydantic import ConfigDict, Field

from flexhost.drivers.devices import ActuatorSettings, SensorSettings
from flexhost.models.base import Description
from flexhost.models.cable.design import CableDesign
from flexhost.models.flexure.design import FlexureDesign

if TYPE_CHECKING:
    from flexhost.controller.calibration import Calibration

FORMAT = 1
Policy = Literal["hold", "park"]


class Table(Description):
    model_config = ConfigDict(strict=True)


class LoopTable(Table):
    """Timing of the control loop."""

    rate_hz: float | None = Field(
        None, ge=10, le=5000, description="Ticks a second. Default: 200 for the 3R, 100 for a flexure."
    )
    spin_us: float = Field(
        200.0, ge=0, le=5000, description="Busy-wait this long before each tick, to wake on time. 0 is off."
    )
    realtime: bool = Field(True, description="Ask for FIFO priority, locked memory and a core.")
    core: int | None = Field(None, ge=0, description="The core to run on. Default: the last one.")


class ControlTable(Table):
    """The control law. A key that is not set takes a calibration's value, if there is one."""

    mode: Literal["open-loop", "feedback"] | None = Field(
        None, description="Default: feedback for the 3R, open-loop for a flexure."
    )
    inverse: str | None = Field(
        None,
        description="Inverse model: surrogate (default) or ball-joint for the 3R; fikm (default) for a "
        "flexure, and also rikm or bikm for the 3prs and the 3pss.",
    )
    lead_ms: float | None = Field(
        None, ge=0, le=200, description="How far ahead the feedforward looks. Default: the nominal lag."
    )
    integral_per_s: float | None = Field(
        None, ge=0, le=500, description="Integral gain on the pose error. Default: from the loop's delay."
    )
    proportional: float | None = Field(
        None, ge=0, le=1, description="Proportional gain on the pose error. Default: 0."
    )
    shaper: Literal["none", "zv", "zvd", "notch"] | None = Field(
        None,
        description="Filter for the resonances that a calibration has found. Default: the calibration's.",
    )


class LimitsTable(Table):
    """Bounds on motion. Lengths are cable travel on the 3R and actuator travel on a flexure."""

    speed_mm_s: float | None = Field(
        None, gt=0, le=1000, description="Top actuator speed. Default: 60 (3R), or 10 strokes a second."
    )
    following_error_mm: float | None = Field(
        None,
        gt=0,
        le=20,
        description="How far a resting actuator may be from its command. Default: 1 (3R), or 3 % of stroke.",
    )
    following_lag_ms: float = Field(
        60.0, ge=0, le=1000, description="A moving actuator may trail by its speed times this much more."
    )
    disagreement_deg: float = Field(
        3.0, gt=0, le=15, description="3R: how far the IMU may be from the pose that the encoders give."
    )
    disagreement_percent: float = Field(
        20.0, gt=0, le=100, description="Flexure: how far the pose sensor may be from the model, in stroke."
    )
    stream_smoothing_ms: float = Field(
        100.0, ge=0, le=10_000, description="Delay of the filter on set-points streamed from Python."
    )


class SafetyTable(Table):
    """What a run rides through, and how it ends. To park is to slacken the cables or lower the piezos."""

    on_fault: Policy = Field("hold", description="After a fault or an interruption: hold or park.")
    on_finish: Policy = Field("hold", description="After a completed run: hold (at home) or park.")
    silence_ms: float = Field(150.0, gt=0, le=2000, description="Longest silence of a device.")
    packet_loss_percent: float = Field(
        20.0, gt=0, lt=100, description="Highest lasting share of lost, late or corrupt packets."
    )
    overrun_ms: float = Field(
        300.0, gt=0, le=2000, description="Most time lost to missed ticks, beyond a lasting 10 %."
    )
    stream_timeout_ms: float = Field(
        500.0, gt=0, le=60_000, description="Longest gap between set-points streamed from Python."
    )


class HomingTable(Table):
    """Homing of the 3R."""

    speed_mm_s: float = Field(15.0, ge=5, le=30, description="Cable speed while searching.")
    max_slack_mm: float = Field(
        30.0, gt=0, le=100, description="Most cable to wind in blind, before the IMU has to see it pull."
    )


class SimulationTable(Table):
    """The simulated plant. It has no effect on hardware."""

    seed: int = Field(0, ge=0, description="Draws the plant's manufacturing errors and its noise.")
    ideal: bool = Field(False, description="Build the plant exactly to the drawing, without noise.")


TABLES: dict[str, type[Table]] = {
    "loop": LoopTable,
    "control": ControlTable,
    "limits": LimitsTable,
    "safety": SafetyTable,
    "homing": HomingTable,
    "simulation": SimulationTable,
}


@dataclass(frozen=True)
class Rig:
    """A checked rig file."""

    source: str  # the built-in name or the path, as the user gave it
    name: str
    trajectory: str | None  # what runs when none is named
    mechanism: CableDesign | FlexureDesign
    actuators: ActuatorSettings
    sensor: SensorSettings | None
    loop: LoopTable
    control: ControlTable
    limits: LimitsTable
    safety: SafetyTable
    homing: HomingTable
    simulation: SimulationTable
    calibration: "Calibration | None" = None

    @property
    def rate(self) -> float:
        return self.loop.rate_hz or (200.0 if isinstance(self.mechanism, CableDesign) else 100.0)

    @property
    def feedback(self) -> bool:
        mode = self.control.mode
        return isinstance(self.mechanism, CableDesign) if mode is None else mode == "feedback"

    @property
    def inverse(self) -> str:
        return self.control.inverse or self.mechanism.inverses[0]

    def on_ports(self, paths: Sequence[str]) -> "Rig":
        """The same rig on other ports: the actuators' first, then the sensor's."""
        sensor = self.sensor
        if sensor is not None:
            paths, sensor = paths[:-1], sensor.model_copy(update={"port": paths[-1]})
        port = paths[0] if len(paths) == 1 else tuple(paths)
        return replace(self, actuators=self.actuators.model_copy(update={"port": port}), sensor=sensor)

    def document(self) -> dict[str, Any]:
        """Every key with its value, as plain data that reads back as the same rig."""
        document: dict[str, Any] = {"format": FORMAT, "name": self.name}
        if self.trajectory:
            document["trajectory"] = self.trajectory
        for name in ("mechanism", "actuators", "sensor", *TABLES):
            if (table := getattr(self, name)) is not None:
                document[name] = table.model_dump(mode="json", exclude_none=True, by_alias=True)
        return document
