"""Stiffness, stability and vibration of an equilibrium, from the shooting Jacobian."""

import math

import numpy as np

from flexhost.models.base import Array
from flexhost.models.cable.shooting import ANGLES, LOADS, PLATFORM, RING, TENSIONS


def _rates_per_turn(angles: Array) -> Array:
    """Maps a small base-frame rotation vector to changes of roll, pitch and yaw."""
    cp, tp, cy, sy = math.cos(angles[1]), math.tan(angles[1]), math.cos(angles[2]), math.sin(angles[2])
    return np.array([[cy / cp, sy / cp, 0.0], [-sy, cy, 0.0], [cy * tp, sy * tp, 1.0]])


def free_stiffness(jacobian: Array, x: Array, taut: Array, compliance: float) -> tuple[Array, Array]:
    """The stiffness on the motions that the taut cables allow, and those motions as columns (12, n).

    A motion is the translation and rotation of the ring, then of the platform.
    """
    rods = np.linalg.solve(jacobian[LOADS:, LOADS:], jacobian[LOADS:, :TENSIONS])
    stiffness = jacobian[:TENSIONS, LOADS:] @ rods - jacobian[:TENSIONS, :TENSIONS]
    for at in (RING + 3, ANGLES):
        stiffness[:, at : at + 3] = stiffness[:, at : at + 3] @ _rates_per_turn(x[at : at + 3])
    stiffness = (stiffness + stiffness.T) / 2
    pulls = jacobian[:TENSIONS, TENSIONS:LOADS][:, taut > 0]
    if compliance > 0 or not pulls.size:
        return stiffness + pulls @ pulls.T / (compliance or 1.0), np.eye(12)
    motions = np.linalg.svd(pulls)[0][:, pulls.shape[1] :]
    return motions.T @ stiffness @ motions, motions


def margin(jacobian: Array, x: Array, taut: Array, compliance: float) -> float:
    """The least stiffness in any free direction, in the kernels' units. Stable when positive."""
    blocks = np.array([jacobian[at : at + 6, at : at + 6] for at in range(LOADS, len(x), 6)])
    if (np.linalg.det(blocks.reshape(-1, 6, 6)) <= 0).any():
        return -math.inf  # A half rod has buckled between its own clamps, which the bodies cannot show.
    return float(np.linalg.eigvalsh(free_stiffness(jacobian, x, taut, compliance)[0])[0])


def lowest_mode(stiffness: Array, motions: Array, inertia: Array) -> float:
    """The lowest angular frequency, for a massless ring and a platform of mass matrix `inertia` (6, 6)."""
    mass = motions[PLATFORM:].T @ inertia @ motions[PLATFORM:]
    return float(np.linalg.eigvals(np.linalg.solve(stiffness, mass)).real.max() ** -0.5)
