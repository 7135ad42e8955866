"""A PI piezo controller that speaks GCS 2.0. Its model decides the commands and the number format."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from flexhost.drivers.piezo.settings import PiezoSettings
from flexhost.hil.emulator import Emulator
from flexhost.hil.emulators.line_amplifier import LINE_LIMIT, LineAmplifier, number, wire
from flexhost.hil.plants.piezo import Channel, PiezoStages

Model = Literal["E-727", "E-709", "E-517", "E-870"]

_BASIC = "*IDN? CSV? ERR? HLP? SAI? STP"
_PIEZO = f"{_BASIC} MOV MOV? ONT? OVF? POS? SVA SVA? SVO SVO? TMN? TMX? TPC? VEL VEL? VOL?"
_MODELS = {  # commands, and how numbers are printed
    "E-727": (f"{_PIEZO} PUN? SPA?", "%.9e"),
    "E-709": (f"{_PIEZO} PUN? SPA?", "%.6f"),
    "E-517": (f"{_PIEZO} ONL ONL? VCO VCO? VMA VMA? VMI VMI?", "%+010.4f"),
    "E-870": (_BASIC, "%.6f"),
}
_BY_OUTPUT = {"VOL", "ONL", "VMA", "VMI"}  # addressed by output channel, from 1, and not by axis
AMPLIFIER_RANGE = (-30.0, 130.0)  # V


class Refused(Exception):
    """Carries a GCS error code."""


@dataclass
class Axis:
    stage: Channel
    low_v: float
    high_v: float
    online: bool
    velocity_control: bool | None  # None on models that always limit velocity, but only in closed loop
    velocity: float = 1e6  # µm/s or V/s
    analog: bool = False

    def apply(self) -> None:
        stage = self.stage
        limited = stage.closed if self.velocity_control is None else self.velocity_control
        stage.limit_slew(self.velocity / stage.span if limited else math.inf)
        stage.limit_output(*(stage.servo_range if stage.closed else (self.low_v, self.high_v)))


class GcsEmulator(LineAmplifier):
    ending = re.compile(rb"([\n\x05\x07\x18])")

    def __init__(self, channels: dict[str, Channel], baud: int, model: Model) -> None:
        super().__init__(channels, baud)
        self.model = model
        commands, self._format = _MODELS[model]
        self._commands = commands.split()
        self._readers: dict[str, Callable[[Axis], float | str]] = {
            "POS": lambda axis: axis.stage.position(self.age),
            "VOL": lambda axis: axis.stage.voltage(self.age),
            "MOV": lambda axis: axis.stage.target if axis.stage.closed else axis.stage.position(),
            "SVA": lambda axis: axis.stage.voltage() if axis.stage.closed else axis.stage.target,
            "SVO": lambda axis: axis.stage.closed,
            "OVF": lambda axis: axis.stage.closed and axis.stage.saturated,
            "ONT": lambda axis: axis.stage.closed and not _moving(axis),
            "TMN": lambda axis: 0.0,
            "TMX": lambda axis: axis.stage.stroke_um,
            "PUN": lambda axis: "µm",
            "VEL": lambda axis: axis.velocity,
            "VCO": lambda axis: bool(axis.velocity_control),
            "ONL": lambda axis: axis.online,
            "VMI": lambda axis: axis.low_v,
            "VMA": lambda axis: axis.high_v,
        }

    def power_up(self) -> None:
        self.error = 0
        self.axes: dict[str, Axis] = {}
        ready = "ONL" not in self._commands
        for name, stage in self.channels.items():
            low, high = stage.servo_range
            self.axes[name] = Axis(
                stage,
                min(low, AMPLIFIER_RANGE[0]),
                max(high, AMPLIFIER_RANGE[1]),
                ready,
                None if ready else False,
            )
            self.axes[name].apply()
        self._outputs = {str(number): axis for number, axis in enumerate(self.axes.values(), 1)}

    def fail(self, channel: Channel) -> None:
        self.error = 603

    def interrupt(self, ending: bytes) -> bytes | None:
        if ending == b"\x05":
            return b"%x\n" % sum(_moving(axis) << bit for bit, axis in enumerate(self.axes.values()))
        if ending == b"\x18":
            self._stop()
        return {b"\x07": b"\xb1\n", b"\x18": b""}.get(ending)

    def execute(self, line: str, ending: bytes) -> bytes:
        words = line.split()
        if not words:
            return b""
        mnemonic = words[0].upper()
        try:
            if len(line) > LINE_LIMIT:
                raise Refused(3)
            if mnemonic not in self._commands:
                raise Refused(2)
            if mnemonic.endswith("?"):
                return (" \n".join(self._query(mnemonic[:-1], words[1:])) + "\n").encode("cp1252")
            if mnemonic == "STP":
                self._stop()
            else:
                self._set(mnemonic, words[1:])
        except Refused as refusal:
            self.error = refusal.args[0]
        return b""

    def _query(self, what: str, names: list[str]) -> list[str]:
        if reader := self._readers.get(what):
            names = names or list(self._outputs if what in _BY_OUTPUT else self.axes)
            return [f"{name}={self._print(reader(self._axis(what, name)))}" for name in names]
        if what == "ERR":
            code, self.error = self.error, 0
            return [str(code)]
        if what == "SPA":
            if len(names) != 2 or names[1] != "0x06000500":
                raise Refused(54)
            return [f"{names[0]} {names[1]}={self._axis(what, names[0]).analog:d}"]
        return {
            "*IDN": [f"(c)2015 Physik Instrumente (PI) GmbH & Co. KG, {self.model}, 0, emulated"],
            "CSV": ["2.0"],
            "SAI": list(self.axes),
            "TPC": [str(len(self.axes))],
            "HLP": ["The following commands are valid:", *(f"{c} - " for c in self._commands), "end of help"],
        }[what]

    def _set(self, what: str, words: list[str]) -> None:
        if not words or len(words) % 2:
            raise Refused(24)
        pairs = []
        for name, text in zip(words[::2], words[1::2], strict=True):  # one bad pair voids the line
            axis, value = self._axis(what, name), number(text)
            if value is None:
                raise Refused(1)
            _check(what, axis, value)
            pairs.append((axis, value))
        for axis, value in pairs:
            if what in ("MOV", "SVA"):
                if axis.online:
                    axis.stage.target = value
                continue
            if what == "SVO":
                axis.stage.set_servo(bool(value))
            elif what in ("ONL", "VCO"):
                setattr(axis, "online" if what == "ONL" else "velocity_control", bool(value))
            else:
                setattr(axis, {"VEL": "velocity", "VMI": "low_v", "VMA": "high_v"}[what], value)
            axis.apply()

    def _axis(self, what: str, name: str) -> Axis:
        axis = (self._outputs if what in _BY_OUTPUT else self.axes).get(name)
        if axis is None:
            raise Refused(15)
        return axis

    def _print(self, value: float | str) -> str:
        if isinstance(value, bool):
            return "1" if value else "0"
        return value if isinstance(value, str) else self._format % value

    def _stop(self) -> None:
        self.error = 10
        for axis in self.axes.values():
            if axis.stage.closed:
                axis.stage.halt()


def _moving(axis: Axis) -> bool:
    return axis.stage.closed and abs(axis.stage.position() - axis.stage.target) > 0.05


def _check(what: str, axis: Axis, value: float) -> None:
    stage = axis.stage
    if what in ("MOV", "SVA") and axis.analog:
        raise Refused(72)
    if what == "MOV":
        code = 5 if not stage.closed else 0 if 0 <= value <= stage.stroke_um else 7
    elif what == "SVA":
        code = 303 if stage.closed else 0 if axis.low_v <= value <= axis.high_v else 302
    elif what == "VEL":
        code = 0 if 0 < value <= 1e6 else 8
    elif what in ("VMI", "VMA"):
        code = 0 if abs(value) <= 1500 else 17
    else:
        code = 0 if value in (0, 1) else 17
    if code:
        raise Refused(code)


def emulate(
    settings: PiezoSettings,
    stages: PiezoStages,
    rng: np.random.Generator,
    ideal: bool,
    *,
    model: Model = "E-727",
) -> list[Emulator]:
    """One controller for each port. An E-517 calls its axes A, B, C unless the settings name them."""

    def build(channels: dict[str, Channel]) -> GcsEmulator:
        if model == "E-517" and not settings.channels:
            channels = dict(zip("ABCDEF", channels.values(), strict=False))
        return GcsEmulator(channels, settings.baud, model)

    return wire(settings, stages, build)
