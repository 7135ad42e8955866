"""What a recording of an IMU holds, and how to get it from the bytes that crossed the wire."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flexhost.drivers.jy901 import codec, relatives
from flexhost.drivers.jy901.codec import Kind

Column = NDArray[np.float64]

ANGLES = ("roll_rad", "pitch_rad", "yaw_rad")
ACCELERATION = ("ax_m_s2", "ay_m_s2", "az_m_s2")
GYRO = ("wx_rad_s", "wy_rad_s", "wz_rad_s")
QUATERNION = ("qw", "qx", "qy", "qz")
TEMPERATURE = "temperature_c"
SNIFFED = 262_144  # bytes or characters at the start of a file that decide its format

_DAY = 86_400.0
_CONTENT = (
    (Kind.ANGLES, ANGLES, codec.ANGLE_UNIT),
    (Kind.ACCELERATION, ACCELERATION, codec.ACCELERATION_UNIT),
    (Kind.GYRO, GYRO, codec.GYRO_UNIT),
    (Kind.QUATERNION, QUATERNION, 1 / 32768),
)


class RecordingError(ValueError):
    """The message continues a sentence that starts with the file's name."""


@dataclass(frozen=True)
class Recording:
    """One row for each attitude, in SI units. NaN marks a value that its burst lacked."""

    format: str
    columns: dict[str, Column]  # `t_s` first if there is a clock, then `ANGLES`, then what else was sent
    bad_frames: int
    notes: tuple[str, ...] = ()
    devices: tuple[str, ...] = ()  # one for each row, if several devices share the file

    @property
    def samples(self) -> int:
        return len(self.columns[ANGLES[0]])


def elapsed(time_of_day: Column) -> Column | None:
    """Seconds since the first known time, across midnight. None for a clock that does not run."""
    known = np.isfinite(time_of_day)
    if known.sum() < 0.9 * len(known) or (known.sum() > 1 and np.ptp(time_of_day[known]) == 0):
        return None
    time = time_of_day.copy()
    time[known] = np.unwrap(time[known], period=_DAY)
    time -= time[known][0]
    return time.round(6)


def from_stream(data: bytes, form: str = "raw capture") -> Recording | None:
    """Decode the bytes that a unit sent. None if they are something else."""
    if data.startswith(b"ADDR:"):  # the vendor's program writes one line of text first
        data = data.partition(b"\n")[2]
    head = data[:SNIFFED]
    frames = codec.Parser().feed(head)
    if codec.adjacent(frames, head) or (frames and len(head) < 2 * codec.FRAME_SIZE):
        parser = codec.Parser()
        joined = b"".join(
            b"".join(parser.feed(data[at : at + SNIFFED])) for at in range(0, len(data), SNIFFED)
        )
        return _from_frames(
            np.frombuffer(joined, np.uint8).reshape(-1, codec.FRAME_SIZE), parser.bad_frames, form
        )
    relative = relatives.recognise(head)
    if relative == relatives.BLE:
        return _from_ble(data, form)
    if relative:
        raise RecordingError(f"comes from {relative}.")
    return None


def _from_frames(frames: NDArray[np.uint8], bad_frames: int, form: str) -> Recording:
    frames = frames[frames[:, 1] != Kind.REGISTERS]
    kinds = frames[:, 1].astype(np.int16)
    words = frames[:, 2:10].copy().view("<i2")
    burst = np.cumsum(np.diff(kinds, prepend=0) <= 0)  # kinds ascend within a burst

    source = Kind.ANGLES if Kind.ANGLES in kinds else Kind.QUATERNION
    rows = burst[kinds == source]
    if not len(rows):
        seen = codec.names(tuple(Kind(kind) for kind in np.unique(kinds))) or "register"
        raise RecordingError(
            f"holds {seen} frames but no angles. Switch on the angle output and record again."
        )

    def by_row(kind: Kind, values: NDArray[np.generic]) -> Column:
        table = np.full((burst[-1] + 1, values.shape[1]), np.nan)
        table[burst[kinds == kind]] = values[kinds == kind]
        return np.asarray(table[rows])

    columns: dict[str, Column] = {}
    notes: tuple[str, ...] = ()
    if Kind.TIME in kinds:  # its date is often impossible, so only the time of day is used
        hour, minute, second, low, high = by_row(Kind.TIME, frames[:, 5:10]).T
        if (time := elapsed(3600 * hour + 60 * minute + second + (low + 256 * high) / 1e3)) is not None:
            columns["t_s"] = time
    if source == Kind.QUATERNION:
        w, x, y, z = by_row(source, words).T
        roll = np.arctan2(2 * (w * x + y * z), w * w - x * x - y * y + z * z)
        level = np.hypot(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
        yaw = np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
        columns.update(zip(ANGLES, (roll, np.arctan2(2 * (w * y - z * x), level), yaw), strict=True))
        notes = ("There are no angle frames, so the angles come from the quaternion.",)
    for kind, names, unit in _CONTENT:
        if kind in kinds:
            columns.update(zip(names, by_row(kind, words).T * unit, strict=False))
    if Kind.ACCELERATION in kinds:
        columns[TEMPERATURE] = by_row(Kind.ACCELERATION, words)[:, 3] / 100
    return Recording(form, columns, bad_frames, notes)


def _from_ble(data: bytes, form: str) -> Recording:
    """With no checksum, a packet counts only if the next header follows it. Card logs append 8 bytes."""

    def packets(size: int, data: bytes) -> list[bytes]:
        return re.findall(rb"(?s)\x55\x61(.{18}).{%d}(?=\x55[\x61\x71]|\x55?\Z)" % (size - 20), data)

    size = max((20, 28), key=lambda size: len(packets(size, data[:SNIFFED])))
    found = packets(size, data)
    words = np.frombuffer(b"".join(found), "<i2").reshape(-1, 9).T
    columns = {
        name: column * unit
        for (_, names, unit), start in zip(_CONTENT, (6, 0, 3), strict=False)
        for name, column in zip(names, words[start:], strict=False)
    }
    answers = len(re.findall(rb"(?s)\x55\x71.{18}(?=\x55[\x61\x71]|\Z)", data))
    stray = len(data) - size * len(found) - 20 * answers
    bad_frames = max(0, round(stray / size))
    return Recording(f"{form} (BLE)", columns, bad_frames, (f"This comes from {relatives.BLE}.",))
