"""Finds out what is on a port, by listening and by queries alone, and words it as rig keys."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from flexhost.drivers import ascii_pose
from flexhost.drivers.clock import Clock
from flexhost.drivers.dynamixel import bringup as dynamixel
from flexhost.drivers.jy901 import bringup as jy901
from flexhost.drivers.piezo import bringup as piezo
from flexhost.drivers.port import Port
from flexhost.drivers.streaming import flush

_LISTEN = 2.5  # s: opening a port restarts many microcontrollers, which then take two seconds to speak
_PAUSE = 0.2  # s between a greeting and a stream
_LONGEST_PERIOD = 1.2  # s between the samples of a stream
_SERVO_BAUD = 1_000_000


@dataclass(frozen=True)
class Finding:
    """`keys` belong in the rig's `table`. Without a table, the port holds nothing that flexhost can use."""

    port: str
    lines: tuple[str, ...]
    table: Literal["actuators", "sensor"] | None = None
    keys: dict[str, Any] = field(default_factory=dict)
    devices: tuple[dict[str, Any], ...] = ()
    advice: str = ""


def identify(port: Port, clock: Clock, thorough: bool = False) -> Finding:
    """A port that streams is sent nothing. `thorough` tries every servo ID at every baud rate."""
    if _streams(port, clock):
        return _talker(port, clock)
    # Amplifiers come first, because a search for servos leaves junk in their line buffers.
    if amplifier := piezo.discover(port, clock):
        return _amplifier(port.name, amplifier)
    if servos := dynamixel.discover(port, clock, thorough=thorough):
        return _servos(port.name, servos)
    advice = "Check the device's power and cable."
    if not thorough:
        advice += " For servos whose IDs are all above 9, add --thorough."
    return Finding(port.name, ("Nothing answers",), advice=advice)


def rig_lines(findings: Sequence[Finding]) -> str:
    """TOML to paste. Amplifiers of one family share a table; any other rival is commented out."""
    tables: dict[tuple[str, object], dict[str, Any]] = {}
    for finding in findings:
        if finding.table is None:
            continue
        driver = finding.keys["driver"]
        joins = finding.table == "actuators" and driver != "dynamixel"
        keys = tables.setdefault(
            (finding.table, (driver, finding.keys["baud"]) if joins else finding.port),
            {"driver": driver, "port": []} | finding.keys,
        )
        keys["port"].append(finding.port)
    blocks, taken = [], set()
    for (name, _), keys in sorted(tables.items(), key=lambda item: item[0][0]):
        keys["port"] = keys["port"] if len(keys["port"]) > 1 else keys["port"][0]
        lines = [
            f"[{name}]",
            *(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items()),
        ]
        blocks.append("\n".join("# " * (name in taken) + line for line in lines))
        taken.add(name)
    return "\n\n".join(blocks)


def _streams(port: Port, clock: Clock) -> bool:
    """A device that only greets, as some amplifiers do when they start, is not streaming."""
    flush(port)
    if not port.read(clock.now() + _LISTEN):
        return False
    clock.sleep_until(clock.now() + _PAUSE)
    flush(port)
    return bool(port.read(clock.now() + _LONGEST_PERIOD))


def _talker(port: Port, clock: Clock) -> Finding:
    if imu := jy901.discover(port, clock):
        if imu.refusal:
            return Finding(port.name, (f"This is {imu}",))
        device = {"baud": imu.baud, "rate_hz": imu.rate_hz, "version": imu.version}
        ready = imu.baud >= 115200 and imu.rate_hz > 90
        keys = {"driver": "jy901", "baud": imu.baud if ready else 115200}
        advice = "" if ready else "flexhost setup will raise its baud rate and its rate to the rig's."
        return Finding(port.name, (str(imu),), "sensor", keys, (device,), advice)
    if text := ascii_pose.discover(port, clock):
        keys = {"driver": "ascii-pose", "baud": text.baud, "rate_hz": float(f"{text.rate_hz:.2g}")}
        advice = f'Name all {text.fields} fields in sensor.columns, each like "x_um", "rz_arcsec" or "skip".'
        return Finding(port.name, (f"Lines of numbers, {text}",), "sensor", keys, (asdict(text),), advice)
    return Finding(port.name, ("An unknown device sends unasked, so nothing was sent to it",))


def _amplifier(name: str, found: piezo.Found) -> Finding:
    if found.driver is None:
        return Finding(name, (str(found),), devices=(asdict(found),))
    keys: dict[str, Any] = {"driver": found.driver, "baud": found.baud, "closed_loop": found.closed_loop}
    if found.stroke_um is not None:
        keys["stroke_um"] = found.stroke_um
    # The amplifier's voltage range is left out on purpose: it may be more than the actuator can take.
    unknown = ["stroke_um"] * (found.stroke_um is None) + ["voltage_max_v"] * (not found.closed_loop)
    advice = f"Set {' and '.join(unknown)} from the actuator's data sheet." if unknown else ""
    return Finding(name, (str(found),), "actuators", keys, (asdict(found),), advice)


def _servos(name: str, found: Sequence[dynamixel.Found]) -> Finding:
    bauds = {servo.baud for servo in found}
    clash = any(servo.clash for servo in found)
    ready = len(bauds) == 1 and min(bauds) >= _SERVO_BAUD and len(found) > 1 and not clash
    keys: dict[str, Any] = {"driver": "dynamixel", "baud": min(bauds) if ready else _SERVO_BAUD}
    if ready:
        keys["ids"] = sorted(servo.id for servo in found)
    advice = "" if ready else "flexhost setup will give each servo its ID and this baud rate."
    if clash:
        advice += " Leave only the first winch's servo connected for that."
    return Finding(name, tuple(map(str, found)), "actuators", keys, tuple(map(asdict, found)), advice)
