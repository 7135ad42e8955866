"""What the drivers of all amplifiers share: the handshake's retries, the tick, and doubt about readings.

Values here are in the amplifier's own unit: µm in closed loop and volts in open loop.
"""

import contextlib
import re
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import ClassVar, NoReturn, TypeVar

from flexhost.drivers.clock import Clock
from flexhost.drivers.errors import DeviceError, DeviceFault
from flexhost.drivers.piezo.exchange import LATE, QUIET, Frames, InFlight, Request, ask
from flexhost.drivers.piezo.settings import PiezoSettings
from flexhost.drivers.port import BITS_PER_BYTE, Port

ATTEMPTS = 4  # at a whole handshake
GLITCH = 0.005  # of the span: a position this far from where it can be must be confirmed
MISMATCH_TIME = 0.1  # s for which a read-back may differ from its command
MISMATCH_COUNT = 4  # and at least this many read-backs
REFUSALS = 5  # Line noise makes a device refuse a command too, but not this often in a row.
POLL_PERIOD = 0.02  # s between status queries

Result = TypeVar("Result")
Reply = tuple[str, tuple[bytes, ...]]  # its kind, and its fields


class Amplifier(ABC):
    """One unit on one port. A family supplies the handshake, the bytes of a tick and their meaning."""

    family: ClassVar[str]
    frame_end: ClassVar[bytes]  # a regular expression
    halt_request: ClassVar[bytes]  # stops any motion and draws a reply
    halt_reply: ClassVar[re.Pattern[bytes]]

    def __init__(
        self, settings: PiezoSettings, port: Port, clock: Clock, channels: list[str], first: int
    ) -> None:
        self.channels = channels
        self.first = first
        self.values = [0.0] * len(channels)
        self.time = 0.0
        self.round_trip = 0.0
        numbers = ", ".join(str(first + index) for index in range(len(channels)))
        self.name = f"{self.family} on {port.name} (actuator{'s' * (len(channels) > 1)} {numbers})"
        self._settings, self._port, self._clock = settings, port, clock
        self._byte_time = BITS_PER_BYTE / port.baud
        closed = settings.closed_loop
        self._low, self._high = (0.0, settings.stroke_um) if closed else settings.span
        self._margin = GLITCH * settings.stroke_um if closed else settings.readback_tolerance_v
        self._frames = Frames(self.frame_end)
        self._in_flight = InFlight()
        self._commands: deque[list[float]] = deque([self.values[:]], maxlen=4)
        self._offsets = [0.0] * len(channels)  # of the voltage read-back
        self._doubts = [(0, 0.0)] * len(channels)  # how many in a row, and the last value or first time
        self._unread = set(range(len(channels)))
        self._doubted = 0
        self._poll_due = 0.0

    @property
    def bad_packets(self) -> int:
        return self._in_flight.lost + self._doubted

    def connect(self) -> str:
        def handshake() -> str:
            model = self._identify()
            self._settle()
            mode = "closed" if self._settings.closed_loop else "open"
            return f"{model} on {self._port.name}, channels {' '.join(self.channels)}, {mode} loop"

        return self._persist(handshake)

    def enable(self) -> list[float]:
        hold = self._persist(self._take_control)
        self._persist(self._settle)
        self._commands.extend([hold] * 4)
        self._doubts = [(0, 0.0)] * len(hold)
        self._frames.clear()
        self._in_flight.clear()
        return hold

    def write(self, values: list[float]) -> None:
        now = self._clock.now()
        self._in_flight.expire(now - 1.0, 0)  # a caller that never reads must not fill the memory
        self._port.write(self._tick(values, now))
        self._commands.append(values)

    def read(self, deadline: float) -> bool:
        """True once every channel has been read anew."""
        data = self._port.read()
        while True:
            now = self._clock.now()
            replies = [reply for frame in self._frames.feed(data) if (reply := self._decode(frame))]
            self._in_flight.expire(now, len(replies))
            for kind, fields in replies:
                self._handle(kind, fields, self._in_flight.answer(kind, now))
            if not self._unread:
                self._unread.update(range(len(self.values)))
                self.time = min(self.time, now)
                return True
            if now >= deadline or not (data := self._port.read(deadline)):
                return False

    def halt(self) -> bool:
        """Send the halt, without waiting. False if the port has gone."""
        self._frames.clear()
        self._in_flight.clear()
        with contextlib.suppress(DeviceFault):
            self._port.read()
            self._port.write(self.halt_request)
            return True
        return False

    def answers(self, deadline: float) -> bool:
        """Whether the halt is answered by `deadline`. It is sent once more if not, as it may be lost."""
        with contextlib.suppress(DeviceFault):
            for last in (False, True):
                heard = b""
                while data := self._port.read(deadline):
                    heard = heard[-256:] + data
                    if self.halt_reply.search(heard):
                        return True
                    if self._clock.now() > deadline:
                        break
                if not last:
                    self._port.write(self.halt_request)
                    deadline = self._clock.now() + QUIET
        return False

    @abstractmethod
    def _identify(self) -> str:
        """Check the device against the settings, changing no output, and return its model."""

    @abstractmethod
    def _measure(self) -> list[float]:
        """Read every channel, and wait for it."""

    @abstractmethod
    def _take_control(self) -> list[float]:
        """Set the mode and the device's own limits, and return the command that holds. Safe to repeat."""

    @abstractmethod
    def _tick(self, values: list[float], now: float) -> bytes:
        """The bytes of one tick. Queries go first, so that their replies cross the set-points."""

    @abstractmethod
    def _decode(self, frame: bytes) -> Reply | None:
        """None for a frame that is no well-formed reply to a query."""

    @abstractmethod
    def _handle(self, kind: str, fields: tuple[bytes, ...], request: Request | None) -> None: ...

    def _ask(self, request: bytes, end: re.Pattern[bytes] | None = None) -> bytes:
        return ask(self._port, self._clock, request, end)

    def _expect(self, kind: str, now: float, sent: int, channel: int = 0, queued: int = 0) -> None:
        """Note a query that ends `sent` bytes into this tick, and whose reply waits for `queued` bytes."""
        due = now + self.round_trip + LATE + queued * self._byte_time
        self._in_flight.add(Request(kind, now + sent * self._byte_time, due, channel))

    def _persist(self, step: Callable[[], Result]) -> Result:
        """Any complaint may come from one corrupted byte, so only the last attempt's is believed."""
        for _ in range(ATTEMPTS - 1):
            try:
                return step()
            except DeviceError:
                self._ask(b"")  # let the rest of the reply pass
        return step()

    def _settle(self) -> list[float]:
        """Fill `values` with a reading that the one before it confirms, and time the link."""
        previous, times = self._measure(), []
        for _ in range(8):
            start = self._clock.now()
            values = self._measure()
            times.append(self._clock.now() - start)
            if all(
                abs(a - b) <= 1e-3 * (self._high - self._low) for a, b in zip(previous, values, strict=True)
            ):
                self.values, self.time, self.round_trip = values, start, min(times)
                return values[:]
            previous = values
        raise DeviceError(
            f"The outputs of the {self.name} keep moving. Stop its wave generator, and remove any signal "
            "from its analog inputs."
        )

    def _unanswered(self, request: bytes, reply: bytes) -> NoReturn:
        heard = f"the reply was {reply[:60]!r}" if reply else "nothing came back"
        raise DeviceError(
            f"No {self.family} answers {request.decode().strip()!r} on {self._port.name} at "
            f"{self._port.baud} baud: {heard}. Check its power and cable, then run: flexhost scan"
        )

    def _require_range(self, index: int, low: float, high: float) -> None:
        """Refuse a span that the device's limits do not hold."""
        if low - 1e-6 <= self._low and self._high <= high + 1e-6:
            return
        closed = self._settings.closed_loop
        unit, keys = ("µm", "stroke_um") if closed else ("V", "voltage_min_v and voltage_max_v")
        raise DeviceError(
            f"{self._actuator(index)} is limited to {low:g} to {high:g} {unit}, but the rig asks for "
            f"{self._low:g} to {self._high:g} {unit}. Correct actuators.{keys}, or the amplifier's limit."
        )

    def _actuator(self, index: int) -> str:
        return f"Actuator {self.first + index} ({self.family} on {self._port.name}, {self.channels[index]})"

    def _saturated(self, index: int, advice: str = "") -> DeviceFault:
        return DeviceFault(
            "amplifier-saturated",
            f"{self._actuator(index)} cannot reach its target: the amplifier is at its voltage limit. "
            f"Check that the stage moves freely.{advice}",
        )

    def _rebooted(self, sign: str) -> DeviceFault:
        return DeviceFault(
            "amplifier-reboot",
            f"The {self.name} has restarted or been switched over: {sign}. Check its power.",
        )

    def _take(self, index: int, value: float, request: Request) -> None:
        if self._settings.closed_loop:
            if not self._believe_position(index, value):
                self._doubted += 1
                return
            self.values[index] = value
        elif self._matches_command(index, value - self._offsets[index], request.sampled):
            self.values[index] = value
        self._unread.discard(index)
        self.time = request.sampled

    def _believe_position(self, index: int, value: float) -> bool:
        """A stage lies between where it was and where it was sent. Anything else has to persist."""
        ends = (self.values[index], self._commands[-1][index], self._commands[0][index])
        count, doubted = self._doubts[index]
        if not min(ends) - self._margin <= value <= max(ends) + self._margin:
            confirmed = count >= 2 or (count and abs(value - doubted) <= self._margin)
            if not confirmed or abs(value - ends[0]) > 1.5 * self._high:
                self._doubts[index] = (count + 1, value)
                return False
        if count:
            self._doubts[index] = (0, 0.0)
        return True

    def _matches_command(self, index: int, volts: float, time: float) -> bool:
        sent = [command[index] for command in self._commands]
        count, since = self._doubts[index]
        if min(sent) - self._margin <= volts <= max(sent) + self._margin:
            self._doubts[index] = (0, 0.0)
            return True
        self._doubted += 1
        self._doubts[index] = count, since = (count + 1, since if count else time)
        if count < MISMATCH_COUNT or time - since < MISMATCH_TIME:
            return False
        figures = f"{volts:.1f} V for a command of {sent[-1]:.1f} V"
        if abs(volts + self._offsets[index] - self.values[index]) <= self._margin / 2:
            raise self._saturated(index, f" Its output stays at {figures}.")
        raise DeviceFault(
            "amplifier-mismatch",
            f"{self._actuator(index)} reads {figures}. Check the amplifier's knobs, analog input and power.",
        )
