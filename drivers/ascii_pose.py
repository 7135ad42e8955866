"""Any sensor that prints a line of numbers for each sample: interferometer, autocollimator, microcontroller.

The driver only listens. A line has no checksum, so it must hold exactly the columns that the rig names.
"""

import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

from pydantic import Field, model_validator

from flexhost.drivers.clock import Clock
from flexhost.drivers.devices import Sensor, SensorSettings
from flexhost.drivers.errors import DeviceError, DeviceFault
from flexhost.drivers.port import BITS_PER_BYTE, Port
from flexhost.drivers.streaming import RATE_TOLERANCE, Sample, StreamingSensor, arrival_rate, flush

AXES = ("x", "y", "z", "rx", "ry", "rz")
MAX_LINE = 512  # bytes
BAUDS = (115200, 9600, 57600, 230400, 460800, 921600, 38400, 19200, 250000, 500000, 1000000, 2000000)

_LENGTHS = {"m": 1.0, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
_ANGLES = {"rad": 1.0, "mrad": 1e-3, "urad": 1e-6, "deg": math.pi / 180, "arcsec": math.pi / 648_000}
_NUMBER = re.compile(rb"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)", re.IGNORECASE)
_ANY_SEPARATOR = re.compile(rb"\s*[,;]\s*|\s+")
_NON_FINITE_RUN = 3  # lines


class Column(NamedTuple):
    position: int  # in the line
    axis: str
    unit: float  # in metres or radians; negative for a reversed axis


class AsciiPoseSettings(SensorSettings):
    """A sensor that sends one line of numbers for each sample."""

    driver: Literal["ascii-pose"] = Field("ascii-pose", description="Which driver speaks to the device.")
    columns: tuple[str, ...] = Field(
        ("x_um", "y_um", "z_um"),
        min_length=1,
        max_length=32,
        description="Each field of a line: x, y or z in m, mm, um or nm; rx, ry or rz in rad, mrad, urad, "
        'deg or arcsec; or "skip". A leading minus reverses an axis.',
    )
    separator: str = Field(
        "", max_length=4, description="Text between fields. Empty takes commas, semicolons, tabs and spaces."
    )
    decimal: Literal[".", ","] = Field(".", description="The decimal mark.")
    outlier_um: float = Field(
        5.0, gt=0, le=1e6, description="A sudden step above this is believed once the next line confirms it."
    )
    outlier_urad: float = Field(200.0, gt=0, le=1e7, description="The same for angles.")

    @model_validator(mode="after")
    def _describes_a_line(self) -> Self:
        axes = self.axes
        if not axes or len(set(axes)) < len(axes):
            raise ValueError("columns must name at least one axis, and none twice")
        if set(self.separator) & set(f"0123456789+-.eE\r\n{self.decimal}") or not self.separator.isascii():
            raise ValueError(f"separator {self.separator!r} must be ASCII that cannot be part of a number")
        return self

    @property
    def layout(self) -> list[Column]:
        """The columns that are used, in the order of `axes`."""
        used = [_column(at, name) for at, name in enumerate(self.columns) if name != "skip"]
        return sorted(used, key=lambda column: AXES.index(column.axis))

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(column.axis for column in self.layout)

    def build(self, port: Port, clock: Clock) -> Sensor:
        return AsciiPose(self, port, clock)


def _column(position: int, name: str) -> Column:
    axis, _, unit = name.removeprefix("-").replace("µ", "u").replace("\u03bc", "u").partition("_")
    if axis not in AXES:
        raise ValueError(f'column {name!r} must be "skip" or start with one of {", ".join(AXES)}, as in x_um')
    units = _ANGLES if axis.startswith("r") else _LENGTHS
    if unit not in units:
        raise ValueError(f"column {name!r} must be one of {', '.join(f'{axis}_{unit}' for unit in units)}")
    return Column(position, axis, -units[unit] if name.startswith("-") else units[unit])


class Lines:
    """Cuts a stream at CR or LF. The first line may have lost its start, so it is dropped."""

    def __init__(self) -> None:
        self._rest = b""
        self._joined = False

    def feed(self, data: bytes) -> list[bytes]:
        *lines, rest = (self._rest + data).replace(b"\r", b"\n").split(b"\n")
        self._rest = rest[: MAX_LINE + 1]
        if lines and not self._joined:
            self._joined = True
            del lines[0]
        return [line[: MAX_LINE + 1] for line in lines if line]


def split(line: bytes, separator: bytes = b"") -> list[bytes]:
    """A line's fields. A separator after the last one is allowed."""
    line = line.strip()
    if separator.strip():
        fields = [field.strip() for field in line.split(separator)]
    else:
        fields = line.split() if separator else _ANY_SEPARATOR.split(line)
    return fields[:-1] if fields and not fields[-1] else fields


class AsciiPose(StreamingSensor):
    def __init__(self, settings: AsciiPoseSettings, port: Port, clock: Clock) -> None:
        steps = [
            1e-6 * (settings.outlier_urad if "r" in axis else settings.outlier_um) for axis in settings.axes
        ]

        def distance(a: Sample, b: Sample) -> float:
            return max(abs(p - q) / step for p, q, step in zip(a, b, steps, strict=True))

        super().__init__(settings, port, clock, distance)
        self._settings = settings
        self._layout = settings.layout
        self._separator = settings.separator.encode()
        self._lines = Lines()
        self._non_finite = 0

    def connect(self) -> str:
        name, wanted = self._port.name, self._settings.rate_hz

        def timed(lines: list[tuple[float, bytes]]) -> list[float]:
            return [time for time, line in lines if _finite(self._numbers(line))]

        # Opening the port restarts many microcontrollers, which then take two seconds to speak.
        size, lines = _listen(self._port, self._clock, 3 + 3 * self._period, lambda lines: timed(lines[-4:]))
        if not timed(lines):
            raise DeviceError(self._explain(size, [line for _, line in lines]))
        for duration in (0.25, 1.0):
            _, lines = _listen(self._port, self._clock, max(duration, 6 * self._period))
            arrivals = timed(lines)
            rate = arrival_rate(arrivals)
            if abs(rate / wanted - 1) <= RATE_TOLERANCE:
                break
        else:
            raise DeviceError(
                f"The sensor on {name} sends {rate:.0f} usable lines a second ({len(arrivals)} of "
                f"{len(lines)} fit sensor.columns), but sensor.rate_hz is {wanted:g}. Make the two match."
            )
        if not self._start(arrivals, (len(lines[-1][1]) + 2) * BITS_PER_BYTE / self._port.baud):
            raise DeviceError(f"The sensor on {name} stopped sending. Check its power and cable.")
        self.reading.health["rate_hz"] = rate
        return f"ASCII pose sensor on {name}: {' '.join(self._settings.axes)}, {rate:.1f} Hz measured"

    def _explain(self, size: int, lines: list[bytes]) -> str:
        name, columns = self._port.name, self._settings.columns
        if not size:
            return (
                f"Nothing arrives on {name}. The sensor must send lines unasked: check its power, its cable "
                "and its output mode. To see what is where, run: flexhost scan"
            )
        if not _is_text(lines):
            return (
                f"Bytes arrive on {name}, but they are not lines of text at {self._port.baud} baud. "
                "To find the device and its baud rate, run: flexhost scan"
            )
        example = lines[-1].decode(errors="replace")[:80]
        if self._numbers(lines[-1]):
            return f"The sensor on {name} sends {example!r}, which is not finite. Check its beam or target."
        return (
            f"The sensor on {name} sends {example!r}, which does not fit sensor.columns = {list(columns)}. "
            'Name every field, with "skip" for unused ones, and check sensor.separator and sensor.decimal.'
        )

    def _numbers(self, line: bytes) -> list[float] | None:
        if len(line) > MAX_LINE:
            return None
        if self._settings.decimal == ",":
            line = line.replace(b".", b"?").replace(b",", b".")
        fields = split(line, self._separator)
        if len(fields) != len(self._settings.columns):
            return None
        if not all(_NUMBER.fullmatch(fields[column.position]) for column in self._layout):
            return None
        return [float(fields[position]) * unit for position, _, unit in self._layout]

    def _resynchronise(self) -> None:
        self._lines = Lines()

    def _parse(self, data: bytes) -> list[Sample]:
        samples: list[Sample] = []
        for line in self._lines.feed(data):
            numbers = self._numbers(line)
            if numbers and _finite(numbers):
                samples.append(numbers)
                self._non_finite = 0
                continue
            self._damaged += 1
            self._non_finite += bool(numbers)
            if numbers and self._non_finite >= _NON_FINITE_RUN:
                raise DeviceFault(
                    "non-finite",
                    f"The sensor on {self._port.name} keeps sending values that are not finite "
                    f"({line.decode(errors='replace')[:80]!r}). Check its beam or target.",
                )
        return samples


@dataclass(frozen=True)
class Found:
    """A stream of numbers. Only its owner knows which axis and unit each field is."""

    baud: int
    rate_hz: float
    fields: int
    example: str

    def __str__(self) -> str:
        return f"{self.fields} fields a line at {self.baud} baud, {self.rate_hz:.0f} Hz: {self.example!r}"


def discover(port: Port, clock: Clock) -> Found | None:
    """Listen at each usual baud rate, sending nothing. The port is left at the rate found, or as it was."""
    original = port.baud
    for baud in dict.fromkeys((original, *BAUDS)):
        port.set_baud(baud)
        size, lines = _listen(port, clock, 2.5 if baud == original else 0.5, lambda lines: len(lines) >= 30)
        if not size and baud == original:  # a talker at any other rate would have shown as noise
            break
        numeric = [(time, line) for time, line in lines if any(map(_NUMBER.fullmatch, split(line)))]
        if len(numeric) >= 3 and _is_text([line for _, line in lines]):
            fields = Counter(len(split(line)) for _, line in numeric).most_common(1)[0][0]
            rate = arrival_rate([time for time, _ in numeric])
            return Found(baud, rate, fields, numeric[-1][1].decode(errors="replace")[:80])
    port.set_baud(original)
    return None


def _listen(
    port: Port,
    clock: Clock,
    duration: float,
    until: Callable[[list[tuple[float, bytes]]], object] = lambda lines: False,
) -> tuple[int, list[tuple[float, bytes]]]:
    """How many bytes came, and each whole line with its time."""
    flush(port)
    cutter, size, deadline = Lines(), 0, clock.now() + duration
    lines: list[tuple[float, bytes]] = []
    while clock.now() < deadline and not until(lines):
        data = port.read(deadline)
        now = clock.now()
        size += len(data)
        lines += [(now, line) for line in cutter.feed(data)]
    return size, lines


def _finite(numbers: list[float] | None) -> bool:
    return numbers is not None and math.isfinite(sum(numbers))


def _is_text(lines: list[bytes]) -> bool:
    text = b"".join(lines)
    return sum(32 <= byte < 127 or byte == 9 for byte in text) > 0.9 * len(text)
