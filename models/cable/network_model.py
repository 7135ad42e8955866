"""The paper's route to an equilibrium (section 3.4): a network for the rods, and a swarm for the equations.

With the network giving each half rod's loads, 15 unknowns remain: two poses and three tensions.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import root
from scipy.spatial.transform import Rotation

from flexhost.models.base import Array
from flexhost.models.cable import ball_joint, shooting, stability
from flexhost.models.cable.design import CableDesign
from flexhost.models.cable.equilibrium import (
    ConvergenceError,
    RodEquilibrium,
    UnstableError,
    describe_angles,
    require_tension,
    three_numbers,
)
from flexhost.models.cable.parts import units
from flexhost.models.cable.rod_model import RodModel
from flexhost.models.cable.rod_network import train_rod_network
from flexhost.models.cable.shooting import ANGLES, LOADS, PLATFORM, SIZE, TAUT_LENGTH, TENSIONS
from flexhost.models.cable.surrogate_kernel import invert
from flexhost.models.cable.survey import SPACING
from flexhost.models.cable.swarm import minimise

_UNBENT = np.tile([0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0], (6, 1))
_SPREAD = np.repeat([0.15, 0.3, 0.15, 0.3, 0.6], 3)  # of the swarm about the rigid mechanism's answer


class NetworkModel:
    """Training takes a few seconds. With `swarm`, a solve is global and needs no path from home."""

    def __init__(self, design: CableDesign, neurons: int = 10, seed: int = 0) -> None:
        self.design, self._seed = design, seed
        self._metre, self._newton = units(design)
        rods = RodModel(design)
        self._rods, self._cables, self._home = rods.rods, rods.cables, rods.unknowns[:LOADS]
        self._home_lengths = rods.inverse(np.zeros(3), pushing=True).lengths / self._metre
        self.rod_network = train_rod_network(rods, neurons, seed=seed)

    def forward(self, lengths: ArrayLike, *, swarm: bool = False, finish: bool = True) -> RodEquilibrium:
        """Without `finish`, the swarm's best particle is returned unchecked, as in the paper."""
        goal = three_numbers(lengths, "cable lengths") / self._metre
        if not swarm:
            return self._checked(self._from_home(self._home_lengths, goal, False), goal, False)
        zeroed = (goal - self._home_lengths) * self._metre + ball_joint.inverse(self.design, np.zeros(3))
        x = self._search(np.nan_to_num(invert(ball_joint.packed(self.design), zeroed)), goal, False)
        return self._checked(self._refine(x, goal, False), goal, False) if finish else self._result(x, goal)

    def inverse(self, angles: ArrayLike, *, swarm: bool = False) -> RodEquilibrium:
        goal = three_numbers(angles, "angles")
        if swarm:
            x = self._refine(self._search(goal, goal, True), goal, True)
        else:
            x = self._from_home(np.zeros(3), goal, True)
        require_tension(x[TENSIONS:] * self._newton, goal)
        return self._checked(x, goal, True)

    def _balance(self, x: Array) -> tuple[Array, Array, Array]:
        """For rows of unknowns: the unbalanced loads (N, 12), taut cable lengths and half rods' end poses."""
        full, out, states = np.zeros((len(x), SIZE)), np.empty((len(x), SIZE)), np.zeros((len(x), 3, 3))
        full[:, :LOADS] = x

        def assemble() -> None:
            for unknowns, state, residuals in zip(full, states, out, strict=True):
                shooting.assemble(unknowns, _UNBENT, self._rods, self._cables, state, residuals)

        assemble()  # A tip left at the root misses its clamp by exactly the end pose.
        ends = -out[:, LOADS:].reshape(-1, 6)
        poses = np.hstack([ends[:, :3], Rotation.from_rotvec(ends[:, 3:]).as_quat(scalar_first=True)])
        full[:, LOADS:] = self.rod_network.loads(poses).reshape(len(x), -1)
        assemble()
        return out[:, :TENSIONS], states[:, TAUT_LENGTH], poses

    def _residuals(self, x: Array, goal: Array, inverse: bool) -> Array:
        unbalanced, lengths, _ = self._balance(x)
        cables = goal - x[:, ANGLES:TENSIONS] if inverse else np.minimum(x[:, TENSIONS:], goal - lengths)
        return np.hstack([unbalanced, cables])

    def _jacobian(self, x: Array, goal: Array, inverse: bool) -> Array:
        rows = self._residuals(
            x + np.vstack([np.zeros(LOADS), shooting.PROBE * np.eye(LOADS)]), goal, inverse
        )
        return np.asarray((rows[1:] - rows[0]).T / shooting.PROBE)

    def _refine(self, x: Array, goal: Array, inverse: bool) -> Array:
        """Newton's method, with Powell's trust region."""
        found = root(
            lambda x: self._residuals(x[None], goal, inverse)[0],
            x,
            jac=lambda x: self._jacobian(x, goal, inverse),
            tol=1e-11,
        )
        if not np.abs(found.fun).max() < 1e-7:
            raise ConvergenceError("The rod network gives no equilibrium here. Try the rod model.")
        return np.asarray(found.x)

    def _from_home(self, start: Array, goal: Array, inverse: bool) -> Array:
        x = self._home
        for between in np.linspace(start, goal, 2 + min(20, int(np.abs(goal - start).max() / 0.15)))[1:]:
            x = self._refine(x, between, inverse)
        return x

    def _search(self, angles: Array, goal: Array, inverse: bool) -> Array:
        """Step (a): start around the rigid mechanism. Then the swarm.

        Raw residuals form a narrow valley, in which a swarm stalls. Weighting them by the compliance at
        home makes the fitness roughly a distance from the answer.
        """
        centre = self._home.copy()
        turn = Rotation.from_euler("xyz", angles)
        centre[PLATFORM:ANGLES] = centre[:3] + turn.apply(centre[PLATFORM:ANGLES] - centre[:3])
        centre[3:PLATFORM] += angles / 2
        centre[ANGLES:TENSIONS] = angles
        at_home = self._jacobian(self._home, np.zeros(3) if inverse else self._home_lengths, inverse)
        weights = np.linalg.inv(at_home).T / _SPREAD

        def fitness(x: Array) -> Array:
            return np.asarray(np.linalg.norm(self._residuals(x, goal, inverse) @ weights, axis=1))

        return minimise(fitness, centre, _SPREAD, np.random.default_rng(self._seed), cooling=0.95)

    def _checked(self, x: Array, goal: Array, inverse: bool) -> RodEquilibrium:
        _, lengths, poses = self._balance(x[None])
        where = describe_angles(x[ANGLES:TENSIONS])
        squashed = x[ANGLES + 2] > np.radians(self.design.max_yaw_deg) + SPACING
        if squashed or not self.rod_network.covers(poses):
            raise ConvergenceError(
                f"At {where} the rods bend beyond the network's training. Use the rod model."
            )
        jacobian, taut = self._jacobian(x, goal, inverse), x[TENSIONS:] > 1e-7
        if not stability.margin(jacobian, x, taut.astype(float), self._cables[0, shooting.COMPLIANCE]) > 0:
            raise UnstableError(f"By the rod network, the equilibrium at {where} is unstable.")
        return self._result(x, lengths[0] if inverse else goal)

    def _result(self, x: Array, lengths: Array) -> RodEquilibrium:
        return RodEquilibrium(
            angles=x[ANGLES:TENSIONS],
            position=x[PLATFORM:ANGLES] * self._metre,
            lengths=lengths * self._metre,
            tensions=np.maximum(x[TENSIONS:], 0.0) * self._newton,
            slack=np.maximum(lengths - self._balance(x[None])[1][0], 0.0) * self._metre,
            ring=x[:3] * self._metre,
        )
