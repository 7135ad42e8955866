"""Dynamixel Protocol 1.0 and 2.0: pure functions between packets and bytes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import IntEnum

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


def _crc_entry(byte: int) -> int:
    crc = byte << 8
    for _ in range(8):
        crc = (crc << 1 ^ 0x8005 if crc & 0x8000 else crc << 1) & 0xFFFF
    return crc


_CRC_HIGH, _CRC_LOW = zip(*(divmod(_crc_entry(byte), 256) for byte in range(256)), strict=True)


def crc16(data: bytes) -> int:
    """Polynomial 0x8005, unreflected, from zero.

    Kept as two bytes, since Python allocates no integer below 257: that halves the time.
    """
    high = low = 0
    for byte in data:
        index = high ^ byte
        high = low ^ _CRC_HIGH[index]
        low = _CRC_LOW[index]
    return high << 8 | low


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

    def split_replies(self, stream: bytes) -> tuple[list[Packet], bytes]:
        packets, rest = self.split(stream)
        return [(i, body[0], body[1:]) for i, code, body in packets if code == self._STATUS and body], rest

    def _open(self, frame: bytes) -> Packet | None:
        if crc16(frame[:-2]) != frame[-1] << 8 | frame[-2]:
            return None
        return frame[4], frame[7], frame[8:-2].replace(self._STUFFED, self._PLAIN)


PROTOCOLS: dict[int, Framing] = {2: _Protocol2(), 1: _Protocol1()}
