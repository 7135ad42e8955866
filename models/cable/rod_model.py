"""The full static model: six Cosserat half rods, a floating ring, and cables that only pull."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from flexhost.models.base import Array, ModelError
from flexhost.models.cable import shooting, stability
from flexhost.models.cable.design import CableDesign
from flexhost.models.cable.equilibrium import (
    ConvergenceError,
    RodEquilibrium,
    SnapThroughError,
    UnstableError,
    describe_angles,
    require_tension,
    three_numbers,
)
from flexhost.models.cable.parts import Parts, quarter_circles, tables, units
from flexhost.models.cable.shooting import ANGLES, GOAL, MODE, PLATFORM, SIZE, TAUT_LENGTH, TENSIONS

# In plate radii or radians.
_STRIDE = 0.15  # the largest change of the goal in one solve
_JUMP = 0.6  # a larger change of pose in one solve has left the branch
_RECHECK = 0.02  # how far a clearly stable pose vouches for its neighbours, per unit of its stiffness
_CLEARLY_STABLE = 0.2  # the default mechanism has 0.6 at rest and 3 at home

_NO_BIAS = np.zeros(SIZE)


class RodModel:
    """Each solve continues from the one before, as the mechanism would move. The first starts from home.

    A solve that fails raises a `ModelError` and leaves the model where it was.
    """

    def __init__(self, design: CableDesign, parts: Parts | None = None) -> None:
        self.design = design
        self.parts = parts or Parts.nominal(design)
        self.rods, self.cables = tables(design, self.parts)
        self._metre, self._newton = units(design)
        self._x = quarter_circles(design, self.rods)
        self._tips = np.zeros((7, 7))
        self._state = np.zeros((3, 3))
        self._factors = np.full((SIZE + 3, SIZE), np.nan)
        self._vouched, self._vouched_radius = [0.0] * (TENSIONS + 3), 0.0
        self._trend = np.zeros(3), np.zeros(SIZE)  # the last change of the goal, and of the unknowns
        self._longest = 2 * self.rods[:, shooting.LENGTH].max() + 2 * np.abs(self.cables[:3, :6]).max()
        self._settle()
        self._rest = self.unknowns
        try:
            self._nudge()
            self.inverse(np.zeros(3), pushing=True)
        except ModelError as error:
            raise type(error)(f"The cables cannot wind this mechanism from rest to home. {error}") from None

    @property
    def unknowns(self) -> Array:
        """The present solution in the layout of `shooting`. Give it to `resume` to start from here again."""
        return self._x.copy()

    def resume(self, unknowns: Array) -> None:
        self._x[:] = unknowns
        self._residuals()
        self._state[MODE] = self._x[TENSIONS : TENSIONS + 3] > shooting.TOLERANCE
        self._state[GOAL] = self._state[TAUT_LENGTH]
        self._factors[-1] = np.nan
        self._trend = np.zeros(3), np.zeros(SIZE)

    def rest(self) -> RodEquilibrium:
        """The pose with all cables slack. Its lengths are those at which each cable starts to pull."""
        self.resume(self._rest)
        return self._equilibrium(self._state[TAUT_LENGTH])

    def forward(self, lengths: ArrayLike) -> RodEquilibrium:
        """The pose that cables of these lengths hold. Any of them may be slack."""
        wanted = three_numbers(lengths, "cable lengths") / self._metre
        if min(wanted.tolist()) <= 0:
            raise ModelError("Cable lengths must be positive.")
        start = self._state[TAUT_LENGTH if self._state[MODE, 0] == shooting.ANGLE else GOAL].copy()
        self._travel(shooting.TAUT, start, np.minimum(wanted, self._longest), pushing=True)
        return self._equilibrium(wanted)

    def inverse(self, angles: ArrayLike, *, pushing: bool = False) -> RodEquilibrium:
        """The cables that hold this orientation. `pushing` lets them act as struts, with negative tension."""
        wanted = three_numbers(angles, "angles")
        if np.abs(wanted).max() > math.pi:
            raise ModelError("Angles must lie within ±180°.")
        self._travel(shooting.ANGLE, self._x[ANGLES:TENSIONS].copy(), wanted, pushing)
        return self._equilibrium(self._state[TAUT_LENGTH])

    def stability(self) -> float:
        """The least stiffness of the present pose, in units of EI / r. Stable when positive."""
        return stability.margin(
            self._jacobian(), self._x, self._state[MODE], self.cables[0, shooting.COMPLIANCE]
        )

    def natural_frequency(self) -> float:
        """The lowest mode about the present pose in Hz, taking the moving mass as a level, uniform disc."""
        mode, compliance = self._state[MODE], self.cables[0, shooting.COMPLIANCE]
        stiffness, motions = stability.free_stiffness(self._jacobian(), self._x, mode, compliance)
        disc = np.diag([1, 1, 1, 0.25, 0.25, 0.5]) * self.parts.mass * self._metre / self._newton
        return stability.lowest_mode(stiffness, motions, disc) / math.tau

    def _settle(self) -> None:
        """Find rest, by shrinking the first guess's residuals to zero."""
        self._state[GOAL] = self._longest
        misfit = self._residuals()
        if self._follow(lambda done: self._solve((1 - done) * misfit), 0.25) < 1 or self.stability() <= 0:
            raise UnstableError(
                f"The rods cannot hold up {self.parts.mass * 1e3:.0f} g with the cables slack. "
                "Check their stiffness and length, the payload and the mounting."
            )

    def _nudge(self) -> None:
        """Twist a little by hand, then let the cables take over: at rest they may have no lever arm."""
        by_hand = np.zeros(SIZE)
        by_hand[ANGLES + 2] = (
            -0.2 * self.rods[:, shooting.TORSION].mean() / self.rods[:, shooting.LENGTH].mean()
        )
        self._follow(lambda done: self._solve(done * by_hand), 1.0)
        self._state[MODE], self._state[GOAL] = shooting.ANGLE, self._x[ANGLES:TENSIONS]
        self._follow(lambda done: self._solve((1 - done) * by_hand), 1.0)

    def _travel(self, mode: float, start: Array, goal: Array, pushing: bool) -> None:
        x, state, change = self._x.copy(), self._state.copy(), goal - start
        distance = math.hypot(*change.tolist())

        def step(done: float) -> bool:
            self._state[MODE], self._state[GOAL] = mode, goal if done == 1 else start + done * change
            return self._solve(_NO_BIAS)

        try:
            # Along a trajectory, the last step predicts this one and saves about two iterations.
            if math.dist(change.tolist(), self._trend[0].tolist()) < 0.3 * distance < 0.03 * _STRIDE:
                self._x += self._trend[1]
            reached = self._follow(step, _STRIDE / max(_STRIDE, distance))
            if not pushing and reached == 1:
                require_tension(self._x[TENSIONS : TENSIONS + 3] * self._newton, goal)
            self._require_stability(arrived=reached == 1)
        except ModelError:
            self._x[:], self._state[:] = x, state
            raise
        self._trend = change, self._x - x

    def _follow(self, step: Callable[[float], bool], stride: float) -> float:
        """Continuation from 0 to 1, halving on failure. Returns how far it came."""
        done, size = 0.0, stride
        while done < 1 and size > stride / 100:
            x, state, ahead = self._x.copy(), self._state.copy(), min(1.0, done + size)
            if step(ahead) and math.hypot(*(self._x - x)[:TENSIONS].tolist()) < _JUMP:
                done, size = ahead, min(stride, 2 * size)
            else:
                self._x[:], self._state[:] = x, state
                size = (ahead - done) / 2
        return done

    def _require_stability(self, arrived: bool) -> None:
        here = self._x[:TENSIONS].tolist() + self._state[MODE].tolist()
        if arrived and math.dist(here, self._vouched) < self._vouched_radius:
            return
        margin, where = self.stability(), describe_angles(self._x[ANGLES:TENSIONS])
        if not arrived and margin < _CLEARLY_STABLE:
            raise SnapThroughError(f"The mechanism loses its stiffness and snaps through near {where}.")
        if not arrived:
            raise ConvergenceError(f"The rod model finds no equilibrium beyond {where}.")
        if not margin > 0:
            raise UnstableError(f"The equilibrium at {where} is unstable: the rods would buckle out of it.")
        if margin > _CLEARLY_STABLE:
            self._vouched, self._vouched_radius = here, _RECHECK * min(margin, 3.0)

    def _solve(self, bias: Array) -> bool:
        return shooting.newton(self._x, self._tips, self.rods, self.cables, self._state, self._factors, bias)

    def _residuals(self) -> Array:
        residuals = np.empty(SIZE)
        shooting.shoot(self._x, self.rods, self._tips, 0, 6)
        shooting.assemble(self._x, self._tips, self.rods, self.cables, self._state, residuals)
        return residuals

    def _jacobian(self) -> Array:
        matrix = np.empty((SIZE + 1, SIZE))
        shooting.shoot(self._x, self.rods, self._tips, 0, 6)
        shooting.linearise(self._x, self._tips, self.rods, self.cables, self._state, matrix)
        return matrix[:SIZE].T

    def _equilibrium(self, lengths: Array) -> RodEquilibrium:
        taut, metres = np.sign(self._state[MODE]), self._x[:ANGLES] * self._metre
        return RodEquilibrium(
            angles=self._x[ANGLES:TENSIONS].copy(),
            position=metres[PLATFORM:],
            lengths=lengths * self._metre,
            tensions=taut * self._x[TENSIONS : TENSIONS + 3] * self._newton + 0.0,  # never -0.0
            slack=(1 - taut) * (lengths - self._state[TAUT_LENGTH]) * self._metre + 0.0,
            ring=metres[:3],
        )
