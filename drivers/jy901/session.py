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
        return codec.adjacent(self.frames, self.data)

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
        return int(angles) & 0xFFFF

    def explain(self, port: Port, every_baud: bool = False) -> str:
        """Why this is not a JY901, and what to do."""
        scan = "To see what is where, run: flexhost scan"
        if not self.data:
            return (
                f"Nothing arrives on {port.name}, and a JY901 sends unasked. Check its power, and that its "
                "TX goes to the adapter's RX; it may also be asleep or have its output off. An actuator's "
                "port is silent too, as is an RS-485 Modbus model (WT901C-485, HWT905-485), which is not "
                f"supported. {scan}"
            )
        if self.relative:
            return f"The device on {port.name} is {self.relative}."
        lines = self.data.decode("latin-1").expandtabs(1).splitlines()
        if len(lines) > 2 and self.data.isascii() and lines[1].isprintable():
            return (
                f"The device on {port.name} sends text ({lines[1][:40]!r}), so it is not a JY901. "
                f'For lines of numbers set sensor.driver = "ascii-pose". {scan}'
            )
        if every_baud:
            return f"Bytes arrive on {port.name}, but they are not JY901 frames at any baud rate. {scan}"
        return (
            f"Bytes arrive on {port.name}, but they are not JY901 frames at {port.baud} baud. A new unit "
            "sends at 9600. To find its baud rate run flexhost scan, and to change it run: flexhost setup"
        )


class Session:
    def __init__(self, port: Port, clock: Clock) -> None:
        self.port = port
        self.clock = clock

    def listen(self, duration: float, until: Callable[[Heard], object] = lambda heard: False) -> Heard:
        """Hear what arrives from now on, for `duration` or `until` it is enough. Sends nothing."""
        flush(self.port)
        return self._collect(duration, until)

    def ask(self, question: bytes, patience: float, until: Callable[[Heard], object]) -> Heard:
        flush(self.port)
        self.port.write(question)
        return self._collect(patience, until)

    def identify(self, patience: float) -> Heard:
        """Listen until it is plain what is there."""
        return self.listen(patience, lambda heard: heard.is_jy901 or len(heard.data) >= 256)

    def read(self, register: Register, patience: float) -> tuple[int, ...] | None:
        """That register and the next three, or None: firmware before about 2020 does not answer.

        An answer does not say what it answers, so only one question is ever open.
        """

        def answers(heard: Heard) -> list[bytes]:
            return [frame for frame in heard.frames if frame[1] == Kind.REGISTERS]

        found = answers(self.ask(codec.command(Register.READ, register), patience, answers))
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
