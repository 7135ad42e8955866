"""Winches: an MX-64's motor, gears and position loop, with a spool on the horn.

Motor and friction are fit "m4" that Rhoban's BAM project (github.com/Rhoban/bam) identified on a real
MX-64, in SI units at the output shaft. The encoder sits on that shaft, so it sees the backlash. The
drag of the horn and the thermal figures are assumed.
"""

import math

import numpy as np

from flexhost.hil.emulator import Faults
from flexhost.models.base import Array
from flexhost.models.jit import kernel

STEP = 0.5e-3  # s
TICK = math.tau / 4096  # rad

TORQUE_CONSTANT = 1.6632  # N m/A, and V s/rad
RESISTANCE = 3.156  # ohm
_INERTIA = 0.01096  # kg m²
_VISCOUS = 0.01475  # N m s/rad
_COULOMB, _STICTION, _LOAD_STICTION = 0.0615, 0.0239, 0.2343  # N m, N m, 1
_STRIBECK_SPEED, _STRIBECK_POWER = 1.521, 1.334  # rad/s, 1
_TOP_DUTY = 0.9625
_SUPPLY = 12.0  # V
_BACKLASH = math.radians(20 / 60)
_HORN_DRAG, _HORN_DAMPING = 0.002, 0.05  # N m, N m s/rad: what resists the horn within the backlash
_AMBIENT, _THERMAL_RESISTANCE, _THERMAL_TIME = 30.0, 8.0, 600.0  # °C, K/W, s

# Columns of `Winches.state`. The servo's firmware writes the first five; a duty limit of 0 is torque off.
GOAL, GAIN, DUTY_LIMIT, SPEED_LIMIT, SETPOINT = range(5)  # rad, 1/rad, 1, rad/s (0: none), rad
HORN, SPEED, DUTY, CURRENT, TEMPERATURE, STALL_TIME = range(5, 11)  # rad, rad/s, 1, A, °C, s
_GEAR, _START, _SIGN, _JAMMED = range(11, 15)


class Winches:
    """`spool_angles` is what each has wound in since time zero, in rad. `load` resists that, in N m."""

    def __init__(self, count: int, rng: np.random.Generator, ideal: bool = False) -> None:
        self.spool_angles = np.zeros(count)
        self.load = np.zeros(count)
        self.state = np.zeros((count, _JAMMED + 1))
        start = np.full(count, math.pi) if ideal else rng.uniform(0, math.tau, count)
        for column in (GOAL, SETPOINT, HORN, _GEAR, _START):
            self.state[:, column] = start
        self.state[:, TEMPERATURE] = _AMBIENT
        self.state[:, _SIGN] = 1.0
        self._flaws = 0.0 if ideal else 1.0
        self.time = 0.0
        self._steps = 0
        _integrate(self.state, self.load, self.spool_angles, self._flaws, 0)  # compile before time runs

    def advance(self, now: float) -> None:
        self.time = now
        steps = int(now / STEP + 1e-6) - self._steps
        if steps > 0:
            self._steps += steps
            _integrate(self.state, self.load, self.spool_angles, self._flaws, steps)

    def reverse(self, index: int) -> None:
        """Wind this winch's cable the other way round its spool."""
        row = self.state[index]
        row[_START] = 2 * row[HORN] - row[_START]
        row[_SIGN] *= -1

    def index(self, actuator: int) -> int:
        """The row of a winch that people count from 1."""
        if not 1 <= actuator <= len(self.state):
            raise ValueError(f"There is no actuator {actuator}: the winches are 1 to {len(self.state)}.")
        return actuator - 1

    def faults(self) -> Faults:
        def jam(actuator: int = 1) -> None:
            self.state[self.index(actuator), _JAMMED] = 1.0

        def reverse(actuator: int = 1) -> None:
            self.reverse(self.index(actuator))

        return {"jam-spool": jam, "reverse-spool": reverse}


@kernel
def _integrate(state: Array, load: Array, spool_angles: Array, flaws: float, steps: int) -> None:
    play = flaws * _BACKLASH / 2
    for winch in range(len(state)):
        row = state[winch]
        external = -row[_SIGN] * load[winch]
        for _ in range(steps):
            slew = row[SPEED_LIMIT] * STEP if row[SPEED_LIMIT] > 0 else math.inf
            row[SETPOINT] += min(max(row[GOAL] - row[SETPOINT], -slew), slew)
            limit = min(row[DUTY_LIMIT], _TOP_DUTY)
            demand = row[GAIN] * (row[SETPOINT] - math.floor(row[HORN] / TICK + 0.5) * TICK)
            duty = min(max(demand, -limit), limit)
            speed = row[SPEED]
            current = (duty * _SUPPLY - TORQUE_CONSTANT * speed) / RESISTANCE if limit > 0 else 0.0
            motor = TORQUE_CONSTANT * current

            # Friction takes whatever torque would stop the gears within this step, up to its budget.
            stribeck = math.exp(-((abs(speed) / _STRIBECK_SPEED) ** _STRIBECK_POWER)) if speed else 1.0
            dry = _COULOMB + stribeck * (_STICTION + _LOAD_STICTION * abs(external - motor))
            budget = flaws * dry + _VISCOUS * abs(speed)
            momentum = _INERTIA * speed / STEP + motor + external
            speed = math.copysign(max(abs(momentum) - budget, 0.0), momentum) * STEP / _INERTIA

            if row[_JAMMED]:
                speed = 0.0
            else:
                row[_GEAR] += speed * STEP
                creep = math.copysign(max(abs(external) - _HORN_DRAG, 0.0), external) / _HORN_DAMPING
                row[HORN] = min(max(row[HORN] + creep * STEP, row[_GEAR] - play), row[_GEAR] + play)

            rise = current * current * RESISTANCE * _THERMAL_RESISTANCE
            row[TEMPERATURE] += (_AMBIENT + rise - row[TEMPERATURE]) * STEP / _THERMAL_TIME
            stalled = 0 < limit < abs(demand) and abs(speed) < 0.1
            row[STALL_TIME] = row[STALL_TIME] + STEP if stalled else 0.0
            row[SPEED], row[DUTY], row[CURRENT] = speed, duty, current
        spool_angles[winch] = row[_SIGN] * (row[HORN] - row[_START])
