"""The simulated 3R mechanism: the rod model with its own errors, solved at every step, behind a lag."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy.linalg import expm

from flexhost.hil.emulator import Faults
from flexhost.models.base import Array, ModelError
from flexhost.models.cable.design import DEFAULT_BOX, CableDesign
from flexhost.models.cable.equilibrium import RodEquilibrium
from flexhost.models.cable.parts import Parts
from flexhost.models.cable.rod_model import ROW_ANGLES, ROW_LENGTHS, ROW_SLACK, ROW_TENSIONS, RodModel
from flexhost.models.jit import kernel

STEP = 1 / 200  # s
DAMPING_RATIO = 0.2  # assumed: friction in the ring, the guide holes and the sensor's lead
STARTS = ("random", "slack", "home")

_STUCK_STIFFNESS = 2e4  # N/m, assumed for the short run of cable between a spool and an obstruction
_RETRY = 0.25  # s; a failed solve is slow, and must not starve the emulators
_UNBOUNDED = 1e3  # m: the length of a snapped cable

# Rows of a (6, 3) array, a column for each cable. A cable that has not stuck has NaN for those two.
_INITIAL, _PAID_OUT, _ACTING, _SNAPPED, _STUCK_LENGTH, _STUCK_TENSION = range(6)
_PEAKS = ("tension_n", "spool_tension_n", "tilt_rad", "slack_m", "yaw_rad", "cable_length_min_m")
_TENSION, _SPOOL_TENSION, _TILT, _SLACK, _YAW, _SHORTEST = range(6)


class Spools(Protocol):
    """What the mechanism needs of its winches."""

    @property
    def spool_angles(self) -> Array:
        """Radians turned since time zero. Positive winds in."""

    @property
    def load(self) -> Array:
        """Written by the mechanism: each cable's torque in N m, resisting a positive turn."""

    def advance(self, now: float) -> None: ...

    def faults(self) -> Faults: ...


def as_built(design: CableDesign, rng: np.random.Generator) -> Parts:
    """A prototype of `design`. Each coordinate of each anchor and hole, and each half rod, errs by itself."""
    nominal = Parts.nominal(design)
    stiffness, mass = rng.uniform(0.8, 1.2, 6), nominal.mass + rng.uniform(0.0, 0.05)
    return replace(
        nominal,
        anchors=nominal.anchors + rng.uniform(-0.5e-3, 0.5e-3, (3, 3)),
        holes=nominal.holes + rng.uniform(-0.5e-3, 0.5e-3, (3, 3)),
        rod_lengths=nominal.rod_lengths + rng.uniform(-1e-3, 1e-3, 6),
        bending=nominal.bending * stiffness,
        torsion=nominal.torsion * stiffness,
        mass=mass,
    )


class CablePlant:
    """The platform follows the static equilibrium as a damped oscillator, at its lowest mode at home.

    Where the rod model has no stable answer, the platform stays, the cables stretch and `peaks` counts it.
    For a mis-wired rig, winch k drives cable `cable_order[k - 1]`, and the winches in `reversed_spools` are
    wound the other way. Both count from 1.
    """

    def __init__(
        self,
        design: CableDesign,
        winches: Spools,
        rng: np.random.Generator,
        ideal: bool,
        start: str = "random",
        *,
        reversed_spools: Collection[int] = (),
        cable_order: Sequence[int] = (1, 2, 3),
    ) -> None:
        if start not in STARTS:
            raise ValueError(f"start must be one of {', '.join(STARTS)}, not {start!r}")
        if sorted(cable_order) != [1, 2, 3] or not set(reversed_spools) <= {1, 2, 3}:
            raise ValueError(
                "cable_order must hold 1, 2 and 3 once each, and reversed_spools no other number"
            )
        self._winches = winches
        parts, spool_errors = as_built(design, rng), rng.uniform(0.99, 1.01, 3)
        self.model = RodModel(design, None if ideal else parts)
        self.frequency = self.model.natural_frequency()
        self._winding = np.zeros((3, 3))  # cable wound in, per radian of each spool
        for winch, cable in enumerate(cable_order):
            radius = design.spool_radius_mm * 1e-3 * (1.0 if ideal else spool_errors[winch])
            self._winding[cable - 1, winch] = -radius if winch + 1 in reversed_spools else radius

        self._cables = np.zeros((6, 3))
        self._cables[_INITIAL], self._cables[_STUCK_LENGTH:] = self._starting_lengths(start, rng), np.nan
        self._lengths = self._cables[_ACTING]
        self._solution = self.model.forward_rows(self._cables[_INITIAL])
        self._steps = self._unsolved = 0
        self._now = self._retry_at = 0.0
        self._motion = np.array([self._solution[ROW_ANGLES], np.zeros(3)])  # angles, and their rates
        self._transition = _oscillator_step(math.tau * self.frequency)
        self._peaks = np.array([0.0, 0.0, 0.0, 0.0, -math.inf, math.inf])
        self._step()
        self.pose()  # compile before time runs

    @property
    def equilibrium(self) -> RodEquilibrium:
        """The last that was found."""
        return RodEquilibrium(*self._solution)

    def advance(self, now: float) -> None:
        while (self._steps + 1) * STEP <= now + 1e-12:
            self._steps += 1
            self._winches.advance(self._steps * STEP)
            self._step()
        self._winches.advance(now)
        if now > self._now:
            self._now = now

    def pose(self) -> Array:
        pose = np.empty(3)
        _coast(self._motion, self._now - self._steps * STEP, pose)
        return pose

    def peaks(self) -> dict[str, float]:
        """`tension_n` is what the mechanism bore. `spool_tension_n` is higher if a winch pulled on a jam."""
        return dict(zip(_PEAKS, self._peaks.tolist(), strict=True), unsolved_steps=float(self._unsolved))

    def faults(self) -> Faults:
        return {**self._winches.faults(), "cable-snap": self._snap, "cable-jam": self._jam}

    def _starting_lengths(self, start: str, rng: np.random.Generator) -> Array:
        slack, pose, coin = rng.uniform(0.0, 0.025, 3), rng.uniform(*DEFAULT_BOX), rng.random()
        if start == "slack" or (start == "random" and coin < 0.5):
            return self.model.rest().lengths + slack
        return self.model.inverse(np.zeros(3) if start == "home" else pose, pushing=True).lengths

    def _snap(self, cable: int = 1) -> None:
        self._cables[_SNAPPED, _index(cable)] = 1.0

    def _jam(self, cable: int = 1) -> None:
        """The cable sticks at its hole."""
        index = _index(cable)
        if math.isnan(self._cables[_STUCK_LENGTH, index]):
            self._cables[_STUCK_LENGTH:, index] = self._solution[[ROW_LENGTHS, ROW_TENSIONS], index]

    def _step(self) -> None:
        winches, before = self._winches, self._solution
        solved = not _pay_out(self._cables, self._winding, winches.spool_angles, before) or self._solve()
        self._unsolved += not solved
        _swing(self._motion, self._transition, before, self._solution, self._peaks)
        _pull(self._cables, self._winding, self._solution, solved, winches.load, self._peaks)

    def _solve(self) -> bool:
        if self._steps * STEP < self._retry_at:
            return False
        try:
            self._solution = self.model.forward_rows(self._lengths)
        except ModelError:
            self._retry_at = self._steps * STEP + _RETRY
            return False
        return True


@kernel
def _pay_out(cables: Array, winding: Array, spool_angles: Array, solution: Array) -> bool:
    """Find the lengths that act on the platform. True if `solution` was for others."""
    moved = False
    for i in range(3):
        length = cables[_INITIAL, i]
        for winch in range(3):
            length -= winding[i, winch] * spool_angles[winch]
        cables[_PAID_OUT, i] = length
        if cables[_SNAPPED, i]:
            length = _UNBOUNDED
        elif not math.isnan(cables[_STUCK_LENGTH, i]):
            length = cables[_STUCK_LENGTH, i]
        cables[_ACTING, i] = length
        moved |= not abs(length - solution[ROW_LENGTHS, i]) < 1e-9
    return moved


@kernel
def _swing(motion: Array, transition: Array, before: Array, after: Array, peaks: Array) -> None:
    """One step of the oscillator, while its equilibrium moves from `before` to `after`."""
    for i in range(3):
        offset, rate = motion[0, i] - before[ROW_ANGLES, i], motion[1, i]
        drift = (after[ROW_ANGLES, i] - before[ROW_ANGLES, i]) / STEP
        for row in range(2):
            motion[row, i] = (
                transition[row, 0] * offset + transition[row, 1] * rate + transition[row, 2] * drift
            )
        motion[0, i] += after[ROW_ANGLES, i]
    peaks[_TILT] = max(peaks[_TILT], math.acos(math.cos(motion[0, 0]) * math.cos(motion[0, 1])))
    peaks[_YAW] = max(peaks[_YAW], motion[0, 2])


@kernel
def _pull(cables: Array, winding: Array, solution: Array, solved: bool, load: Array, peaks: Array) -> None:
    """Load the winches with the cables' tensions."""
    load[0] = load[1] = load[2] = 0.0
    for i in range(3):
        tension, slack = solution[ROW_TENSIONS, i], solution[ROW_SLACK, i]
        if not solved:
            stretch = solution[ROW_LENGTHS, i] - slack - cables[_ACTING, i]
            tension = max(0.0, tension + _STUCK_STIFFNESS * stretch)
        peaks[_TENSION] = max(peaks[_TENSION], tension)
        peaks[_SHORTEST] = min(peaks[_SHORTEST], cables[_ACTING, i])
        if cables[_SNAPPED, i]:
            continue
        if not math.isnan(cables[_STUCK_LENGTH, i]):
            stretch = cables[_STUCK_LENGTH, i] - cables[_PAID_OUT, i]
            tension = max(0.0, cables[_STUCK_TENSION, i] + _STUCK_STIFFNESS * stretch)
        peaks[_SPOOL_TENSION] = max(peaks[_SPOOL_TENSION], tension)
        peaks[_SLACK] = max(peaks[_SLACK], slack)
        for winch in range(3):
            load[winch] += tension * winding[i, winch]


@kernel
def _coast(motion: Array, seconds: float, pose: Array) -> None:
    for i in range(3):
        pose[i] = motion[0, i] + motion[1, i] * seconds


def _index(cable: int) -> int:
    if cable not in (1, 2, 3):
        raise ValueError(f"cable must be 1, 2 or 3, not {cable!r}")
    return int(cable) - 1


def _oscillator_step(omega: float) -> Array:
    """Maps (offset from equilibrium, speed, the equilibrium's speed) to the first two, one step later."""
    system = np.array([[0.0, 1.0, -1.0], [-(omega**2), -2 * DAMPING_RATIO * omega, 0.0], [0.0, 0.0, 0.0]])
    return np.asarray(expm(system * STEP)[:2])
