"""Figures of merit of a solved stage: parasitic motion, input coupling, FIDR and natural frequencies."""

from typing import NamedTuple

import numpy as np

from flexhost.models.base import Array
from flexhost.models.flexure.parts import PLATFORM, Body
from flexhost.models.flexure.stage import Stage
from flexhost.models.flexure.stiffness import work


def motion_per_command(stage: Stage) -> Array:
    """(6, axes): the whole pose per unit of each commanded axis. The uncommanded rows are parasitic."""
    return stage.travel_mapping @ stage.inverse()


def input_coupling(stage: Stage) -> Array:
    """(actuators, actuators): how far each free drive point moves, per travel of the one that is driven."""
    stiffness = stage.structure.input_stiffness
    coupling = np.eye(len(stiffness))
    for driven in range(len(stiffness)):
        free = np.arange(len(stiffness)) != driven
        coupling[free, driven] = -np.linalg.pinv(stiffness[np.ix_(free, free)]) @ stiffness[free, driven]
    return coupling


def fidr(stage: Stage, inverse: str, wanted: Array, judge: Array | None = None) -> float:
    """The forward/inverse deviation rate (Wei et al., eq. 1): the largest |reached - wanted| / |reached|.

    `wanted` is (N, axes). `judge` is a travel mapping (6, actuators) from elsewhere, such as a solid model
    or a measurement. Without one the stage judges itself, and FIKM scores zero by construction.
    The ratio means nothing as a component passes zero, so those under 5 % of the pose are skipped.
    """
    mapping = stage.travel_mapping if judge is None else judge
    reached = wanted @ (mapping[stage.rows] @ stage.inverse(inverse)).T
    sizes = abs(wanted) * stage.pose_scale[stage.rows]
    counted = sizes > 0.05 * sizes.max(axis=1, keepdims=True)
    return float((abs(reached - wanted)[counted] / abs(reached)[counted]).max(initial=0.0))


class Modes(NamedTuple):
    frequencies: Array
    """Hz, lowest first. Empty if nothing that can move has mass."""
    shapes: Array
    """(6, modes): the platform's motion, at unit modal mass."""


def natural_modes(stage: Stage, count: int = 6, *, held: bool = True) -> Modes:
    """The lowest modes of the bodies and the payload on massless hinges, with the actuators held or free.

    With M = R Rᵀ, the eigenvalues of Rᵀ C R are 1/ω², which holds even when some bodies have no mass.
    """
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import LinearOperator, eigsh

    structure, load = stage.structure, stage.network.load
    bodies = [*stage.network.parts.bodies, Body(PLATFORM, load.payload, load.payload_at)]
    bodies = [body for body in bodies if body.mass > 0]
    if not bodies or (not held and stage.force_mapping is None):
        return Modes(np.zeros(0), np.zeros((6, 0)))
    blocks = np.array([structure.twist_at(body.name, body.centre).T @ _mass_root(body) for body in bodies])
    number, rows, columns = np.indices(blocks.shape).reshape(3, -1)
    rows = rows + 6 * np.array([structure.index[body.name] for body in bodies])[number]
    size = 6 * len(bodies)
    root = csc_array((blocks.ravel(), (rows, columns + 6 * number)), shape=(6 * len(structure.index), size))

    def deflect(weights: Array) -> Array:
        loads = (root @ weights).reshape(len(structure.index), 6, -1)
        motion = structure.held(loads)
        if held:
            return motion
        return np.asarray(
            motion + structure.driven @ np.linalg.solve(stage.input_stiffness, work(structure.driven, loads))
        )

    def flexibility(weights: Array) -> Array:
        return np.asarray(root.T @ deflect(weights).reshape(root.shape[0], -1))

    if size <= max(600, 2 * count):
        values, vectors = np.linalg.eigh(flexibility(np.eye(size)))
    else:
        start = np.random.default_rng(0).normal(size=size)
        values, vectors = eigsh(LinearOperator((size, size), flexibility, dtype=float), count, v0=start)
    lowest = np.argsort(-values)[:count]
    lowest = lowest[values[lowest] > max(1e-12 * values.max(), 1e-18)]
    probes = structure.unit_loads(PLATFORM, stage.network.point)
    shapes = work(probes, deflect(vectors[:, lowest])) / values[lowest] if lowest.size else np.zeros((6, 0))
    return Modes(1 / (2 * np.pi * np.sqrt(values[lowest])), shapes)


def _mass_root(body: Body) -> Array:
    moments, axes = np.linalg.eigh(body.inertia)
    root = np.sqrt(body.mass) * np.eye(6)
    root[3:, 3:] = axes * np.sqrt(moments.clip(0))
    return np.asarray(root)
