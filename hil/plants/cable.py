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
from flexhost.models.cable.parts import Parts
from flexhost.models.cable.rod_model import RodModel

STEP = 1 / 200  # s
DAMPING_RATIO = 0.2  # assumed: friction in the ring, the guide holes and the sensor's lead
STARTS = ("random", "slack", "home")

_STUCK_STIFFNESS = 2e4  # N/m, assumed for the short run of cable between a spool and an obstruction
_RETRY = 0.25  # s; a failed solve is slow, and must not starve the emulators
_UNBOUNDED = 1e3  # m: the length of a snapped cable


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

        self._initial = self._starting_lengths(start, rng)
        self.equilibrium = self.model.forward(self._initial)
        self._solved = self._initial
        self._snapped = np.zeros(3, dtype=bool)
        self._jammed: dict[int, tuple[float, float]] = {}  # cable: its length and tension when it stuck
        self._steps, self._now, self._retry_at = 0, 0.0, 0.0
        self._angles, self._rates = self.equilibrium.angles, np.zeros(3)
        self._transition = _oscillator_step(math.tau * self.frequency)
        self._peaks = dict.fromkeys(
            ["tension_n", "spool_tension_n", "tilt_rad", "slack_m", "unsolved_steps"], 0.0
        )
        self._peaks |= {"cable_length_min_m": math.inf, "yaw_rad": -math.inf}
        self._step()

    def advance(self, now: float) -> None:
        while (self._steps + 1) * STEP <= now + 1e-12:
            self._steps += 1
            self._winches.advance(self._steps * STEP)
            self._step()
        self._winches.advance(now)
        self._now = max(self._now, now)

    def pose(self) -> Array:
        return self._angles + self._rates * (self._now - self._steps * STEP)

    def peaks(self) -> dict[str, float]:
        """`tension_n` is what the mechanism bore. `spool_tension_n` is higher if a winch pulled on a jam."""
        return dict(self._peaks)

    def faults(self) -> Faults:
        return {**self._winches.faults(), "cable-snap": self._snap, "cable-jam": self._jam}

    def _starting_lengths(self, start: str, rng: np.random.Generator) -> Array:
        slack, pose, coin = rng.uniform(0.0, 0.025, 3), rng.uniform(*DEFAULT_BOX), rng.random()
        if start == "slack" or (start == "random" and coin < 0.5):
            return self.model.rest().lengths + slack
        return self.model.inverse(np.zeros(3) if start == "home" else pose, pushing=True).lengths

    def _snap(self, cable: int = 1) -> None:
        self._snapped[_index(cable)] = True

    def _jam(self, cable: int = 1) -> None:
        """The cable sticks at its hole."""
        index = _index(cable)
        self._jammed.setdefault(index, (self._solved[index], self.equilibrium.tensions[index]))

    def _step(self) -> None:
        paid_out = self._initial - self._winding @ self._winches.spool_angles
        lengths = paid_out.copy()
        for cable, (length, _) in self._jammed.items():
            lengths[cable] = length
        lengths[self._snapped] = _UNBOUNDED

        before = self.equilibrium.angles
        tensions = self._solve(lengths)
        at_spools = tensions.copy()
        for cable, (length, tension) in self._jammed.items():
            at_spools[cable] = max(0.0, tension + _STUCK_STIFFNESS * (length - paid_out[cable]))
        at_spools[self._snapped] = 0.0
        self._winches.load[:] = at_spools @ self._winding

        after = self.equilibrium.angles
        behind, self._rates = self._transition @ [self._angles - before, self._rates, (after - before) / STEP]
        self._angles = after + behind
        self._record(lengths, tensions, at_spools)

    def _solve(self, lengths: Array) -> Array:
        """Bring the equilibrium up to date, and return the tensions."""
        if np.abs(lengths - self._solved).max() < 1e-9:
            return self.equilibrium.tensions
        if self._steps * STEP >= self._retry_at:
            try:
                self.equilibrium, self._solved = self.model.forward(lengths), lengths
                return self.equilibrium.tensions
            except ModelError:
                self._retry_at = self._steps * STEP + _RETRY
        self._peaks["unsolved_steps"] += 1
        stretch = self._solved - self.equilibrium.slack - lengths
        return np.asarray(np.maximum(0.0, self.equilibrium.tensions + _STUCK_STIFFNESS * stretch))

    def _record(self, lengths: Array, tensions: Array, at_spools: Array) -> None:
        roll, pitch, yaw = self._angles.tolist()
        highs = {
            "tension_n": max(tensions.tolist()),
            "spool_tension_n": max(at_spools.tolist()),
            "yaw_rad": yaw,
            "tilt_rad": math.acos(math.cos(roll) * math.cos(pitch)),
            "slack_m": max(self.equilibrium.slack[~self._snapped].tolist(), default=0.0),
        }
        for name, value in highs.items():
            self._peaks[name] = max(self._peaks[name], value)
        self._peaks["cable_length_min_m"] = min(self._peaks["cable_length_min_m"], *lengths.tolist())


def _index(cable: int) -> int:
    if cable not in (1, 2, 3):
        raise ValueError(f"cable must be 1, 2 or 3, not {cable!r}")
    return int(cable) - 1


def _oscillator_step(omega: float) -> Array:
    """Maps (offset from equilibrium, speed, the equilibrium's speed) to the first two, one step later."""
    system = np.array([[0.0, 1.0, -1.0], [-(omega**2), -2 * DAMPING_RATIO * omega, 0.0], [0.0, 0.0, 0.0]])
    return np.asarray(expm(system * STEP)[:2])
