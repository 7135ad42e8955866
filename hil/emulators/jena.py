"""piezosystem jena amplifiers: the NV200/D and the d-Drive.

A change of mode keeps the set-point's fraction of its range, and so moves the stage. Real units may be
kinder; a host must not count on it.
"""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from flexhost.drivers.piezo.settings import PiezoSettings
from flexhost.hil.emulator import Burst, Emulator
from flexhost.hil.emulators.line_amplifier import LineAmplifier, number, wire
from flexhost.hil.plants.piezo import Channel, PiezoStages

XON, XOFF = b"\x11", b"\x13"
VOLTS = (-20.0, 130.0)
REFRESH = 0.5  # s between a d-Drive's measurements


@dataclass
class Module:
    """One channel. `stored` holds the settings that outlast a power cycle."""

    stage: Channel
    sensor: bool
    slew_span: float
    stored: dict[str, float]
    failed: bool = False
    writes: list[str] = field(default_factory=list)

    @property
    def volts(self) -> tuple[float, float]:
        return self.stage.servo_range if self.stage.closed else VOLTS

    @property
    def range(self) -> tuple[float, float]:
        return (0.0, self.stage.stroke_um) if self.stage.closed else VOLTS

    def apply(self) -> None:
        self.stage.limit_output(*self.volts)
        self.stage.limit_slew(self.stored["sr"] * 1e3 / self.slew_span)

    def store(self, name: str, value: float) -> None:
        self.stored[name] = value
        self.writes.append(name)
        self.apply()

    def set_servo(self, closed: bool) -> None:
        stage = self.stage
        if closed != stage.closed:
            (low, high), stroke = stage.servo_range, stage.stroke_um
            target = (stage.target - low) / (high - low) * stroke if closed else stage.voltage()
            stage.set_servo(closed)
            stage.target = min(max(target, self.range[0]), self.range[1])
            self.apply()


class JenaEmulator(LineAmplifier):
    ending = re.compile(rb"(\r)")
    modules: dict[str, Module]

    def power_up(self) -> None:
        for module in self.modules.values():
            module.failed = False
            module.apply()

    def fail(self, channel: Channel) -> None:
        for module in self.modules.values():
            module.failed |= module.stage is channel


def _frame(text: str) -> bytes:
    return XOFF + (f"{text}\r\n".encode("latin-1") if text else b"") + XON


class Nv200Emulator(JenaEmulator):
    def __init__(self, channels: dict[str, Channel], baud: int, sensor: bool, prompt: str) -> None:
        super().__init__(channels, baud)
        self.modules = {"0": Module(channels["0"], sensor, 100.0, {"sr": 2000.0, "modsrc": 0})}
        self._prompt = prompt

    def execute(self, line: str, ending: bytes) -> bytes:
        name, *arguments = line.removeprefix("\n").split(",")
        if not name and not arguments:
            return _frame(self._prompt)
        module = self.modules["0"]
        present = self._read(module, name)
        if present is None:
            return _frame("error,2")
        if not arguments:
            return _frame(f"{name},{present}")
        value = number(arguments[0])
        code = 5 if len(arguments) > 1 else 3 if value is None else self._write(module, name, value)
        return _frame(f"error,{code}" if code else "")

    def _read(self, module: Module, name: str) -> str | None:
        stage = module.stage
        if name == "meas":
            return f"{stage.position(self.age) if module.sensor else stage.voltage(self.age):.3f}"
        if name == "stat":
            limit = stage.saturated << (15 if stage.voltage() > sum(module.volts) / 2 else 14)
            return str(1 | module.sensor << 2 | stage.closed << 3 | module.failed << 10 | limit)
        if name in ("cl", "modsrc"):
            return str(int(stage.closed if name == "cl" else module.stored[name]))
        figures = {"set": stage.target, "sr": module.stored["sr"], "posmin": 0.0, "posmax": stage.stroke_um}
        figures |= {"avmin": VOLTS[0], "avmax": VOLTS[1]}
        return f"{figures[name]:.3f}" if name in figures else {"unitcl": "µm", "unitol": "V"}.get(name)

    def _write(self, module: Module, name: str, value: float) -> int:
        ranges = {"set": module.range, "cl": (0, module.sensor), "sr": (8e-7, 2000), "modsrc": (0, 3)}
        if name not in ranges:
            return 6
        if not ranges[name][0] <= value <= ranges[name][1]:
            return 9 if value < ranges[name][0] else 10
        if name == "cl":
            module.set_servo(bool(value))
        elif name != "set":
            module.store(name, value)
        elif module.stored["modsrc"] == 0:
            module.stage.target = value
        return 0


class DDriveEmulator(JenaEmulator):
    def __init__(self, channels: dict[str, Channel], baud: int, sensor: bool, exponents: bool) -> None:
        super().__init__(channels, baud)
        factory = {"sr": 500.0, "modon": 1, "gfkt": 0, "setf": float(exponents)}
        self.modules = {
            name: Module(channels[name], sensor, 10.0, dict(factory)) for name in sorted(channels)
        }
        self._measured = dict.fromkeys(channels, 0.0)
        self._refresh = 0.0

    def next_event(self) -> float:
        return self._refresh

    def advance(self, now: float) -> list[Burst]:
        for name, stage in self.channels.items():
            self._measured[name] = stage.position() if stage.closed else stage.voltage()
        self._refresh = (math.floor(now / REFRESH) + 1) * REFRESH
        return []

    def execute(self, line: str, ending: bytes) -> bytes:
        name, *arguments = line.removeprefix("\n").split(",")
        if not arguments and name in ("", "stat"):
            lines = [f"stat,{slot},{self._read(slot, name)}" for slot in self.modules if name]
            return _frame("\r\n".join(lines) or "DSM V1.959>")
        if name not in ("set", "mess", "stat", "cl", "sr", "modon", "gfkt", "setf"):
            return _frame("command not found")
        if arguments and arguments[0] not in self.modules:
            return _frame(f"channel {arguments[0][:8]} not present")
        if len(arguments) == 1 and name != "set":
            return _frame(f"{name},{arguments[0]},{self._read(arguments[0], name)}")
        value = number(arguments[1]) if len(arguments) == 2 else None
        if value is None or name in ("mess", "stat") or (name == "sr" and value <= 0):
            return _frame("command mismatch")
        module = self.modules[arguments[0]]
        if module.failed:
            return _frame("unit not available")
        if name == "set":  # too much saturates, with no error
            module.stage.target = min(max(value, module.range[0]), module.range[1])
        elif name == "cl":
            module.set_servo(bool(value) and module.sensor)
        else:
            module.store(name, min(value, 500.0))
        return _frame("")

    def _read(self, slot: str, name: str) -> str:
        module = self.modules[slot]
        if name == "stat":
            return str((not module.failed) | module.sensor << 2 | 1 << 6 | module.stage.closed << 7)
        if name in ("mess", "sr"):
            value = self._measured[slot] if name == "mess" else module.stored[name]
            return f"{value:.6e}" if module.stored["setf"] else f"{value:.3f}"
        return str(int(module.stage.closed if name == "cl" else module.stored[name]))


def emulate_nv200(
    settings: PiezoSettings,
    stages: PiezoStages,
    rng: np.random.Generator,
    ideal: bool,
    *,
    sensor: bool = True,
    prompt: str = "NV200/D_NET>",
) -> list[Emulator]:
    """One amplifier for each actuator."""
    return wire(settings, stages, lambda channels: Nv200Emulator(channels, settings.baud, sensor, prompt))


def emulate_ddrive(
    settings: PiezoSettings,
    stages: PiezoStages,
    rng: np.random.Generator,
    ideal: bool,
    *,
    sensor: bool = True,
    exponents: bool = False,
) -> list[Emulator]:
    """One rack for each port, with a module in each slot that the settings use."""
    return wire(settings, stages, lambda channels: DDriveEmulator(channels, settings.baud, sensor, exponents))
