"""A JY901 on the platform: its registers, its firmware's quirks, and the errors of its attitude.

The tables here are kept apart from the driver's on purpose, so that one checks the other.
"""

import math
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from flexhost.drivers.jy901.settings import Jy901Settings
from flexhost.hil.emulator import Burst, Emulator, Faults
from flexhost.models import rotation
from flexhost.models.base import Array
from flexhost.models.jit import kernel

DELAY = 0.010  # s
NOISE = math.radians(0.02)
MOUNTING_ERROR = math.radians(2)
YAW_DRIFT = math.radians(0.5) / 60  # rad/s

Generation = Literal["early", "2017", "current"]

_SAVE, _CONTENT, _RATE, _BAUD, _BANDWIDTH, _SLEEP, _ALGORITHM = 0x00, 0x02, 0x03, 0x04, 0x1F, 0x22, 0x24
_READ, _VERSION, _STILL_THRESHOLD, _STILL_TIME, _UNLOCK = 0x27, 0x2E, 0x61, 0x63, 0x69
_BAUDS = (2400, 4800, 9600, 19200, 38400, 57600, 115200, 230400, 460800, 921600)
_RATES = {1: 0.2, 2: 0.5, 3: 1, 4: 2, 5: 5, 6: 10, 7: 20, 8: 50, 9: 100}
_BANDWIDTHS = dict(enumerate((256, 188, 98, 42, 20, 10, 5)))
_FACTORY = {_CONTENT: 0x1E, _RATE: 6, _BAUD: 2, _BANDWIDTH: 4, _ALGORITHM: 0}
_TEMPERATURE = 2526
_FRAME = struct.Struct("<BB4H")


@dataclass(frozen=True)
class _Firmware:
    fast_rates: dict[int, float]  # any other code above 9 stops the stream
    registers: dict[int, int]  # beyond the common ones
    modern: bool = False  # needs unlocking, answers reads, and changes rate and baud at once


_FIRMWARE = {
    "early": _Firmware({0x0A: 200}, {}),
    "2017": _Firmware({0x0A: 125, 0x0B: 200}, {_STILL_TIME: 0}),
    "current": _Firmware({0x0B: 200}, {_VERSION: 11608, _STILL_THRESHOLD: 0, _STILL_TIME: 1000}, modern=True),
}


def emulate(
    settings: Jy901Settings,
    pose: Callable[[], Array],
    rng: np.random.Generator,
    ideal: bool,
    *,
    firmware: Generation = "current",
) -> list[Emulator]:
    """A unit at factory settings but for its baud rate. `pose` gives the platform's roll, pitch and yaw."""
    return [Jy901Emulator(settings, pose, rng, ideal, firmware=firmware)]


@kernel
def _sense(pose: Array, mounting: Array, state: Array) -> None:
    """Update `state`: angles (0-2), the turn since the last call in body axes (3-5), quaternion (6-9)."""
    q = rotation.multiply(rotation.from_angles(pose), (mounting[0], mounting[1], mounting[2], mounting[3]))
    rotation.to_angles(q, state)
    before = (state[6], -state[7], -state[8], -state[9])
    state[3], state[4], state[5] = rotation.difference(before, (q[0], -q[1], -q[2], -q[3]))
    state[6], state[7], state[8], state[9] = q


def _triples(rng: np.random.Generator, spread: float) -> Iterator[list[float]]:
    while True:
        yield from rng.normal(0.0, spread, (256, 3)).tolist()


class _Attitude:
    """What the unit believes: the truth through its mounting, plus noise and a wandering yaw zero."""

    def __init__(
        self, pose: Callable[[], Array], mounting: Array, rng: np.random.Generator, ideal: bool
    ) -> None:
        errors = 0.0 if ideal else 1.0
        askew = errors * rng.uniform(-MOUNTING_ERROR, MOUNTING_ERROR, 3)
        self._mounting = np.array(
            rotation.multiply(rotation.from_angles(mounting), rotation.from_angles(askew))
        )
        self._drift = errors * YAW_DRIFT * float(rng.choice((-1, 1)))
        self._noise = errors * NOISE
        self._pose = pose
        self._draws = _triples(rng, self._noise)
        self._state = np.zeros(10)
        _sense(np.zeros(3), self._mounting, self._state)  # compile before time runs
        self._time: float | None = None
        self._yaw = self._bias = self._steady_rate = self._steady_for = 0.0
        self.offset = [0.0, 0.0, errors * float(rng.uniform(-math.pi, math.pi))]
        self.pull = (0.0, 0.0)  # a yaw error still to come, and its rate
        self.angles = self.rates = [0.0, 0.0, 0.0]

    def restart(self) -> None:
        self.offset = [0.0, 0.0, -self._yaw]
        self._bias = self._steady_for = 0.0

    def sample(self, now: float, still: tuple[float, float]) -> None:
        """A yaw rate that stays within `still[0]` for `still[1]` seconds is taken for gyro bias."""
        _sense(self._pose(), self._mounting, self._state)
        roll, pitch, yaw, *turn = self._state.tolist()
        if self._time is not None and now > self._time:
            step = now - self._time
            yaw_rate = math.remainder(yaw - self._yaw, math.tau) / step + self._drift
            self._steady_for += step
            if abs(yaw_rate - self._steady_rate) >= still[0]:
                self._steady_rate, self._steady_for = yaw_rate, 0.0
            if not still[0]:
                self._bias = 0.0
            elif self._steady_for > still[1]:
                self._bias = yaw_rate
            left, speed = self.pull
            pulled = math.copysign(min(abs(left), speed * step), left)
            self.pull = (left - pulled, speed)
            self.offset[2] += (self._drift - self._bias) * step + pulled
            clamped = self._steady_for > still[1]
            self.rates = (
                [0.0] * 3 if clamped else [turn[0] / step, turn[1] / step, turn[2] / step - self._bias]
            )
        self._time, self._yaw = now, yaw
        noise, offset = next(self._draws), self.offset
        self.angles = [roll + offset[0] + noise[0], pitch + offset[1] + noise[1], yaw + offset[2] + noise[2]]


class Jy901Emulator:
    """`saved` overrides factory registers. A write within `busy` seconds of the last one is lost."""

    registers: dict[int, int]  # as they stand; `saved` is what a power cycle restores
    baud: int
    _input: bytes
    _asked: int | None  # the register whose read is answered with the next burst
    _booted: float
    _due: float
    _period: float
    _refresh: float  # when the attitude is next taken
    _hold: float  # for how long each attitude is repeated
    _still: tuple[float, float]

    def __init__(
        self,
        settings: Jy901Settings,
        pose: Callable[[], Array],
        rng: np.random.Generator,
        ideal: bool,
        *,
        firmware: Generation = "current",
        saved: dict[int, int] | None = None,
        clock_error: float = 0.0,
        busy: float = 0.02,
    ) -> None:
        self._firmware = _FIRMWARE[firmware]
        self._attitude = _Attitude(pose, np.radians(settings.mounting_deg), rng, ideal)
        self._delay = settings.delay_ms / 1e3 if ideal else DELAY
        self._clock_error = clock_error
        self._busy = busy
        self.saved = (
            _FACTORY | self._firmware.registers | {_BAUD: _BAUDS.index(settings.baud)} | (saved or {})
        )
        self._now = self._frozen_until = self._silent_until = 0.0
        self._power_up(float(rng.uniform(0, 0.01)))

    def receive(self, data: bytes, baud: int, now: float) -> list[Burst]:
        self._now = now
        if baud != self.baud or now < self._booted:
            return []
        self._input += data
        while (start := self._input.find(b"\xff\xaa")) >= 0 and len(self._input) >= start + 5:
            register, value = struct.unpack_from("<BH", self._input, start + 2)
            self._input = self._input[start + 5 :]
            self._obey(register, value, now)
        self._input = self._input[-4:]
        return []

    def next_event(self) -> float:
        return self._due

    def advance(self, now: float) -> list[Burst]:
        self._now = now
        self._due = now + self._period
        if now >= self._refresh and now >= self._frozen_until:
            self._attitude.sample(now, self._still)
            self._refresh = now + self._hold - 1e-6
        frames = [self._frame(kind, now) for kind in self._kinds]
        if self._asked is not None:
            frames.append(_frame(0x5F, *(self.registers.get(self._asked + n, 0) for n in range(4))))
            self._asked = None
        if now < self._silent_until:
            return []
        # The link delivers a burst whole, so the angles must not wait for the frames behind them.
        parts = (frames[: self._through_angles], frames[self._through_angles :])
        return [Burst(now + self._delay, b"".join(part), self.baud) for part in parts if part]

    def faults(self) -> Faults:
        def freeze(duration_s: float = math.inf) -> None:
            self._frozen_until = self._due + duration_s

        def silent(duration_s: float = math.inf) -> None:
            self._silent_until = self._due + duration_s

        def jump(angle_deg: float = 20.0, axis: str = "roll") -> None:
            self._attitude.offset[("roll", "pitch", "yaw").index(axis)] += math.radians(angle_deg)

        def magnetic(angle_deg: float = 20.0, over_s: float = 1.0) -> None:
            """Acts in 6-axis mode too, where it stands for a unit that ignored that setting."""
            self._attitude.pull = (math.radians(angle_deg), abs(math.radians(angle_deg)) / max(over_s, 1e-9))

        def brown_out(duration_s: float = 0.5) -> None:
            """Unsaved settings are lost, and yaw restarts from zero."""
            self._attitude.restart()
            self._power_up((self._due if self._due < self._now + 1 else self._now) + duration_s)

        return {
            "imu-freeze": freeze,
            "imu-silent": silent,
            "imu-jump": jump,
            "magnetic-yaw": magnetic,
            "brown-out": brown_out,
        }

    def _power_up(self, at: float) -> None:
        self.registers = dict(self.saved)
        self._input = b""
        self._asked = None
        self._asleep = False
        self._unlocked_until = self._busy_until = self._refresh = -math.inf
        self._due = self._booted = at
        self._configure(at, link=True)

    def _obey(self, register: int, value: int, now: float) -> None:
        modern = self._firmware.modern
        if register == _READ:
            self._asked = value if modern else None
            return
        if now < self._busy_until:
            return
        self._busy_until = now + self._busy
        if register == _UNLOCK and value == 0xB588:
            self._unlocked_until = now + 10
        elif modern and now > self._unlocked_until:
            return
        elif register == _SAVE and value == 0xFF:
            if modern:
                self._power_up(now + 0.5)
        elif register == _SAVE:
            self.saved = _FACTORY | self._firmware.registers if value == 1 else dict(self.registers)
        elif register == _SLEEP:
            self._asleep = not self._asleep
            self._configure(now, link=False)
        elif register == _BAUD and value not in (range(1, 8) if modern else range(10)):
            return
        elif register in self.registers:
            self.registers[register] = value
            self._configure(now, link=modern)

    def _configure(self, now: float, link: bool) -> None:
        """Put the registers into effect; rate and baud only if `link`."""
        registers = self.registers
        if link:
            self.baud = _BAUDS[registers[_BAUD]]
            self._rate = (_RATES | self._firmware.fast_rates).get(registers[_RATE], 0)
        self._kinds = [0x50 + bit for bit in range(11) if registers[_CONTENT] >> bit & 1]
        self._through_angles = sum(kind <= 0x53 for kind in self._kinds)
        if self._asleep or not self._rate:
            self._due = self._period = math.inf
        else:  # over the link's budget, it slows down without a word
            self._period = max(1 / self._rate, 110 * len(self._kinds) / self.baud) * (1 + self._clock_error)
            self._due = min(self._due, now + self._period)
        bandwidth = _BANDWIDTHS.get(registers[_BANDWIDTH], 20)
        self._hold = 1 / bandwidth if bandwidth < self._rate else 0.0
        if self._firmware.modern:  # in 0.001 °/s, and a threshold under the gyro's noise is never met
            threshold = registers[_STILL_THRESHOLD] or 50
            self._still = (math.radians(threshold / 1e3) * (threshold > 10), registers[_STILL_TIME] / 1e3)
        else:
            self._still = (math.radians(0.05) * (registers.get(_STILL_TIME) == 0), 1.0)

    def _frame(self, kind: int, now: float) -> bytes:
        roll, pitch, yaw = angles = self._attitude.angles
        if kind == 0x53:
            scale = 32768 / math.pi
            return _frame(
                kind, roll * scale, pitch * scale, yaw * scale, self.registers.get(_VERSION, _TEMPERATURE)
            )
        if kind == 0x51:
            level = 2048 * math.cos(pitch)
            return _frame(
                kind, -2048 * math.sin(pitch), level * math.sin(roll), level * math.cos(roll), _TEMPERATURE
            )
        if kind == 0x52:
            x, y, z = (math.degrees(rate) * 32768 / 2000 for rate in self._attitude.rates)
            return _frame(kind, x, y, z, _TEMPERATURE)
        if kind == 0x54:
            return _frame(kind, 400 * math.sin(yaw), 400 * math.cos(yaw), -780, _TEMPERATURE)
        if kind == 0x59:
            return _frame(
                kind, *(min(32767, 32768 * part) for part in rotation.from_angles(np.array(angles)))
            )
        if kind == 0x50:  # from 2015-01-01 at power-up
            seconds, millis = divmod(round((now - self._booted) * 1e3), 1000)
            clock = (seconds // 3600 % 24) << 8 | 1, (seconds % 60) << 8 | seconds // 60 % 60
            return _frame(kind, 1 << 8 | 15, *clock, millis)
        return _frame(kind, 0, 0, 0, 0)


def _frame(kind: int, *words: float) -> bytes:
    body = _FRAME.pack(0x55, kind, *[round(word) & 0xFFFF for word in words])
    return body + bytes((sum(body) & 255,))
