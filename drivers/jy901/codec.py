"""The JY901's wire format: 11-byte frames from the unit, and 5-byte commands to it."""

import math
import struct
from enum import IntEnum
from itertools import pairwise

FRAME_SIZE = 11  # 0x55, kind, four little-endian words, and the sum of those ten bytes
FRAME_BITS = 110
ANGLE_UNIT = math.pi / 32768  # rad
GYRO_UNIT = math.radians(2000) / 32768  # rad/s
ACCELERATION_UNIT = 16 * 9.80665 / 32768  # m/s²
MAX_LOAD = 0.8  # of the link; near 1 the unit lowers its rate without a word
UNLOCK_KEY = 0xB588

BAUD_CODES = {
    2400: 0, 4800: 1, 9600: 2, 19200: 3, 38400: 4, 57600: 5, 115200: 6, 230400: 7, 460800: 8, 921600: 9,
}  # fmt: skip
RATE_CODES = {10: 6, 20: 7, 50: 8, 100: 9, 200: 0x0B}  # 0x0B silences the earliest firmware
BANDWIDTHS = (256, 188, 98, 42, 20, 10, 5)  # Hz, by code


class Kind(IntEnum):
    """A frame's second byte."""

    TIME = 0x50
    ACCELERATION = 0x51
    GYRO = 0x52
    ANGLES = 0x53
    FIELD = 0x54
    PINS = 0x55
    PRESSURE = 0x56
    POSITION = 0x57
    GPS_SPEED = 0x58
    QUATERNION = 0x59
    GPS_QUALITY = 0x5A
    REGISTERS = 0x5F


class Register(IntEnum):
    SAVE = 0x00
    CONTENT = 0x02
    RATE = 0x03
    BAUD = 0x04
    BANDWIDTH = 0x1F
    ALGORITHM = 0x24
    READ = 0x27
    STILL_THRESHOLD = 0x61
    STILL_TIME = 0x63
    UNLOCK = 0x69


# Angles come last, so nothing delays them for long. The first frame carries the temperature, which
# dates the firmware, and no JY61 sends this pair.
LEAN_CONTENT = (Kind.ACCELERATION, Kind.ANGLES)

_KINDS = frozenset(map(int, Kind))
words = struct.Struct("<2x4hx").unpack
"""A frame's four signed words."""


def command(register: int, value: int) -> bytes:
    return struct.pack("<BBBH", 0xFF, 0xAA, register, value)


def content_mask(kinds: tuple[Kind, ...]) -> int:
    return sum(1 << (kind - Kind.TIME) for kind in kinds)


def names(kinds: tuple[Kind, ...]) -> str:
    return ", ".join(kind.name.lower().replace("_", " ") for kind in kinds)


def adjacent(frames: list[bytes], data: bytes) -> bool:
    """Whether `data` is surely from a JY901. Noise fakes the odd frame, but never two in a row."""
    return any(first + second in data for first, second in pairwise(frames[:64]))


def link_load(frames: int, rate: float, baud: int) -> float:
    """The share of the wire that bursts of `frames` take at `rate`."""
    return FRAME_BITS * frames * rate / baud


class Parser:
    """Finds frames in a stream that may start anywhere, be split anywhere and be damaged."""

    def __init__(self) -> None:
        self.bad_frames = 0  # each stretch of damage counts as the frames it would have held
        self._rest = b""
        self._stray = 0
        self._joined = False

    def resynchronise(self) -> None:
        """Expect the tail of a frame next, and do not count it as damage."""
        self._rest, self._stray, self._joined = b"", 0, False

    def feed(self, data: bytes) -> list[bytes]:
        data = self._rest + data
        frames = []
        at, last = 0, len(data) - FRAME_SIZE
        while at <= last:
            if data[at] == 0x55 and data[at + 1] in _KINDS and sum(data[at : at + 10]) & 255 == data[at + 10]:
                frames.append(data[at : at + FRAME_SIZE])
                at += FRAME_SIZE
                self._stray, self._joined = 0, True
            else:  # 0x55 also occurs inside frames, so the very next one may be the true start
                start = data.find(0x55, at + 1, last + 1)
                start = last + 1 if start < 0 else start
                self._count_stray(start - at)
                at = start
        self._rest = data[at:]
        return frames

    def _count_stray(self, size: int) -> None:
        def frames(stray: int) -> int:
            if not self._joined:
                return stray // FRAME_SIZE
            return max(1, round(stray / FRAME_SIZE)) if stray else 0

        self.bad_frames += frames(self._stray + size) - frames(self._stray)
        self._stray += size
