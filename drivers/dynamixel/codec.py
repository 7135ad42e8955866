"""Dynamixel Protocol 1.0 and 2.0: pure functions between packets and bytes."""

import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import cache

BROADCAST = 254

Packet = tuple[int, int, bytes]
"""ID, instruction and parameters of a request; or ID, error byte and data of a reply."""


class Instruction(IntEnum):
    PING = 0x01
    READ = 0x02
    WRITE = 0x03
    REG_WRITE = 0x04
    ACTION = 0x05
    FACTORY_RESET = 0x06
    REBOOT = 0x08
    CLEAR = 0x10
    SYNC_READ = 0x82
    SYNC_WRITE = 0x83
    BULK_READ = 0x92
    BULK_WRITE = 0x93


def crc16(data: bytes) -> int:
    """Polynomial 0x8005, unreflected, from zero."""
    return _remainder(int.from_bytes(data) << 16, _folds(len(data) + 2))


def _remainder(message: int, folds: tuple[tuple[int, int, int], ...]) -> int:
    """`message` modulo the CRC polynomial, by a few operations on one long integer and no loop over bytes.

    The polynomial is (x + 1)(x^15 + x + 1). Modulo the second factor x^15k = x^k + 1 for k a power of
    two, which folds the top of the message onto its bottom. Modulo the first, only the parity is left.
    """
    parity = message.bit_count()
    for cut, mask, k in folds:
        top = message >> cut
        message = message & mask ^ top ^ top << k
    return message ^ 0x8003 if (parity ^ message.bit_count()) & 1 else message


@cache
def _folds(byte_count: int) -> tuple[tuple[int, int, int], ...]:
    """The folds that take a message of this length down to 15 bits."""
    folds, bits = [], 8 * byte_count
    while bits > 15:
        bits, k = min((max(15 * k, bits - 14 * k), k) for k in (1 << n for n in range(12)))
        folds.append((15 * k, (1 << 15 * k) - 1, k))
    return tuple(folds)


class Framing(ABC):
    """One of the two protocols. It says nothing of the control table, which follows the model number."""

    version: int
    header: bytes
    width: int  # bytes in a length, an address or a count
    longest: int  # the largest length field taken for real
    reply_overhead: int  # bytes of a reply besides its data
    alarms: int  # bits of the error byte that tell of the servo's condition, not of a garbled request

    @abstractmethod
    def request(self, servo_id: int, instruction: int, parameters: bytes = b"") -> bytes: ...

    @abstractmethod
    def reply(self, servo_id: int, error: int, data: bytes = b"") -> bytes: ...

    @abstractmethod
    def group_read(self, ids: Sequence[int], address: int, count: int) -> bytes:
        """One request that each of `ids` answers in turn."""

    @abstractmethod
    def flawless(self, ids: Sequence[int], count: int) -> Callable[[bytes], bool]:
        """A quick test for the usual answer to a group read: all in order, unstuffed and without error."""

    @abstractmethod
    def _open(self, frame: bytes) -> Packet | None:
        """The content of a frame, or None if it fails its check."""

    def window(self, address: int, count: int) -> bytes:
        return address.to_bytes(self.width, "little") + count.to_bytes(self.width, "little")

    def read(self, servo_id: int, address: int, count: int) -> bytes:
        return self.request(servo_id, Instruction.READ, self.window(address, count))

    def sync_write(self, address: int, size: int, values: dict[int, int]) -> bytes:
        """Set one register to a value for each ID. No servo acknowledges it."""
        entries = (
            bytes([servo_id]) + value.to_bytes(size, "little", signed=value < 0)
            for servo_id, value in values.items()
        )
        return self.request(BROADCAST, Instruction.SYNC_WRITE, self.window(address, size) + b"".join(entries))

    def sync_writer(self, address: int, code: str, count: int) -> Callable[[list[int]], bytes]:
        """A quick `sync_write` of one register, with struct code `code`, from [ID, value, ID, value, ...]."""
        window = self.window(address, struct.calcsize(code))
        pack = struct.Struct("<" + ("B" + code) * count).pack
        return lambda fields: self.request(BROADCAST, Instruction.SYNC_WRITE, window + pack(*fields))

    def split(self, stream: bytes) -> tuple[list[Packet], bytes]:
        """The sound packets in `stream`, and the tail that may begin another.

        The search goes on inside an unfinished frame, so a corrupt length cannot swallow later packets.
        """
        header, size = self.header, len(stream)
        preamble = len(header) + 1 + self.width
        packets = []
        done, unfinished = 0, size
        start = stream.find(header)
        while start >= 0:
            body = start + preamble
            length = int.from_bytes(stream[body - self.width : body], "little")
            end, resume = body + length, start + 1
            if length <= self.longest:
                if end > size:
                    unfinished = min(unfinished, start)
                elif length > self.width and (packet := self._open(stream[start:end])):
                    packets.append(packet)
                    done = resume = end
                    unfinished = size
            start = stream.find(header, resume)
        return packets, stream[min(unfinished, max(done, size - len(header) + 1)) :]

    def split_replies(self, stream: bytes) -> tuple[list[Packet], bytes]:
        """As `split`, for the host. Protocol 1.0 cannot tell a reply from the echo of a request."""
        return self.split(stream)


class _Protocol1(Framing):
    version, header, width, longest, reply_overhead = 1, b"\xff\xff", 1, 255, 6
    alarms = 0x2F

    def request(self, servo_id: int, instruction: int, parameters: bytes = b"") -> bytes:
        body = bytes((servo_id, len(parameters) + 2, instruction)) + parameters
        return self.header + body + bytes((~sum(body) & 0xFF,))

    def reply(self, servo_id: int, error: int, data: bytes = b"") -> bytes:
        return self.request(servo_id, error, data)

    def group_read(self, ids: Sequence[int], address: int, count: int) -> bytes:
        entries = b"".join(bytes((count, servo_id, address)) for servo_id in ids)
        return self.request(BROADCAST, Instruction.BULK_READ, b"\0" + entries)

    def flawless(self, ids: Sequence[int], count: int) -> Callable[[bytes], bool]:
        size = self.reply_overhead + count
        heads = [(size * n, self.reply(servo_id, 0, bytes(count))[:5]) for n, servo_id in enumerate(ids)]

        def test(data: bytes) -> bool:
            for start, head in heads:
                if not data.startswith(head, start) or sum(data[start + 2 : start + size]) & 0xFF != 0xFF:
                    return False
            return len(data) == size * len(heads)

        return test

    def _open(self, frame: bytes) -> Packet | None:
        if frame[2] == 0xFF or sum(frame[2:]) & 0xFF != 0xFF:
            return None
        return frame[2], frame[4], frame[5:-1]


class _Protocol2(Framing):
    version, header, width, longest, reply_overhead = 2, b"\xff\xff\xfd\x00", 2, 1024, 11
    alarms = 0x80
    _STATUS = 0x55
    _PLAIN, _STUFFED = b"\xff\xff\xfd", b"\xff\xff\xfd\xfd"

    def request(self, servo_id: int, instruction: int, parameters: bytes = b"") -> bytes:
        stuffed = parameters.replace(self._PLAIN, self._STUFFED)
        length = len(stuffed) + 3
        frame = self.header + bytes((servo_id, length & 0xFF, length >> 8, instruction)) + stuffed
        return frame + crc16(frame).to_bytes(2, "little")

    def reply(self, servo_id: int, error: int, data: bytes = b"") -> bytes:
        return self.request(servo_id, self._STATUS, bytes((error,)) + data)

    def group_read(self, ids: Sequence[int], address: int, count: int) -> bytes:
        return self.request(BROADCAST, Instruction.SYNC_READ, self.window(address, count) + bytes(ids))

    def flawless(self, ids: Sequence[int], count: int) -> Callable[[bytes], bool]:
        """A frame with its CRC bytes swapped is a multiple of the polynomial, and so is a row of them."""
        size = (self.reply_overhead + count) * len(ids)
        head_mask = int.from_bytes((b"\xff" * 9 + bytes(count + 2)) * len(ids))
        heads = int.from_bytes(b"".join(self.reply(i, 0, bytes(count)) for i in ids)) & head_mask
        last_bytes = int.from_bytes((bytes(count + 10) + b"\xff") * len(ids))
        folds = _folds(size)

        def test(data: bytes) -> bool:
            row = int.from_bytes(data)
            swap = ((row ^ row >> 8) & last_bytes) * 0x101
            return len(data) == size and row & head_mask == heads and not _remainder(row ^ swap, folds)

        return test

    def sync_writer(self, address: int, code: str, count: int) -> Callable[[list[int]], bytes]:
        general = super().sync_writer(address, code, count)
        blank = general([0, 0] * count)
        head, folds, plain = blank[:12], _folds(len(blank)), self._PLAIN
        pack = struct.Struct("<12s" + ("B" + code) * count).pack

        def write(fields: list[int]) -> bytes:
            frame = pack(head, *fields)
            if frame.rfind(plain):  # anywhere but in the header, it needs stuffing
                return general(fields)
            return frame + _remainder(int.from_bytes(frame) << 16, folds).to_bytes(2, "little")

        return write

    def split_replies(self, stream: bytes) -> tuple[list[Packet], bytes]:
        packets, rest = self.split(stream)
        return [(i, body[0], body[1:]) for i, code, body in packets if code == self._STATUS and body], rest

    def _open(self, frame: bytes) -> Packet | None:
        if crc16(frame[:-2]) != frame[-1] << 8 | frame[-2]:
            return None
        return frame[4], frame[7], frame[8:-2].replace(self._STUFFED, self._PLAIN)


PROTOCOLS: dict[int, Framing] = {2: _Protocol2(), 1: _Protocol1()}
