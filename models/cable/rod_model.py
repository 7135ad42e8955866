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
from flexhost.models.jit import kernel

# In plate radii or radians.
_STRIDE = 0.15  # the largest change of the goal in one solve
_JUMP = 0.6  # a larger change of pose in one solve has left the branch
_RECHECK = 0.02  # how far a clearly stable pose vouches for its neighbours, per unit of its stiffness
_CLEARLY_STABLE = 0.2  # the default mechanism has 0.6 at rest and 3 at home

# The rows of a solution as one (6, 3) array: the fields of `RodEquilibrium`, in their order.
ROW_ANGLES, ROW_POSITION, ROW_LENGTHS, ROW_TENSIONS, ROW_SLACK, ROW_RING = range(6)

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
        self._all = np.append(quarter_circles(design, self.rods), np.zeros(9))  # saved and restored as one
        self._x, self._state = self._all[:SIZE], self._all[SIZE:].reshape(3, 3)
        self._tips = np.zeros((7, 7))
        self._factors = np.full((SIZE + 3, SIZE), np.nan)
        self._vouched, self._vouched_radius = np.zeros_like(self._all), 0.0
        self._trend = np.zeros(SIZE + 3)  # the last change of the unknowns, then of the goal
        self._way = np.zeros((2, 3))  # where the present solve starts, and its goal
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
        self._trend[:] = 0.0

    def rest(self) -> RodEquilibrium:
        """The pose with all cables slack. Its lengths are those at which each cable starts to pull."""
        self.resume(self._rest)
        return self._equilibrium()

    def forward(self, lengths: ArrayLike) -> RodEquilibrium:
        """The pose that cables of these lengths hold. Any of them may be slack."""
        return RodEquilibrium(*self.forward_rows(three_numbers(lengths, "cable lengths")))

    def forward_rows(self, lengths: Array) -> Array:
        """`forward` for a caller in a hurry: three finite lengths in, the `ROW_...` of one array out."""
        if not _head_for(lengths, self._metre, self._longest, self._state, self._way):
            raise ModelError("Cable lengths must be positive.")
        self._travel(shooting.TAUT, pushing=True)
        return self._rows(lengths)

    def inverse(self, angles: ArrayLike, *, pushing: bool = False) -> RodEquilibrium:
        """The cables that hold this orientation. `pushing` lets them act as struts, with negative tension."""
        wanted = three_numbers(angles, "angles")
        if np.abs(wanted).max() > math.pi:
            raise ModelError("Angles must lie within ±180°.")
        self._way[:] = self._x[ANGLES:TENSIONS], wanted
        self._travel(shooting.ANGLE, pushing)
        return self._equilibrium()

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

    def _travel(self, mode: float, pushing: bool) -> None:
        before, way = self._all.copy(), self._way

        def step(done: float) -> bool:
            _set_goal(self._state, mode, way, done)
            return self._solve(_NO_BIAS)

        try:
            distance = _predict(self._x, way, self._trend)
            reached = self._follow(step, _STRIDE / distance if distance > _STRIDE else 1.0)
            if not pushing and reached == 1:
                require_tension(self._x[TENSIONS : TENSIONS + 3] * self._newton, way[1])
            self._require_stability(arrived=reached == 1)
        except ModelError:
            self._all[:] = before
            raise
        _note_trend(self._x, before, way, self._trend)

    def _follow(self, step: Callable[[float], bool], stride: float) -> float:
        """Continuation from 0 to 1, halving on failure. Returns how far it came."""
        done, size = 0.0, stride
        while done < 1 and size > stride / 100:
            before, ahead = self._all.copy(), min(1.0, done + size)
            if step(ahead) and _apart(self._all, before, 0) < _JUMP:
                done, size = ahead, min(stride, 2 * size)
            else:
                self._all[:] = before
                size = (ahead - done) / 2
        return done

    def _require_stability(self, arrived: bool) -> None:
        if arrived and _apart(self._all, self._vouched, 3) < self._vouched_radius:
            return
        margin = self.stability()
        if arrived and margin > 0:
            if margin > _CLEARLY_STABLE:
                self._vouched, self._vouched_radius = self._all.copy(), _RECHECK * min(margin, 3.0)
            return
        where = describe_angles(self._x[ANGLES:TENSIONS])
        if arrived:
            raise UnstableError(f"The equilibrium at {where} is unstable: the rods would buckle out of it.")
        if margin < _CLEARLY_STABLE:
            raise SnapThroughError(f"The mechanism loses its stiffness and snaps through near {where}.")
        raise ConvergenceError(f"The rod model finds no equilibrium beyond {where}.")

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

    def _equilibrium(self) -> RodEquilibrium:
        """The present solution, with every cable just taut."""
        return RodEquilibrium(*self._rows(self._state[TAUT_LENGTH] * self._metre))

    def _rows(self, lengths: Array) -> Array:
        rows = np.empty((6, 3))
        _describe(self._x, self._state, lengths, self._metre, self._newton, rows)
        return rows


@kernel
def _head_for(lengths: Array, metre: float, longest: float, state: Array, way: Array) -> bool:
    """Lay the way from the present cable lengths to these. False if one is not positive."""
    for i in range(3):
        way[0, i] = state[TAUT_LENGTH if state[MODE, 0] == shooting.ANGLE else GOAL, i]
        way[1, i] = min(lengths[i] / metre, longest)
    return bool(min(lengths[0], lengths[1], lengths[2]) > 0)


@kernel
def _set_goal(state: Array, mode: float, way: Array, done: float) -> None:
    for i in range(3):
        state[MODE, i] = mode
        state[GOAL, i] = way[1, i] if done == 1 else way[0, i] + done * (way[1, i] - way[0, i])


@kernel
def _predict(x: Array, way: Array, trend: Array) -> float:
    """The length of the way. Along a trajectory, repeating the last step saves about two iterations."""
    distance = bend = 0.0
    for i in range(3):
        change = way[1, i] - way[0, i]
        distance += change * change
        bend += (change - trend[SIZE + i]) ** 2
    distance = math.sqrt(distance)
    if math.sqrt(bend) < 0.3 * distance < 0.03 * _STRIDE:
        for k in range(SIZE):
            x[k] += trend[k]
    return distance


@kernel
def _note_trend(x: Array, before: Array, way: Array, trend: Array) -> None:
    for k in range(SIZE):
        trend[k] = x[k] - before[k]
    for i in range(3):
        trend[SIZE + i] = way[1, i] - way[0, i]


@kernel
def _apart(one: Array, other: Array, modes: int) -> float:
    """How far two solutions differ, in the poses of both bodies and in the modes of that many cables."""
    total = 0.0
    for k in range(TENSIONS):
        total += (one[k] - other[k]) ** 2
    for k in range(SIZE, SIZE + modes):
        total += (one[k] - other[k]) ** 2
    return math.sqrt(total)


@kernel
def _describe(x: Array, state: Array, lengths: Array, metre: float, newton: float, rows: Array) -> None:
    for i in range(3):
        taut = state[MODE, i] != shooting.SLACK
        rows[ROW_ANGLES, i] = x[ANGLES + i]
        rows[ROW_POSITION, i] = x[PLATFORM + i] * metre
        rows[ROW_LENGTHS, i] = lengths[i]
        rows[ROW_TENSIONS, i] = x[TENSIONS + i] * newton if taut else 0.0
        rows[ROW_SLACK, i] = 0.0 if taut else lengths[i] - state[TAUT_LENGTH, i] * metre
        rows[ROW_RING, i] = x[i] * metre
