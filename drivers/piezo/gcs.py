"""PI controllers that speak GCS 2.0: E-727, E-709, E-517, E-518 and their relatives."""

import re
from collections.abc import Sequence
from typing import ClassVar, Literal

from pydantic import Field

from flexhost.drivers.clock import Clock
from flexhost.drivers.errors import DeviceError, DeviceFault
from flexhost.drivers.piezo import gcs_codec as codec
from flexhost.drivers.piezo.amplifier import POLL_PERIOD, REFUSALS, Amplifier, Reply
from flexhost.drivers.piezo.exchange import SPOIL, Request, number_shape
from flexhost.drivers.piezo.settings import RackSettings
from flexhost.drivers.port import Port

ANALOG_SOURCE = "0x06000500"  # the parameter that names the analog input an axis follows, or 0
_OVERFLOWS = 3  # polls in a row
_ERROR = re.compile(rb"-?\d{1,4}")


class GcsSettings(RackSettings):
    """A PI piezo controller on its serial or USB port."""

    channel_names: ClassVar[tuple[str, ...]] = ("1", "2", "3", "4", "5", "6")
    named_by_device: ClassVar[bool] = True

    driver: Literal["pi-gcs"] = Field("pi-gcs", description="Which driver speaks to the device.")

    def _unit_rate(self, channels: int, bytes_per_second: float) -> float:
        sent, received = 9 + 10 * channels, 19 * channels - 1
        polls = 1 / POLL_PERIOD  # each is 5 bytes out; back come 2 bytes, or 5 for each axis, in turn
        return max(
            0.0,
            min(
                (bytes_per_second - 5 * polls) / sent,
                (bytes_per_second - (5 * channels + 1) * polls / 2) / received,
            ),
        )

    def _amplifier(self, port: Port, clock: Clock, channels: list[str], first: int) -> Amplifier:
        return Gcs(self, port, clock, channels, first)


class Gcs(Amplifier):
    family = "PI controller"
    frame_end = codec.FRAME_END
    # The second stop undoes whatever the end of half a line may have started. ERR? clears their error 10.
    halt_request = codec.STOP_ALL + SPOIL + b"\n" + codec.STOP_ALL + b"ERR?\n"
    halt_reply = re.compile(rb"(?<![^\n])[1-9]\d*\n")

    def _identify(self) -> str:
        self._ask(SPOIL + b"\nERR?\n")
        identity = self._ask(b"*IDN?\n", codec.REPLY_END)
        if not (model := codec.parse_model(identity)):
            self._unanswered(b"*IDN?", identity)
        closed = self._settings.closed_loop
        self._known = codec.parse_help(self._query("HLP?"))
        needed = {"MOV", "POS?", "SVO", "TMN?", "TMX?"} if closed else {"SVA", "SVA?", "VOL?"}
        if missing := needed - self._known:
            raise DeviceError(
                f"The {model} on {self._port.name} lacks {', '.join(sorted(missing))}, so it cannot run "
                f"with actuators.closed_loop = {str(closed).lower()}."
            )
        if "CSV?" in self._known and not (version := self._query("CSV?")).startswith(b"2."):
            raise DeviceError(
                f"The {model} on {self._port.name} speaks GCS {version!r}. Only 2.0 is supported."
            )
        axes = self._query("SAI?").decode("cp1252", "replace").split()
        if not self._settings.channels and len(axes) >= len(self.channels):
            self.channels = axes[: len(self.channels)]
        if not set(self.channels) <= set(axes):
            raise DeviceError(
                f"The {model} on {self._port.name} has the axes {' '.join(axes)}, but the rig needs "
                f"{' '.join(self.channels)}. Correct actuators.channels, or list a port for each controller."
            )
        self._outputs = [str(axes.index(name) + 1) for name in self.channels]
        self._overflows = self._turn = 0
        self._check_axes()
        self._prepare_tick(axes)
        self._error()
        return model

    def _check_axes(self) -> None:
        axes = self.channels
        if self._settings.closed_loop:
            units = codec.parse_pairs(self._query("PUN?")) if "PUN?" in self._known else {}
            self._limits = list(zip(self._numbers("TMN?", axes), self._numbers("TMX?", axes), strict=True))
            for index, axis in enumerate(axes):
                if re.search(r"(?i)rad|deg|mm|nm", units.get(axis, "")):
                    raise DeviceError(f"{self._actuator(index)} counts in {units[axis]}, but must be in µm.")
        elif {"VMI?", "VMA?"} <= self._known:
            low, high = self._numbers("VMI?", self._outputs), self._numbers("VMA?", self._outputs)
            self._limits = list(zip(low, high, strict=True))
        else:
            self._limits = []
        for index, limits in enumerate(self._limits):
            self._require_range(index, *limits)
        for index, axis in enumerate(axes if "SPA?" in self._known else ()):
            source = self._ask(f"SPA? {axis} {ANALOG_SOURCE}\n".encode(), codec.REPLY_END)
            if re.search(rb"= *[1-9]", source):
                raise DeviceError(
                    f"{self._actuator(index)} follows an analog input, and would ignore commands. "
                    f"Set its parameter {ANALOG_SOURCE} to 0."
                )

    def _prepare_tick(self, axes: list[str]) -> None:
        closed = self._settings.closed_loop
        chosen = "" if self.channels == axes else " " + " ".join(self.channels)
        self._labels = self.channels if closed else self._outputs
        self._sample_query = (f"POS?{chosen}\n" if closed else f"VOL? {' '.join(self._labels)}\n").encode()
        self._polls = [("error", b"ERR?\n")]
        if closed and "OVF?" in self._known:
            self._polls.append(("overflow", f"OVF?{chosen}\n".encode()))
        targets = "".join(f" {name} %.3f" for name in self.channels)
        self._move = f"{'MOV' if closed else 'SVA'}{targets}\n".encode()
        example = self._ask(self._sample_query, codec.REPLY_END)
        pairs = codec.parse_pairs(example)
        self._order = list(pairs)
        if sorted(self._order) != sorted(self._labels):
            self._unanswered(self._sample_query, example)
        self._indices = [self._labels.index(label) for label in self._order]
        self._sample = codec.reply_pattern(self._order, number_shape(map(str.encode, pairs.values())))
        self._flags = codec.reply_pattern(self._order, rb"[01]")

    def _measure(self) -> list[float]:
        reply = self._ask(self._sample_query, codec.REPLY_END)
        values = codec.parse_numbers(reply, self._labels)
        if values is None or not self._sample.fullmatch(reply[:-1]):
            self._unanswered(self._sample_query, reply)
        return values

    def _take_control(self) -> list[float]:
        self._ask(SPOIL + b"\nERR?\n")
        self._overflows = self._turn = 0
        if "ONL" in self._known:
            count = self._query("TPC?").strip()
            if not re.fullmatch(rb"[1-9]", count):
                self._unanswered(b"TPC?", count)
            self._set("ONL", [str(number + 1) for number in range(int(count))], 1)
        closed, stroke_ms = self._settings.closed_loop, self._settings.full_stroke_ms
        if stroke_ms and "VCO" in self._known:  # such models limit the open-loop slew too, in V/s
            self._set("VCO", self.channels, 1)
        if stroke_ms and ("VEL" if closed else "VCO") in self._known:
            self._set("VEL", self.channels, round((self._high - self._low) * 1e3 / stroke_ms, 1))
        return self._close_loop() if closed else self._open_loop()

    def _close_loop(self) -> list[float]:
        axes = self.channels
        hold = [min(max(at, low), high) for at, (low, high) in zip(self._settle(), self._limits, strict=True)]
        # The target follows in the same write, in case the controller has kept an old one.
        self._send(codec.command("SVO", axes, [1] * len(axes)) + self._move % tuple(hold))
        return hold

    def _open_loop(self) -> list[float]:
        if "SVO" in self._known:
            self._set("SVO", self.channels, 0)
        hold = self._numbers("SVA?", self.channels)
        for index, (value, volts) in enumerate(zip(hold, self._settle(), strict=True)):
            if abs(value - volts) > self._margin:
                raise DeviceError(
                    f"{self._actuator(index)} gives {volts:.1f} V for an open-loop value of {value:g}, so "
                    "that value is not in volts. Use actuators.closed_loop = true."
                )
        if self._limits:
            self._set("VMA", self._outputs, max(self._high, *hold))
            self._set("VMI", self._outputs, min(self._low, *hold))
        self._send(self._move % tuple(hold))
        return hold

    def _tick(self, values: list[float], now: float) -> bytes:
        queries = self._sample_query
        self._expect("sample", now, len(queries), queued=20)
        doubtful = self._refusals or self._overflows  # then ask again at once
        if doubtful or now >= self._poll_due:
            if doubtful:
                self._turn = 0 if self._refusals else 1
            else:
                self._turn = (self._turn + 1) % len(self._polls)
            self._poll_due = now + POLL_PERIOD - 1e-4
            kind, poll = self._polls[self._turn]
            queries += poll
            self._expect(kind, now, len(queries), queued=40)
        if self._wary and not self._follows:  # in closed loop, a restarted controller refuses moves itself
            return queries
        return queries + self._move % tuple(values)

    def _decode(self, frame: bytes) -> Reply | None:
        if self._settings.closed_loop and (match := self._flags.fullmatch(frame)):
            return "overflow", match.groups()
        if match := self._sample.fullmatch(frame):
            return "sample", match.groups()
        if _ERROR.fullmatch(frame):
            return "error", (frame,)
        return None

    def _handle(self, kind: str, fields: tuple[bytes, ...], request: Request | None) -> None:
        if kind == "overflow":
            self._overflows = self._overflows + 1 if b"1" in fields else 0
            if self._overflows >= _OVERFLOWS:
                advice = " If it does, its zero point has drifted: run AutoZero (ATZ) with the mechanism off."
                raise self._saturated(self._indices[fields.index(b"1")], advice)
        elif request is None:
            return
        elif kind == "error":
            self._judge(int(fields[0]))
        else:
            values = list(map(float, fields))
            if not self._follows and self._collapsed(values):
                raise self._rebooted("its outputs fell to 0 V")
            for index, value in zip(self._indices, values, strict=True):
                self._take(index, value, request)

    def _collapsed(self, volts: list[float]) -> bool:
        """Whether several outputs fell to zero at once, which no single damaged byte can feign."""
        if max(map(abs, volts)) > self._margin:
            return False
        sent = zip(self.values, *(values for _, values in self._commands), strict=True)
        return sum(min(map(abs, history)) > 3 * self._margin for history in sent) >= 2

    def _judge(self, code: int) -> None:
        if code == 0:
            self._refusals = 0
            return
        self._refusals += 1
        self._doubted += 1
        if code == codec.SERVO_OFF and self._refusals >= 2:
            raise self._rebooted("its servo is off")
        if self._refusals >= REFUSALS or code in codec.HARDWARE_ERRORS:
            raise DeviceFault("amplifier-error", f"The {self.name} reports {codec.explain(code)}.")

    def _query(self, text: str) -> bytes:
        request = text.encode() + b"\n"
        reply = self._ask(request, codec.REPLY_END)
        if not codec.REPLY_END.search(reply):
            self._unanswered(request, reply)
        return reply

    def _numbers(self, mnemonic: str, names: Sequence[str]) -> list[float]:
        """Settings, which must read the same twice."""
        text = " ".join((mnemonic, *names))
        reply = self._query(text)
        values = codec.parse_numbers(reply, names)
        if values is None or reply != self._query(text):
            self._unanswered(text.encode(), reply)
        return values

    def _error(self) -> int:
        reply = self._query("ERR?")
        if not _ERROR.fullmatch(reply.strip()):
            self._unanswered(b"ERR?", reply)
        return int(reply)

    def _send(self, request: bytes) -> None:
        self._port.write(request)
        if code := self._error():
            sent = request.decode().strip().replace("\n", "; ")
            raise DeviceError(f"The {self.name} refuses {sent!r} with {codec.explain(code)}.")

    def _set(self, mnemonic: str, names: Sequence[str], value: float) -> None:
        self._send(codec.command(mnemonic, names, [value] * len(names)))
        if any(abs(held - value) > 0.01 * abs(value) + 0.01 for held in self._numbers(f"{mnemonic}?", names)):
            raise DeviceError(f"The {self.name} does not keep {mnemonic} at {value:g}.")
