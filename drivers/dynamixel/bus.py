"""The half-duplex line: whose turn it is to talk, and single requests that wait for their reply."""

from collections.abc import Callable

from flexhost.drivers.clock import Clock
from flexhost.drivers.dynamixel.codec import Framing, Instruction, Packet
from flexhost.drivers.dynamixel.tables import RETURN_DELAY_UNIT, Block
from flexhost.drivers.port import BITS_PER_BYTE, Port

TURNAROUND = 50e-6  # s that a servo needs on top of its return delay
GUARD = 100e-6  # s kept clear after the last reply, for stuffing bytes and USB jitter
LONGEST_RETURN_DELAY = 254 * RETURN_DELAY_UNIT
PATIENCE = 0.05  # s: covers an adapter left at its 16 ms latency timer, and a busy host
HASTE = 2.5e-3  # s: covers an adapter at 1 ms


def line_time(byte_count: int, baud: int, replies: int = 0, return_delay: float = 0.0) -> float:
    """How long an exchange occupies the wire."""
    return byte_count * BITS_PER_BYTE / baud + replies * (return_delay + TURNAROUND)


class Bus:
    """Every byte to the servos passes here, so nothing is sent while a reply is on the wire."""

    def __init__(self, port: Port, clock: Clock, framing: Framing) -> None:
        self.port = port
        self.clock = clock
        self.framing = framing
        self.free_at = 0.0  # zero when the last reply is known to be in
        self.heard_noise = False  # bytes came that were neither a reply nor our own echo
        self.rest = b""  # the beginning of a reply

    def send(self, data: bytes, duration: float) -> float:
        """Transmit once the line is free, and reserve it for `duration`. Returns the time of sending."""
        if self.free_at:
            self.clock.sleep_until(self.free_at)
        self.port.write(data)
        now = self.clock.now()
        self.free_at = now + duration
        return now

    def tell(self, data: bytes) -> None:
        """Send packets that draw no reply."""
        self.send(data, line_time(len(data), self.port.baud))

    def parse(self, data: bytes) -> list[Packet]:
        """The replies that these bytes complete."""
        replies, self.rest = self.framing.split_replies(self.rest + data)
        return replies

    def collect(self, deadline: float) -> list[Packet]:
        """Every reply that arrives by `deadline`."""
        replies = []
        while self.clock.now() < deadline:
            replies += self.parse(self.port.read(deadline))
        return replies

    def read(self, servo_id: int, block: Block, patience: float = PATIENCE, tries: int = 3) -> Packet | None:
        """The reply that holds `block`, whatever its error byte says, or None.

        Replies carry no address. No two blocks that flexhost reads are equally long, so the length
        keeps a late reply from passing as the answer to a different question.
        """
        request = self.framing.read(servo_id, *block)
        for _ in range(tries):
            if reply := self._ask(request, servo_id, block.size, patience, lambda size: size == block.size):
                return reply
        return None

    def ping(self, servo_id: int) -> bool:
        request = self.framing.request(servo_id, Instruction.PING)
        return self._ask(request, servo_id, 3, PATIENCE, lambda size: size <= 3) is not None

    def _ask(
        self, request: bytes, servo_id: int, size: int, patience: float, fits: Callable[[int], bool]
    ) -> Packet | None:
        self.clock.sleep_until(self.free_at)
        self.port.read()
        self.rest = b""
        byte_count = len(request) + self.framing.reply_overhead + size
        self.send(request, line_time(byte_count, self.port.baud, 1, LONGEST_RETURN_DELAY) + GUARD)
        deadline = self.free_at + patience
        heard = b""
        while data := self.port.read(deadline):
            heard += data
            for reply in self.framing.split_replies(heard.replace(request, b"", 1))[0]:  # less any echo
                if reply[0] == servo_id and fits(len(reply[2])):
                    return reply
            if self.clock.now() >= deadline:
                break
        self.heard_noise |= bool(heard.replace(request, b"", 1))
        return None
