"""Format 1 of the run log: one MCAP file, unchunked so that a cut loses only what follows it.

A metadata record named `flexhost` holds the header. Three JSON channels follow: `/tick`, `/event` and,
in simulation, `/truth`.
"""

from dataclasses import dataclass
from typing import Any, Literal

import msgspec

FORMAT = 1
METADATA = "flexhost"
TICKS, TRUTH, EVENTS = "/tick", "/truth", "/event"


class Bounds(msgspec.Struct, frozen=True):
    """The limits that the loop put on commands, in the actuators' unit. None is no limit."""

    noun: str  # "winch" or "actuator"
    factor: float  # from the actuators' unit to `unit`
    unit: str  # in which people see travel
    span: tuple[float | None, float | None]  # absolute
    reach: tuple[float | None, float | None]  # from home
    speed: float


class Header(msgspec.Struct, frozen=True):
    format: int
    version: str  # of flexhost
    started: str  # ISO 8601
    site: str  # hardware, sim or virtual
    rig: dict[str, Any]  # every key, resolved
    calibration: dict[str, Any] | None
    rate_hz: float
    axes: tuple[str, ...]
    actuator_count: int
    actuator_unit: str
    sensor_axes: tuple[str, ...]
    true_axes: tuple[str, ...]
    measured_by: str | None
    limits: Bounds | None = None


class Event(msgspec.Struct, frozen=True):
    t_s: float
    kind: str
    message: str
    details: dict[str, Any]


@dataclass(frozen=True)
class Column:
    """One key of a `/tick` message, and the field of the loop's record that it stores."""

    key: str
    field: str
    shape: Literal["number", "integer", "axes", "actuators", "sensor"]
    description: str
    exact: bool = True  # the loop's inputs and outputs are kept to the last bit, for replay

    def width(self, header: Header) -> int | None:
        widths = {
            "axes": len(header.axes),
            "actuators": header.actuator_count,
            "sensor": len(header.sensor_axes),
        }
        return widths.get(self.shape)


COLUMNS = (
    Column("t_s", "time", "number", "Deadline of the tick, from the first."),
    Column("mode", "mode", "integer", "0 direct, 1 set home, 2 feedforward, 3 feedback."),
    Column("target", "target", "axes", "Wanted pose, from home."),
    Column("aim", "aim", "axes", "Pose given to the feedforward."),
    Column("offset", "offset", "actuators", "The command in direct mode; otherwise added to it."),
    Column("command", "command", "actuators", "Sent to the actuators."),
    Column("limited", "limited", "integer", "1 if a stroke or speed limit changed the command."),
    Column("position", "position", "actuators", "Reported by the actuators."),
    Column("position_t_s", "position_time", "number", "When they sampled it."),
    Column("position_new", "position_fresh", "integer", "1 if it arrived in this tick."),
    Column("position_lost", "position_losses", "integer", "Lost, late or corrupt packets so far."),
    Column("sensor", "sensor", "sensor", "The pose sensor's raw values."),
    Column("sensor_t_s", "sensor_time", "number", "When it sampled them."),
    Column("sensor_new", "sensor_fresh", "integer", "1 if they arrived in this tick."),
    Column("sensor_lost", "sensor_losses", "integer", "Lost, late or corrupt packets so far."),
    Column("measured", "measured", "axes", "Measured pose, from home; null where unmeasured.", exact=False),
    Column("measured_t_s", "measured_time", "number", "When the platform was there.", exact=False),
    Column("correction", "correction", "axes", "The feedback's share of the aim.", exact=False),
    Column("missed", "missed", "integer", "Ticks skipped just before this one."),
    Column("wake_late_s", "wake_late", "number", "How late the tick began.", exact=False),
    Column("cpu_s", "cpu", "number", "CPU time of the tick, spinning excluded.", exact=False),
)


def schemas(header: Header) -> dict[str, dict[str, Any]]:
    """JSON Schemas, from which viewers learn what can be plotted."""

    def vector(description: str) -> dict[str, Any]:
        return {"type": "array", "items": {"type": "number"}, "description": description}

    order = {
        "axes": f"{', '.join(header.axes)} in m and rad.",
        "actuators": f"In {header.actuator_unit}.",
        "sensor": f"{', '.join(header.sensor_axes)} in m and rad.",
    }
    tick: dict[str, Any] = {"phase": {"type": "string"}}
    for column in COLUMNS:
        scalar = {"type": column.shape, "description": column.description}
        tick[column.key] = (
            vector(f"{column.description} {order[column.shape]}") if column.shape in order else scalar
        )
    number, text = {"type": "number"}, {"type": "string"}
    channels = {
        TICKS: tick,
        EVENTS: {"t_s": number, "kind": text, "message": text, "details": {"type": "object"}},
    }
    if header.true_axes:
        channels[TRUTH] = {"t_s": number, "pose": vector(f"Simulated {', '.join(header.true_axes)}.")}
    return {topic: {"type": "object", "properties": keys} for topic, keys in channels.items()}
