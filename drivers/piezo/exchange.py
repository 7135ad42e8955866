"""Requests and replies on a text link that has neither checksums nor sequence numbers."""

import re
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from flexhost.drivers.clock import Clock
from flexhost.drivers.port import BITS_PER_BYTE, Port

NUMBER = rb"[-+]?\d{1,9}(?:\.\d{1,12})?(?:[eE][-+]?\d{1,2})?"  # always finite
SPOIL = b"~"  # Ends half a command left by a dead host as an error, and not as some other set-point.
QUIET = 0.04  # s: longer than the 16 ms for which a USB adapter may hold bytes back
PATIENCE = 0.25  # s
LONGEST_WAIT = 5.0  # s: a list of commands at 9600 baud
LONGEST_REPLY = 32_768  # bytes: a list of commands
LONGEST_FRAME = 512  # bytes, in the loop
LATE = 0.003  # s beyond the round trip measured on connecting


def ask(
    port: Port,
    clock: Clock,
    request: bytes,
    end: re.Pattern[bytes] | None = None,
    patience: float = PATIENCE,
) -> bytes:
    """Send `request` and collect bytes until `end` is found in them, or until the line falls quiet."""
    port.read()
    port.write(request)
    reply, start = b"", clock.now()
    wait = patience + len(request) * BITS_PER_BYTE / port.baud
    while data := port.read(clock.now() + wait):
        reply += data
        # A device that streams never falls quiet. Only a continued GCS reply is worth a long wait.
        longest = LONGEST_WAIT if b" \n" in reply[-512:] else patience
        if (end and end.search(reply)) or len(reply) > LONGEST_REPLY or clock.now() > start + longest:
            break
        wait = patience if end else QUIET
    return reply


class Frames:
    """Cuts a stream where `end` matches. Of an overlong frame, only the tail is kept."""

    def __init__(self, end: bytes) -> None:
        self._split = re.compile(end).split
        self._rest = b""

    def feed(self, data: bytes) -> list[bytes]:
        *frames, rest = self._split(self._rest + data)
        self._rest = rest[-LONGEST_FRAME:]
        return frames

    def clear(self) -> None:
        self._rest = b""


class Request(NamedTuple):
    kind: str
    sampled: float  # when its last byte reaches the device
    earliest: float  # before this, a reply more likely belongs to an older request
    due: float
    channel: int


class InFlight:
    """Pairs replies with requests, by their order and kind. Time passing settles what was lost."""

    def __init__(self) -> None:
        self.lost = 0
        self._requests: deque[Request] = deque()
        self._overdue: dict[str, Request] = {}
        self.add = self._requests.append

    def expire(self, now: float, arrived: int) -> None:
        """Give up on as many of the oldest requests as are overdue beyond the `arrived` replies."""
        requests = self._requests
        while len(requests) > arrived and requests[arrived].due < now:
            self._give_up()

    def answer(self, kind: str, now: float) -> Request | None:
        """The request that a reply answers. Those sent before it are lost."""
        late = self._overdue.pop(kind, None)
        if late and now > late.due + PATIENCE:
            late = None
        for skipped, request in enumerate(self._requests):
            if request.kind == kind:
                if late and now < request.earliest:
                    break
                for _ in range(skipped):
                    self._give_up()
                return self._requests.popleft()
        return late

    def clear(self) -> None:
        self._requests.clear()
        self._overdue.clear()

    def _give_up(self) -> None:
        request = self._requests.popleft()
        self._overdue[request.kind] = request
        self.lost += 1


def number_shape(examples: Iterable[bytes]) -> bytes:
    """A pattern for numbers printed like the `examples`, which most lost or doubled bytes no longer fit."""
    found = [re.fullmatch(rb" *[-+]?\d+\.(\d+)(?:[eE][-+](\d+))?", example) for example in examples]
    sizes = {match and (len(match[1]), len(match[2] or b"")) for match in found}
    if len(sizes) == 1 and (size := sizes.pop()):
        if size[1]:
            return rb" *[-+]?\d\.\d{%d}[eE][-+]0{%d}\d" % (size[0], size[1] - 1)
        return rb" *[-+]?\d{1,5}\.\d{%d}" % size[0]
    return rb" *" + NUMBER
