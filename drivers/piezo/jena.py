"""piezosystem jena NV200/D and d-Drive. `set` means µm in closed loop and volts in open loop.

Replies come between XOFF and XON, so the port must have software flow control off.
"""

import re
from abc import abstractmethod
from typing import ClassVar, Literal

from pydantic import Field

from flexhost.drivers.clock import Clock
from flexhost.drivers.errors import DeviceError, DeviceFault
from flexhost.drivers.piezo.amplifier import POLL_PERIOD, Amplifier, Reply
from flexhost.drivers.piezo.exchange import NUMBER, SPOIL, Request, number_shape
from flexhost.drivers.piezo.settings import RackSettings
from flexhost.drivers.port import Port

NV200_PROMPT = re.compile(rb"NV200/D[_ ]NET>")
DDRIVE_PROMPT = re.compile(rb"DSM V[\d.]*")
DDRIVE_VOLTS = (-20.0, 130.0)
PADDING = b"\x00\x01\x13"  # stray bytes, and XOFF
PLUGGED, SENSOR = 0b001, 0b110  # status bits of both
_REFUSAL = re.compile(rb"error,(\d{1,2})|command not found|command mismatch|not present|unit not available")
_NV200_ERRORS = {
    b"2": "unknown command",
    b"3": "parameter missing",
    b"4": "value out of range",
    b"5": "too many parameters",
    b"6": "parameter locked",
    b"7": "underload",
    b"8": "overload",
    b"9": "value too low",
    b"10": "value too high",
}
_CONFIRMATIONS = 3  # of a bad status, which one damaged digit can feign
_SWITCH_TIME = 1.0  # s for a full stroke while the mode changes


class Nv200Settings(RackSettings):
    """piezosystem jena NV200/D amplifiers, one for each actuator, on their USB ports."""

    channel_names: ClassVar[tuple[str, ...]] = ("0",)

    driver: Literal["jena-nv200"] = Field("jena-nv200", description="Which driver speaks to the device.")

    def _unit_rate(self, channels: int, bytes_per_second: float) -> float:
        # Both directions count, because the device holds the line with XOFF while it answers.
        return max(0.0, (bytes_per_second - 20 / POLL_PERIOD) / 37)

    def _amplifier(self, port: Port, clock: Clock, channels: list[str], first: int) -> Amplifier:
        return Nv200(self, port, clock, channels, first)


class DDriveSettings(RackSettings):
    """A piezosystem jena d-Drive with up to six channels."""

    channel_names: ClassVar[tuple[str, ...]] = ("0", "1", "2", "3", "4", "5")

    driver: Literal["jena-ddrive"] = Field("jena-ddrive", description="Which driver speaks to the device.")

    @property
    def follows(self) -> bool:
        """A d-Drive refreshes its measurement only twice a second."""
        return False

    def _unit_rate(self, channels: int, bytes_per_second: float) -> float:
        return max(0.0, (bytes_per_second - 23 / POLL_PERIOD) / (17 * channels + 26))

    def _amplifier(self, port: Port, clock: Clock, channels: list[str], first: int) -> Amplifier:
        return DDrive(self, port, clock, channels, first)


def reply_to(query: str) -> re.Pattern[bytes]:
    """A reply repeats its query and adds the value."""
    return re.compile(rb"%s, *(%s)[\x00\x01]*\r" % (query.encode(), NUMBER))


def parse_statuses(reply: bytes) -> dict[str, int]:
    """A d-Drive's reply to `stat`: the status of each channel that is fitted."""
    return {name.decode(): int(status) for name, status in re.findall(rb"stat,(\d),(\d{1,5})", reply)}


class Jena(Amplifier):
    frame_end = rb"[\r\n\x11]+"
    halt_request = SPOIL + b"\r\nstat\r\n"  # it has no motion of its own to stop
    halt_reply = re.compile(rb"stat,\d")
    restart_changes_unit = True
    prompt: ClassVar[re.Pattern[bytes]]
    source: ClassVar[str]  # the setting that is 0 when only serial set-points count
    slew_span: ClassVar[float]  # a full stroke, in the unit of which `sr` is so many a millisecond
    closed_bit: ClassVar[int]
    ready_bits: ClassVar[int]
    fault_bits: ClassVar[dict[int, str]] = {}
    limit_bits: ClassVar[int] = 0

    @abstractmethod
    def _address(self, name: str, index: int) -> str:
        """A command's name, with its channel where the device has several."""

    @abstractmethod
    def _check_channels(self) -> None:
        """Refuse channels that are missing or do not suit the settings."""

    @abstractmethod
    def _sample_name(self, status: int) -> str:
        """The query that gives the rig's unit, once the channel is in the rig's mode."""

    def _known_position(self, index: int, status: int) -> float | None:
        """Where the stage stands, if the device can tell before its servo is on."""
        return None

    def _identify(self) -> str:
        self._ask(SPOIL + b"\r\n")
        reply = self._ask(b"\r\n")
        if not (prompt := self.prompt.search(reply)):
            self._unanswered(b"an empty line", reply)
        self._check_channels()
        indices = range(len(self.channels))
        statuses = [self._status(index) for index in indices]
        for index, status in enumerate(statuses):
            if not status & PLUGGED:
                raise DeviceError(f"{self._actuator(index)} is not plugged in. Switch off, then plug it in.")
            if self._settings.closed_loop and not status & SENSOR:
                raise DeviceError(
                    f"{self._actuator(index)} has no sensor. Set actuators.closed_loop = false."
                )
            if (fault := self._trouble(index, status)) and fault.code == "amplifier-error":
                raise DeviceError(fault.message)
        self._queries = [self._address(self._sample_name(statuses[index]), index) for index in indices]
        self._polls = [self._address("stat", index) for index in indices]
        self._move = "".join(f"{self._address('set', index)},%.3f\r\n" for index in indices).encode()
        self._kinds = {query.encode(): query for query in self._queries + self._polls}
        self._shape = re.compile(number_shape(map(self._text, self._queries)))
        self._turn, self._alarm = 0, (0, 0)
        self._check_buffer()
        return f"{self.family} ({prompt[0].decode().rstrip('>')})"

    def _check_buffer(self) -> None:
        """A tick sends its commands without waiting for XON. Try as many queries that way."""
        count = len(self.channels) + 2
        reply = self._ask(f"{self._polls[0]}\r\n".encode() * count)
        if len(reply_to(self._polls[0]).findall(reply)) < count:
            raise DeviceError(f"The {self.name} loses commands that are sent back to back. Check its cable.")

    def _measure(self) -> list[float]:
        return [float(self._text(query)) for query in self._queries]

    def _take_control(self) -> list[float]:
        self._ask(SPOIL + b"\r\n")
        self._turn, self._alarm = 0, (0, 0)
        indices, stroke_ms = range(len(self.channels)), self._settings.full_stroke_ms
        slews = [self._setting(self._address("sr", index)) for index in indices]
        switched = [self._switch_mode(index, slews[index]) for index in indices]
        self._pause(self.readback_age + _SWITCH_TIME * any(switched))
        hold = [self._reachable(value) for value in self._settle()]
        self._send(self._move % tuple(hold))
        for index in indices:
            self._keep(self._address("sr", index), self.slew_span / stroke_ms if stroke_ms else slews[index])
        return hold

    def _switch_mode(self, index: int, slew: float) -> bool:
        """Change mode and source if need be, slowly, for the device then picks a set-point of its own."""
        closed, status = self._settings.closed_loop, self._status(index)
        source = self._address(self.source, index)
        if bool(status & self.closed_bit) == closed and self._setting(source) == 0:
            return False
        self._keep(self._address("sr", index), min(slew, self.slew_span / (1e3 * _SWITCH_TIME)))
        position = self._known_position(index, status) if closed else None
        commands = f"{source},0\r\n{self._address('cl', index)},{closed:d}\r\n"
        if position is not None:
            commands += f"{self._address('set', index)},{self._reachable(position):.3f}\r\n"
        self._send(commands.encode())
        if bool(self._status(index) & self.closed_bit) != closed or self._setting(source) != 0:
            raise DeviceError(f"{self._actuator(index)} does not change its mode or its set-point source.")
        return True

    def _reachable(self, value: float) -> float:
        return max(value, 0.0) if self._settings.closed_loop else value

    def _tick(self, values: list[float], now: float) -> bytes:
        index = self._ticks % len(values)
        queries = f"{self._queries[index]}\r\n"
        self._expect(self._queries[index], now, len(queries), index, queued=10)
        if self._wary or self._alarm[1] or now >= self._poll_due:  # a bad status is asked for again at once
            self._turn = (self._turn + (not self._alarm[1])) % len(values)
            self._poll_due = now + POLL_PERIOD - 1e-4
            queries += f"{self._polls[self._turn]}\r\n"
            self._expect(self._polls[self._turn], now, len(queries), self._turn, queued=25)
        # A unit that has restarted is in open loop, and would take micrometres for volts.
        return queries.encode() + (b"" if self._wary else self._move % tuple(values))

    def _held(self) -> list[float]:
        if bool(int(self._text(self._polls[0])) & self.closed_bit) != self._settings.closed_loop:
            return []
        if not self.readback_age:
            return [float(self._text("set"))]
        if (
            not self.bad_packets
        ):  # a d-Drive cannot tell its set-points, and a clean line is not worth the wait
            return []
        self._pause(self.readback_age)
        return self._measure()

    def _decode(self, frame: bytes) -> Reply | None:
        query, _, value = frame.translate(None, PADDING).rpartition(b",")
        if kind := self._kinds.get(query):
            fits = (
                value.isdigit() and len(value) <= 5 if kind in self._polls else self._shape.fullmatch(value)
            )
            return (kind, (value,)) if fits else None
        if refusal := _REFUSAL.search(frame):
            self._refused(_explain(refusal))
        return None

    def _handle(self, kind: str, fields: tuple[bytes, ...], request: Request | None) -> None:
        if request is None:
            return
        if kind not in self._polls:
            self._take(request.channel, float(fields[0]), request)
        elif request.channel == self._turn:
            status = int(fields[0])
            self._wary = False
            fault = self._trouble(request.channel, status)
            repeats = self._alarm[1] + 1 if status == self._alarm[0] else 1
            self._alarm = (status, repeats if fault else 0)
            if fault and repeats >= _CONFIRMATIONS:
                raise fault

    def _trouble(self, index: int, status: int) -> DeviceFault | None:
        reasons = [reason for bit, reason in self.fault_bits.items() if status >> bit & 1]
        if status & self.ready_bits != self.ready_bits:
            reasons.append("no actuator" if not status & PLUGGED else "that its output is switched off")
        if reasons:
            return DeviceFault("amplifier-error", f"{self._actuator(index)} reports {' and '.join(reasons)}.")
        if bool(status & self.closed_bit) != self._settings.closed_loop:
            return self._rebooted(f"its servo is {'on' if status & self.closed_bit else 'off'}")
        return self._saturated(index) if status & self.limit_bits else None

    def _text(self, query: str, before: bytes = b"") -> bytes:
        request, pattern = before + f"{query}\r\n".encode(), reply_to(query)
        reply = self._ask(request, pattern)
        if before and (refusal := _REFUSAL.search(reply)):
            sent = "; ".join(before.decode().split())
            raise DeviceError(f"The {self.name} refuses {sent!r}: {_explain(refusal)}.")
        if not (match := pattern.search(reply)):
            self._unanswered(request, reply)
        return match[1]

    def _setting(self, query: str) -> float:
        """A value that must read the same twice."""
        text = self._text(query)
        if text != self._text(query):
            raise DeviceError(f"The {self.name} gives a different {query!r} each time. Check its cable.")
        return float(text)

    def _status(self, index: int) -> int:
        return int(self._setting(self._address("stat", index)))

    def _send(self, commands: bytes) -> None:
        self._text(self._polls[0], before=commands)

    def _keep(self, setting: str, value: float) -> None:
        """Settings are stored in the device, so write one only if it differs."""
        for last in (False, True):
            if abs(self._setting(setting) - value) <= 0.02 * value + 5e-4:
                return
            if not last:
                self._send(f"{setting},{value:.6f}\r\n".encode())
        raise DeviceError(f"The {self.name} does not keep {setting} at {value:g}.")


def _explain(refusal: re.Match[bytes]) -> str:
    return _NV200_ERRORS.get(refusal[1], refusal[0].decode())


class Nv200(Jena):
    family = "jena NV200"
    prompt = NV200_PROMPT
    source = "modsrc"
    slew_span = 100.0  # per cent
    closed_bit = 1 << 3
    ready_bits = PLUGGED
    fault_bits: ClassVar[dict[int, str]] = {
        10: "overheating",
        11: "an actuator fault",
        12: "a hardware fault",
        13: "an I2C fault",
    }
    limit_bits = 1 << 14 | 1 << 15

    def _address(self, name: str, index: int) -> str:
        return name

    def _check_channels(self) -> None:
        kind = "pos" if self._settings.closed_loop else "av"
        self._limits = self._setting(f"{kind}min"), self._setting(f"{kind}max")
        if self._status(0) & SENSOR or not self._settings.closed_loop:
            self._require_range(0, *self._limits)
        if self._settings.closed_loop and b"rad" in self._ask(b"unitcl\r\n"):
            raise DeviceError(f"{self._actuator(0)} is a tilt stage, but must count in µm.")

    def _sample_name(self, status: int) -> str:
        # With a sensor, `meas` is a position in either mode, and the voltage cannot be read.
        return "set" if status & SENSOR and not self._settings.closed_loop else "meas"

    def _known_position(self, index: int, status: int) -> float | None:
        return self._settle()[index]

    def _reachable(self, value: float) -> float:
        return min(max(value, self._limits[0]), self._limits[1])


class DDrive(Jena):
    family = "jena d-Drive"
    prompt = DDRIVE_PROMPT
    source = "modon"
    slew_span = 10.0  # V of the modulation input
    closed_bit = 1 << 7
    ready_bits = PLUGGED | 1 << 6
    readback_age = 0.55

    def _address(self, name: str, index: int) -> str:
        return f"{name},{self.channels[index]}"

    def _check_channels(self) -> None:
        fitted = list(parse_statuses(self._ask(b"stat\r\n")))
        if not self._settings.channels and len(fitted) >= len(self.channels):
            self.channels = fitted[: len(self.channels)]
        if not set(self.channels) <= set(fitted):
            raise DeviceError(
                f"The d-Drive on {self._port.name} has the channels {' '.join(fitted)}, but the rig needs "
                f"{' '.join(self.channels)}. Correct actuators.channels."
            )
        for index in range(len(self.channels)):
            if self._setting(self._address("gfkt", index)):
                raise DeviceError(f"{self._actuator(index)} is running its function generator. Stop it.")
            if not self._settings.closed_loop:
                self._require_range(index, *DDRIVE_VOLTS)

    def _sample_name(self, status: int) -> str:
        return "mess"

    def _present(self) -> list[float]:
        """`mess` follows the channel's mode. Until that is the rig's, the reading is only an estimate."""
        settings, values = self._settings, self._settle()
        low, volts = settings.voltage_min_v, settings.voltage_max_v - settings.voltage_min_v
        for index, value in enumerate(values):
            if bool(self._status(index) & self.closed_bit) != settings.closed_loop:
                closed = settings.closed_loop
                fraction = (value - low) / volts if closed else value / settings.stroke_um
                values[index] = self._low + fraction * (self._high - self._low)
        return values
