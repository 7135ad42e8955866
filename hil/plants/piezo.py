"""Piezo stages with their amplifiers' output stages: what lies behind every piezo emulator.

Each step runs: slew limit > servo and notch (closed loop) > voltage and current limits > hysteresis >
creep > first mode. Inside, drive is a fraction of the voltage range and position a fraction of the stroke.
"""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from flexhost.drivers.piezo.settings import PiezoSettings
from flexhost.hil.emulator import Faults
from flexhost.models.base import Array
from flexhost.models.jit import kernel

STEP = 1e-4  # s
HISTORY = 256  # steps for which outputs are remembered
HEADROOM = 0.2  # of the range, at each end, for the servo: a 0 to 100 V stage is rated for -20 to 120 V
MODE_HZ, MODE_DAMPING, SERVO_HZ = 250.0, 0.03, 30.0
CREEP = 0.015  # a decade
CREEP_RATES = tuple(-math.expm1(-STEP / lag) for lag in (0.1, 1.0, 10.0, 100.0, 1000.0))
SENSOR_NOISE = 5e-9  # m
BETA, GAMMA, SKEW = 2.4, 0.4, 0.35  # the shape of the Bouc-Wen loop

# A stage is one row: its inputs, its constants, then its state.
CLOSED, TARGET, SLEW, KNOB, FLOOR, CEILING, LOAD, JAMMED = range(8)
CHARGE, ALPHA, SCALE, ZERO, CREEP_GAIN, REST, COSINE, SINE, COUPLING, B0, B1, B2, A2 = range(8, 21)
RAMPED, INTEGRAL, NOTCH1, NOTCH2, DRIVE, SATURATED, LAG, POSITION, SPEED = range(21, 30)
LOW_DRIVE, HIGH_DRIVE, LOW_POSITION, HIGH_POSITION, CREEPS = range(30, 35)


@kernel
def _lag_after(lag: float, start: float, end: float) -> float:
    """Bouc-Wen's hysteretic variable after the drive moves. SKEW makes the two branches differ."""
    pieces = int(abs(end - start) / 0.005) + 1
    step = (end - start) / pieces
    sign = 1.0 if step > 0 else -1.0
    for piece in range(pieces):
        drive = start + (piece + 0.5) * step
        lag += step * (1.0 - SKEW * (2 * drive - 1) - BETA * sign * lag - GAMMA * abs(lag))
    return lag


@kernel
def _integrate(rows: Array, history: Array, strokes: Array, travel: Array, first: int, last: int) -> None:
    for index in range(rows.shape[0]):
        s = rows[index]
        for step in range(first + 1, last + 1):
            s[RAMPED] += min(max(s[TARGET] - s[RAMPED], -s[SLEW]), s[SLEW])
            wanted = s[RAMPED] + s[KNOB]
            if s[CLOSED]:
                error = wanted - s[POSITION]
                notched = s[B0] * error + s[NOTCH1]
                s[NOTCH1] = s[B1] * (error - notched) + s[NOTCH2]
                s[NOTCH2] = s[B2] * error - s[A2] * notched
                wanted = s[INTEGRAL] + 2 * math.pi * SERVO_HZ * STEP * notched
            allowed = min(max(wanted, s[FLOOR]), s[CEILING])
            s[SATURATED] = abs(allowed - wanted) > 1e-7
            drive = s[DRIVE] + min(max(allowed - s[DRIVE], -s[CHARGE]), s[CHARGE])
            s[LAG] = _lag_after(s[LAG], s[DRIVE], drive)
            s[DRIVE] = s[INTEGRAL] = drive

            strain = s[SCALE] * (drive - s[ALPHA] * s[LAG]) - s[ZERO]
            balance = strain + s[LOAD]
            for decade in range(len(CREEP_RATES)):
                s[CREEPS + decade] += CREEP_RATES[decade] * (strain - s[REST] - s[CREEPS + decade])
                balance += s[CREEP_GAIN] * s[CREEPS + decade]
            if not s[JAMMED]:
                offset = s[POSITION] - balance
                s[POSITION] = balance + (s[COSINE] + s[COUPLING]) * offset + s[SINE] * s[SPEED]
                s[SPEED] = (s[COSINE] - s[COUPLING]) * s[SPEED] - s[SINE] * offset
                if abs(s[SPEED]) < 1e-30:  # a decay into subnormal numbers would be very slow to compute
                    s[SPEED] = 0.0

            s[LOW_DRIVE], s[HIGH_DRIVE] = min(s[LOW_DRIVE], drive), max(s[HIGH_DRIVE], drive)
            s[LOW_POSITION] = min(s[LOW_POSITION], s[POSITION])
            s[HIGH_POSITION] = max(s[HIGH_POSITION], s[POSITION])
            history[index, step % HISTORY, 0] = s[POSITION]
            history[index, step % HISTORY, 1] = drive
        travel[index] = (s[POSITION] - 0.5) * strokes[index]


@cache
def _major_loop() -> tuple[float, float, float]:
    """The hysteretic variable at the settled full loop's bottom and top, and the branches' widest gap."""
    drives = np.linspace(0.0, 1.0, 51).tolist()
    cycle = drives[1:] + drives[-2::-1]
    lags = [0.0]
    for start, end in zip([0.0, *cycle * 4], cycle * 4, strict=False):
        lags.append(_lag_after(lags[-1], start, end))
    rising, falling = lags[-101:-50], lags[:-52:-1]
    return rising[0], rising[-1], max(up - down for up, down in zip(rising, falling, strict=True))


def _constants(width: float, mode_hz: float, notch_hz: float) -> dict[int, float]:
    bottom, top, gap = _major_loop()
    alpha = width / (gap + width * (top - bottom))
    scale = 1 / (1 - alpha * (top - bottom))
    turn, root = 2 * math.pi * mode_hz * STEP, math.sqrt(1 - MODE_DAMPING**2)
    decay = math.exp(-MODE_DAMPING * turn)
    sine = decay * math.sin(turn * root) / root
    # Without a notch, a 30 Hz integrator would make the mode unstable. Bilinear, with damping 0.05 over 0.7.
    k = math.tan(math.pi * notch_hz * STEP)
    a0 = 1 + 1.4 * k + k * k
    return {
        ALPHA: alpha,
        SCALE: scale,
        ZERO: -scale * alpha * bottom,
        COSINE: decay * math.cos(turn * root),
        SINE: sine,
        COUPLING: MODE_DAMPING * sine,
        B0: (1 + 0.1 * k + k * k) / a0,
        B1: 2 * (k * k - 1) / a0,
        B2: (1 - 0.1 * k + k * k) / a0,
        A2: (1 - 1.4 * k + k * k) / a0,
    }


class PiezoStages:
    """`count` stages, powered up at 0 V with their servos off. Emulators drive them through `channels`."""

    def __init__(self, count: int, settings: PiezoSettings, rng: np.random.Generator, ideal: bool) -> None:
        self.count = count
        self.settings = settings
        spread = np.zeros((4, count)) if ideal else rng.uniform(-1, 1, (4, count))
        self._strokes = settings.stroke_um * 1e-6 * (1 + 0.02 * spread[0])
        self._rows = np.zeros((count, CREEPS + len(CREEP_RATES)))
        self._history = np.zeros((count, HISTORY, 2))
        self._travel = np.zeros(count)
        self.step = 0
        self.noise = _noise(np.random.default_rng(rng.integers(2**63)), 0.0 if ideal else SENSOR_NOISE * 1e6)
        volts = settings.voltage_max_v - settings.voltage_min_v
        drive = -settings.voltage_min_v / volts
        for row, history, (width, mode, tuning) in zip(self._rows, self._history, spread[1:].T, strict=True):
            mode_hz = MODE_HZ * (1 + 0.2 * mode)
            constants = _constants(
                0.0 if ideal else 0.125 + 0.025 * width, mode_hz, mode_hz * (1 + 0.02 * tuning)
            )
            row[list(constants)] = list(constants.values())
            row[CHARGE] = settings.current_limited_slew * STEP / volts
            row[CREEP_GAIN] = 0.0 if ideal else CREEP
            row[LAG] = _lag_after(_major_loop()[0], 0.0, drive)
            rest = row[SCALE] * (drive - row[ALPHA] * row[LAG]) - row[ZERO]
            row[[TARGET, RAMPED, INTEGRAL, DRIVE, LOW_DRIVE, HIGH_DRIVE]] = drive
            row[[REST, POSITION, LOW_POSITION, HIGH_POSITION]] = rest
            row[[SLEW, FLOOR, CEILING]] = math.inf, -HEADROOM, 1 + HEADROOM
            history[:] = rest, drive
        self.channels = [Channel(self, *pair) for pair in zip(self._rows, self._history, strict=True)]
        _integrate(
            self._rows, self._history, self._strokes, self._travel, 0, 0
        )  # Compiles the kernel before the clock starts.

    @property
    def travel(self) -> Array:
        """True metres from mid-stroke."""
        return self._travel.copy()

    def advance(self, now: float) -> None:
        step = int(now / STEP + 1e-6)
        if step > self.step:
            _integrate(self._rows, self._history, self._strokes, self._travel, self.step, step)
            self.step = step

    def peaks(self) -> dict[str, float]:
        """`voltage_fraction` is 1 at either end of the rating, which in closed loop includes the headroom."""
        low, high = float(self._rows[:, LOW_DRIVE].min()), float(self._rows[:, HIGH_DRIVE].max())
        return {
            "voltage_min_v": self.channels[0].to_volts(low),
            "voltage_max_v": self.channels[0].to_volts(high),
            "voltage_fraction": max(0.5 - low, high - 0.5) / (0.5 + HEADROOM * self.settings.closed_loop),
            "travel_min_m": float(((self._rows[:, LOW_POSITION] - 0.5) * self._strokes).min()),
            "travel_max_m": float(((self._rows[:, HIGH_POSITION] - 0.5) * self._strokes).max()),
        }

    def faults(self) -> Faults:
        def jam(actuator: int = 1) -> None:
            self._rows[self.index(actuator), JAMMED] = 1.0

        def push(actuator: int = 1, travel_um: float = 10.0) -> None:
            self._rows[self.index(actuator), LOAD] = travel_um / self.settings.stroke_um

        return {"stage-jam": jam, "stage-push": push}

    def index(self, actuator: int) -> int:
        if actuator not in range(1, self.count + 1):
            raise ValueError(f"actuator must be from 1 to {self.count}, not {actuator}")
        return int(actuator) - 1


def _noise(rng: np.random.Generator, size: float) -> Iterator[float]:
    while True:
        yield from (size * rng.standard_normal(1024)).tolist()


class Channel:
    """One stage as its amplifier sees it: set-points in µm in closed loop, and in volts in open loop."""

    def __init__(self, stages: PiezoStages, row: Array, history: Array) -> None:
        self._stages, self._row, self._history = stages, row, history
        settings = stages.settings
        self.stroke_um = settings.stroke_um
        self._zero, self._volts = settings.voltage_min_v, settings.voltage_max_v - settings.voltage_min_v
        self.servo_range = (self.to_volts(-HEADROOM), self.to_volts(1 + HEADROOM))
        self.closed = False
        self._stuck = False

    def to_volts(self, drive: float) -> float:
        return self._zero + drive * self._volts

    @property
    def target(self) -> float:
        value = float(self._row[TARGET])
        return value * self.stroke_um if self.closed else self.to_volts(value)

    @target.setter
    def target(self, value: float) -> None:
        self._row[TARGET] = value / self.stroke_um if self.closed else (value - self._zero) / self._volts

    @property
    def span(self) -> float:
        return self.stroke_um if self.closed else self._volts

    @property
    def time(self) -> float:
        return self._stages.step * STEP

    @property
    def saturated(self) -> bool:
        return bool(self._row[SATURATED])

    def position(self, age: float = 0.0) -> float:
        """What the stage's sensor read `age` seconds ago, in µm."""
        return self._past(age, 0) * self.stroke_um + next(self._stages.noise)

    def voltage(self, age: float = 0.0) -> float:
        return self.to_volts(self._past(age, 1))

    def set_servo(self, closed: bool) -> None:
        """Switch over without a bump: the present position or voltage becomes the target."""
        if closed != self.closed:
            self._row[CLOSED] = self.closed = closed
            self._row[[NOTCH1, NOTCH2]] = 0.0
            self.halt()

    def halt(self) -> None:
        row = self._row
        row[TARGET] = row[RAMPED] = row[POSITION if self.closed else DRIVE] - row[KNOB]

    def limit_slew(self, spans_per_second: float) -> None:
        self._row[SLEW] = spans_per_second * STEP

    def limit_output(self, low_v: float, high_v: float) -> None:
        if not self._stuck:
            self._row[[FLOOR, CEILING]] = (np.array([low_v, high_v]) - self._zero) / self._volts

    def stick(self, headroom_v: float) -> None:
        """From now on the output cannot move further than `headroom_v` from where it is."""
        self.limit_output(self.voltage() - headroom_v, self.voltage() + headroom_v)
        self._stuck = True

    def turn_knob(self, volts: float) -> None:
        self._row[KNOB] = volts / self._volts

    def power_off(self) -> None:
        self.set_servo(False)
        self.limit_slew(math.inf)
        self.target = 0.0

    def _past(self, age: float, column: int) -> float:
        step = self._stages.step - min(round(age / STEP), HISTORY - 1)
        return self._history.item(step % HISTORY, column)
