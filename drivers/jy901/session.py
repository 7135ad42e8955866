"""Slow conversation with a JY901: listening, counting frames, reading and writing registers.

The unit acknowledges nothing, so the only proof of a command is what it sends afterwards.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from flexhost.drivers.clock import Clock
from flexhost.drivers.jy901 import codec, relatives
from flexhost.drivers.jy901.codec import Kind, Register
from flexhost.drivers.port import Port
from flexhost.drivers.streaming import arrival_rate, flush

SAFE_PAUSE = 0.2  # s between commands; no minimum is published
QUICK_PAUSE = 0.05  # s; the vendor's own code waits 20 to 100 ms
_KEPT = 8192  # bytes


@dataclass
class Heard:
    """What came over the port in one spell of listening."""

    data: bytes = b""
    frames: list[bytes] = field(default_factory=list)
    times: list[float] = field(default_factory=list)

    @property
    def is_jy901(self) -> bool:
        """Noise fakes one frame in a million bytes, but never two back to back."""
        pairs = zip(self.frames[:64], self.frames[1:], strict=False)
        return any(first + second in self.data for first, second in pairs)

    @property
    def relative(self) -> str | None:
        return relatives.recognise(self.data)

    @property
    def kinds(self) -> tuple[Kind, ...]:
        return tuple(sorted({Kind(frame[1]) for frame in self.frames} - {Kind.REGISTERS}))

    def arrivals(self, kind: Kind) -> list[float]:
        return [time for time, frame in zip(self.times, self.frames, strict=True) if frame[1] == kind]

    @property
    def rate(self) -> float:
        """Bursts a second, or zero if too few came to tell."""
        kinds = self.kinds
        return (
            arrival_rate(self.arrivals(Kind.ANGLES if Kind.ANGLES in kinds else kinds[0])) if kinds else 0.0
        )

    @property
    def version(self) -> int | None:
        """The last word of the angle frame, unless it is the temperature, as it was before about 2020."""
        last = {frame[1]: codec.words(frame)[3] for frame in self.frames}
        angles, temperature = last.get(Kind.ANGLES), last.get(Kind.ACCELERATION)
        if angles is None or temperature is None or abs(angles - temperature) < 100:
            return None
        return angles & 0xFFFF


class Session:
    def __init__(self, port: Port, clock: Clock) -> None:
        self.port = port
        self.clock = clock

    def listen(self, duration: float, until: Callable[[Heard], object] = lambda heard: False) -> Heard:
        """Hear what arrives from now on, for `duration` or `until` it is enough. Sends nothing."""
        flush(self.port)
        return self._collect(duration, until)

    def identify(self, patience: float) -> Heard:
        """Listen until it is plain what is there."""
        return self.listen(patience, lambda heard: heard.is_jy901 or len(heard.data) >= 512)

    def read(self, register: Register, patience: float) -> tuple[int, ...] | None:
        """That register and the next three, or None: firmware before about 2020 does not answer.

        An answer does not say what it answers, so only one question is ever open.
        """

        def answers(heard: Heard) -> list[bytes]:
            return [frame for frame in heard.frames if frame[1] == Kind.REGISTERS]

        flush(self.port)
        self.port.write(codec.command(Register.READ, register))
        found = answers(self._collect(patience, answers))
        return tuple(word & 0xFFFF for word in codec.words(found[0])) if found else None

    def write(self, values: Iterable[tuple[Register, int]], pause: float = SAFE_PAUSE) -> None:
        """Unlock, then write in order. The unlock lapses by itself after 10 s."""
        for register, value in ((Register.UNLOCK, codec.UNLOCK_KEY), *values):
            self.port.write(codec.command(register, value))
            self.clock.sleep_until(self.clock.now() + pause + 50 / self.port.baud)

    def _collect(self, duration: float, until: Callable[[Heard], object]) -> Heard:
        heard, parser = Heard(), codec.Parser()
        deadline = self.clock.now() + duration
        while self.clock.now() < deadline and not until(heard):
            data = self.port.read(deadline)
            frames = parser.feed(data)
            heard.data += data[: _KEPT - len(heard.data)]
            heard.frames += frames
            heard.times += [self.clock.now()] * len(frames)
        return heard
