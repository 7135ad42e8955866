"""Thorlabs MDT693B and MDT694B: open-loop amplifiers whose set-points cannot be read back.

Firmware up to 1.06, and any firmware in MDT693A mode, marks replies with * and !. Later firmware ends
them with >. The driver skips the marks and reads what lies between them, which is the same in all.
"""

import re
from typing import ClassVar, Literal

from pydantic import Field, field_validator

from flexhost.drivers.clock import Clock
from flexhost.drivers.errors import DeviceError, DeviceFault
from flexhost.drivers.piezo.amplifier import Amplifier, Reply
from flexhost.drivers.piezo.exchange import SPOIL, Request
from flexhost.drivers.piezo.settings import RackSettings
from flexhost.drivers.port import Port

IDENTITY = re.compile(rb"Model (MDT69[34]B).*?Firmware Version: *([\d.]+)", re.DOTALL)
OUTPUTS = {"MDT693B": ("x", "y", "z"), "MDT694B": ("x",)}
VOLTS = re.compile(rb"\[ *(-?\d{1,3}\.\d{1,3}) *\]")
SWITCH = re.compile(rb"\[ *(75|100|150) *\]")
_LIMIT = re.compile(rb"(?<![\d.])(\d{1,3}(?:\.\d+)?)")  # with or without brackets, by firmware
_COMMAND_RATE = 500  # a second: units are reported to freeze above this
_DWELL = 4  # ticks for which one channel is read back, so that a late reply is seldom taken for another's
_RESOLUTION = 0.15  # V, of the read-back
_SETTLING = 0.03  # s


class ThorlabsSettings(RackSettings):
    """A Thorlabs MDT693B (three channels) or MDT694B (one) on its USB port."""

    channel_names: ClassVar[tuple[str, ...]] = OUTPUTS["MDT693B"]

    driver: Literal["thorlabs-mdt"] = Field("thorlabs-mdt", description="Which driver speaks to the device.")
    closed_loop: bool = Field(False, description="Always false: these amplifiers have no sensor input.")
    full_stroke_ms: float = Field(0.0, ge=0, le=10_000, description="Unused: these have no slew limit.")

    @field_validator("closed_loop")
    @classmethod
    def _has_no_servo(cls, closed: bool) -> bool:
        if closed:
            raise ValueError("an MDT693B or MDT694B has no position sensor input: set closed_loop = false")
        return closed

    def _command_bytes(self, channels: int) -> int:
        """A query goes first."""
        return 10 + 17 * channels

    def _unit_rate(self, channels: int, bytes_per_second: float) -> float:
        commands, sent = channels + 1 + 1 / _DWELL, self._command_bytes(channels) + 8 / _DWELL
        return min(_COMMAND_RATE / commands, bytes_per_second / sent)

    def _amplifier(self, port: Port, clock: Clock, channels: list[str], first: int) -> Amplifier:
        return Mdt(self, port, clock, channels, first)


class Mdt(Amplifier):
    family = "Thorlabs amplifier"
    frame_end = rb"[\r\n>*]|(?<=!)"
    halt_request = SPOIL + b"\rxvoltage?\r"  # it has no motion of its own to stop
    halt_reply = VOLTS

    def _identify(self) -> str:
        # Another program may have left it echoing or in MDT693A mode. Neither switch touches an output.
        for request in (SPOIL + b"\r", b"cm=0\r", b"echo=0\r"):
            self._ask(request)
        reply = self._ask(b"id?\r")
        if not (identity := IDENTITY.search(reply)) or b"id?" in reply:
            self._unanswered(b"id?", reply)
        model = identity[1].decode()
        if not set(self.channels) <= set(OUTPUTS[model]):
            raise DeviceError(
                f"The {model} on {self._port.name} has one channel, but the rig needs "
                f"{' '.join(self.channels)}. Correct actuators.channels, or list a port for each amplifier."
            )
        switch = self._number("vlimit", SWITCH)
        if switch < self._high:
            raise DeviceError(
                f"The rear switch of the {self.name} limits it to {switch:g} V, but actuators.voltage_max_v "
                f"is {self._high:g}. Lower that, or move the switch if the actuators' data sheet allows."
            )
        ceiling = min(switch, self._number("sysmax")) if model == "MDT693B" else switch
        self._ceilings = [min(ceiling, self._number(f"{name}max")) for name in self.channels]
        for index, name in enumerate(self.channels):
            self._require_range(index, self._number(f"{name}min"), self._ceilings[index])
        self._queries = [f"{name}voltage?\r".encode() for name in self.channels]
        self._move = "".join(f"{name}voltage=%.3f\r" for name in self.channels).encode()
        self._switch_doubts = 0
        return f"Thorlabs {model} (firmware {identity[2].decode()}, switch at {switch:g} V)"

    def _measure(self) -> list[float]:
        return [self._read(query, VOLTS) for query in self._queries]

    def _take_control(self) -> list[float]:
        self._ask(SPOIL + b"\r")
        hold = [self._find_set_point(index, volts) for index, volts in enumerate(self._settle())]
        for index, (command, volts) in enumerate(zip(hold, self._settle(), strict=True)):
            self._offsets[index] = volts - command
            if abs(volts - command) > self._margin:
                raise DeviceError(
                    f"{self._actuator(index)} gives {volts:.1f} V for a command of {command:.1f} V. Turn its "
                    "knob and the master scan to zero, and unplug its analog input."
                )
        return hold

    def _find_set_point(self, index: int, start: float) -> float:
        """The command under which the output reads `start`, as it does now.

        The read-back includes the knob and an offset, so writing it as a command would add them twice.
        The search runs under a lowered limit, which is left at the actuator's own.
        """
        name, ceiling = self.channels[index], self._ceilings[index]
        command = max(start, 0.0)
        try:
            self._limit(name, min(command + 1.5 * self._margin, ceiling))
            for _ in range(100):
                self._ask(f"{name}voltage={command:.3f}\r".encode())
                self._pause(_SETTLING)
                excess = self._settle()[index] - start
                if abs(excess) <= _RESOLUTION or (command == 0 and excess > 0):
                    return command
                command = min(max(command - excess, 0.0), max(start, 0.0) + self._margin)
        finally:
            self._limit(name, min(max(self._high, command), ceiling))
        raise DeviceError(
            f"{self._actuator(index)} does not follow commands. Switch the amplifier off and on."
        )

    def _limit(self, name: str, volts: float) -> None:
        """A command that loses its decimal point asks for the most there is, and stops at this limit."""
        self._ask(f"{name}max={volts:.1f}\r".encode())
        if abs(self._number(f"{name}max") - volts) > 0.6:
            raise DeviceError(f"The {self.name} does not keep {name}max at {volts:.1f} V.")

    def _tick(self, values: list[float], now: float) -> bytes:
        block, within = divmod(self._ticks, _DWELL)
        index = block % len(values)
        queries = self._queries[index]
        self._expect("sample", now, len(queries), index, queued=5)
        if within == _DWELL - 1:  # its reply also marks where the next channel's begin
            queries += b"vlimit?\r"
            self._expect("switch", now, len(queries), queued=20)
        return queries if self._wary else queries + self._move % tuple(values)

    def _decode(self, frame: bytes) -> Reply | None:
        if not frame:
            return None
        if match := VOLTS.fullmatch(frame):
            return "sample", match.groups()
        if match := SWITCH.fullmatch(frame):
            return "switch", match.groups()
        if frame.endswith((b"!", b"CMD_NOT_DEFINED")):
            self._refused("it answers that they are not defined")
        elif b"voltage" in frame:
            raise self._rebooted("its echo is on again")
        return None

    def _handle(self, kind: str, fields: tuple[bytes, ...], request: Request | None) -> None:
        if kind == "switch":
            self._switch_doubts = self._switch_doubts + 1 if int(fields[0]) < self._high else 0
            if self._switch_doubts >= 2:
                message = f"The rear switch of the {self.name} now limits it to {int(fields[0])} V."
                raise DeviceFault("amplifier-saturated", message)
        elif request is not None:
            self._take(request.channel, float(fields[0]), request)

    def _read(self, query: bytes, shape: re.Pattern[bytes]) -> float:
        reply = self._ask(query, None if shape is _LIMIT else shape)
        if not (match := shape.search(reply)):
            self._unanswered(query, reply)
        return float(match[1])

    def _number(self, setting: str, shape: re.Pattern[bytes] = _LIMIT) -> float:
        """A setting, which must read the same twice."""
        query = f"{setting}?\r".encode()
        value = self._read(query, shape)
        if value != self._read(query, shape):
            raise DeviceError(f"The {self.name} gives a different {setting} each time. Check its cable.")
        return value
