"""What the drivers of all amplifiers share: the handshake's retries, the tick, and the halt.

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
from flexhost.drivers.piezo.exchange import LATE, QUIET, SPOIL, Frames, InFlight, Request, ask
from flexhost.drivers.piezo.plausibility import PositionGate, ReadBackWatch
from flexhost.drivers.piezo.settings import PiezoSettings
from flexhost.drivers.port import BITS_PER_BYTE, Port

ATTEMPTS = 4  # at a whole handshake
GLITCH = 0.005  # of the stroke: a position this far from where it can be must be confirmed
LAGGING = 0.02  # of the stroke: how far a slowly refreshed position may lie from recent commands
REFUSALS = 5  # Line noise makes a device refuse a command too, but not this often in a row.
POLL_PERIOD = 0.02  # s between status queries
BLIND = 0.008  # s from a tick's queries without a byte back, after which a unit might have restarted

Result = TypeVar("Result")
Reply = tuple[str, tuple[bytes, ...]]  # its kind, and its fields


class Amplifier(ABC):
    """One unit on one port. A family supplies the handshake, the bytes of a tick and their meaning."""

    family: ClassVar[str]
    frame_end: ClassVar[bytes]  # a regular expression
    halt_request: ClassVar[bytes]  # stops any motion and draws a reply
    halt_reply: ClassVar[re.Pattern[bytes]]
    _move: bytes  # the format of a tick's set-points
    restart_changes_unit: ClassVar[bool] = False  # then only its status can clear it of suspicion
    readback_age: ClassVar[float] = 0.0  # s for which the device repeats one measurement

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
        self._follows = settings.follows
        self._margin = settings.readback_tolerance_v
        if closed:
            self._margin = (GLITCH if self._follows else LAGGING) * settings.stroke_um
        self._frames = Frames(self.frame_end)
        self._in_flight = InFlight()
        self._offsets = [0.0] * len(channels)  # of the read-back from the command
        self._ask_time = 0.0
        self._unread = set(range(len(channels)))
        self._doubted = 0
        self._poll_due = 0.0
        self._ticks = 0
        self._unheard_since: float | None = None
        self._restart(self.values[:])

    @property
    def bad_packets(self) -> int:
        return self._in_flight.lost + self._doubted

    def connect(self) -> str:
        def handshake() -> str:
            model = self._identify()
            self.values = self._present()
            mode = "closed" if self._settings.closed_loop else "open"
            return f"{model} on {self._port.name}, channels {' '.join(self.channels)}, {mode} loop"

        return self._persist(handshake)

    def enable(self) -> list[float]:
        hold = self._persist(self._take_control)
        self._persist(self._settle)
        self._restart(hold)
        return hold

    def write(self, values: list[float]) -> None:
        now = self._clock.now()
        self._in_flight.expire(now - 1.0, 0)  # a caller that never reads must not fill the memory
        low, high = self._bounds
        if min(values) < low or max(values) > high:  # the amplifier can give more than the actuator can take
            values = [min(max(value, low), high) for value in values]
        if self._unheard_since is None:
            self._unheard_since = now
        elif now - self._unheard_since > max(BLIND, self.round_trip + LATE):
            self._wary = True
        self._port.write(self._tick(values, now))
        self._ticks += 1
        self._commands.append((now, values))
        while len(self._commands) > 4 and self._commands[4][0] <= now - self.readback_age:
            self._commands.popleft()

    def read(self, deadline: float) -> bool:
        """True once every position, or else one read-back, is new."""
        data = self._port.read()
        while True:
            now = self._clock.now()
            if data:
                self._unheard_since = None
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

    def mend(self) -> None:
        """After a halt. No tick will replace a last set-point that was damaged on its way, so check it."""
        driven, self._ticks, wanted = self._ticks, 0, self._commands[-1][1]
        for _ in range(ATTEMPTS if driven and not self._wary else 0):
            with contextlib.suppress(DeviceError, DeviceFault):
                held = self._held()
                if not held or max(map(abs, held)) <= self._margin:  # all at zero is a restart
                    return
                if all(abs(a - b) <= self._margin for a, b in zip(held, wanted, strict=True)):
                    return
                self._port.write(SPOIL + self._move[len(self._move.rstrip()) :] + self._move % tuple(wanted))

    def _held(self) -> list[float]:
        """The set-points that the unit holds. Empty if its halt has replaced them, or must not be undone."""
        if self._settings.closed_loop:
            return []
        return [value - offset for value, offset in zip(self._measure(), self._offsets, strict=True)]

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

    def _present(self) -> list[float]:
        """The reading before `enable`, when the device may still be in the other mode."""
        return self._settle()

    def _ask(self, request: bytes, end: re.Pattern[bytes] | None = None) -> bytes:
        start = self._clock.now()
        reply = ask(self._port, self._clock, request, end)
        self._ask_time = self._clock.now() - start
        return reply

    def _pause(self, seconds: float) -> None:
        self._clock.sleep_until(self._clock.now() + seconds)

    def _restart(self, hold: list[float]) -> None:
        self._bounds = min(self._low, *hold), max(self._high, *hold)
        self._commands = deque([(0.0, hold)])
        self._gates = [PositionGate(self._margin, self._high) for _ in hold]
        self._watches = [ReadBackWatch(self._margin, self.readback_age) for _ in hold]
        self._ticks = self._refusals = self._refused_at = 0
        self._unheard_since = None
        self._wary = False  # it may have restarted, and then a set-point would be a stale one
        self._frames.clear()
        self._in_flight.clear()

    def _expect(self, kind: str, now: float, sent: int, channel: int = 0, queued: int = 0) -> None:
        """Note a query that ends `sent` bytes into this tick, and whose reply waits for `queued` bytes."""
        due = now + self.round_trip + LATE + queued * self._byte_time
        self._in_flight.add(
            Request(kind, now + sent * self._byte_time, now + self.round_trip / 2, due, channel)
        )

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
            times.append(self._ask_time)
            if all(abs(a - b) <= self._margin / 10 for a, b in zip(previous, values, strict=True)):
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
        self._wary = True
        return DeviceFault(
            "amplifier-reboot",
            f"The {self.name} has restarted or been switched over: {sign}. Check its power.",
        )

    def _refused(self, reason: str) -> None:
        """Count an error reply, and trip when tick after tick draws one."""
        self._doubted += 1
        if self._ticks > self._refused_at:
            self._refusals = self._refusals + 1 if self._ticks - self._refused_at <= 2 else 1
            self._refused_at = self._ticks
        if self._refusals >= REFUSALS:
            raise DeviceFault("amplifier-error", f"The {self.name} keeps refusing commands: {reason}.")

    def _take(self, index: int, value: float, request: Request) -> None:
        commands = self._commands
        if self._follows:
            older, newest = commands[0][1][index], commands[-1][1][index]
            if not self._gates[index].believes(value, self.values[index], older, newest):
                self._doubted += 1
                return
            self.values[index] = value
        else:
            watch, sent = self._watches[index], [values[index] for _, values in commands]
            if watch.agrees(value - self._offsets[index], sent, request.sampled):
                self.values[index] = value
                self._wary &= self.restart_changes_unit
            elif watch.failed:
                raise self._mismatch(index, value, sent[-1])
            else:
                self._doubted += 1
            self._unread.clear()  # read-backs come one at a time, and each shows that the unit is alive
        self._unread.discard(index)
        self.time = request.sampled

    def _mismatch(self, index: int, value: float, command: float) -> DeviceFault:
        unit = "µm" if self._settings.closed_loop else "V"
        figures = f"{value:.1f} {unit} for a command of {command:.1f} {unit}"
        if abs(value - self.values[index]) <= self._margin / 10:
            return self._saturated(index, f" It stays at {figures}.")
        return DeviceFault(
            "amplifier-mismatch",
            f"{self._actuator(index)} reads {figures}. Check the amplifier's knobs, analog input and power.",
        )
