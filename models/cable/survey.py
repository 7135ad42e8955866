"""Finds a design's usable orientations, by walking outward from home over a grid."""

import itertools
import math
from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from flexhost.models.base import Array, ModelError
from flexhost.models.cable.rod_model import RodModel
from flexhost.models.cable.surrogate import design_limits

SPACING = math.radians(7.5)
_MARGIN = math.radians(3.0)  # how far feedback may push beyond the limits
_MAX_TILT = math.radians(70.0)  # short of the gimbal lock of roll, pitch and yaw
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))

Node = tuple[int, ...]


@dataclass(frozen=True)
class Region:
    """The design's limits, widened by the margin, and the level poses on the way up from rest."""

    limits: Array

    @classmethod
    def around(cls, model: RodModel) -> "Region":
        home = model.inverse(np.zeros(3), pushing=True)
        moved = [model.inverse(_MARGIN * axis, pushing=True) for axis in (*np.eye(3), *-np.eye(3))]
        length = max(np.abs(pose.lengths - home.lengths).max() for pose in moved)
        tension = max(np.abs(pose.tensions - home.tensions).max() for pose in moved)
        return cls(design_limits(model.design) + np.outer([length, tension, _MARGIN], [-1, 1]))

    def holds(self, angles: Array, lengths: Array, tensions: Array) -> bool:
        tilt = math.acos(math.cos(angles[0]) * math.cos(angles[1]))
        if tilt < 2 * _MARGIN and self.limits[2, 0] <= angles[2] <= 0:
            return True
        return tilt < _MAX_TILT and within(self.limits, angles, lengths, tensions)


def within(limits: Array, angles: Array, lengths: Array, tensions: Array) -> bool:
    values = np.array([lengths, tensions, angles[[2, 2, 2]]])
    return bool(((values >= limits[:, :1]) & (values <= limits[:, 1:])).all())


@dataclass(frozen=True)
class Survey:
    """`cells` marks each cell of the box `bounds` that touches the region and no failed solve."""

    region: Region
    bounds: Array
    cells: Array
    nodes: Array  # (N, 3) angles inside the region
    unknowns: Array  # (N, 51) the solution at each, to start neighbouring solves from

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Angles spread evenly over the marked cells."""
        marked = np.argwhere(self.cells)
        chosen = marked[np.resize(rng.permutation(len(marked)), count)]
        return np.asarray(self.bounds[0] + SPACING * (chosen + rng.random((count, 3))))

    def starts(self, angles: Array) -> Array:
        """For each pose, the solution at the nearest node."""
        return np.asarray(self.unknowns[KDTree(self.nodes).query(angles)[1]])


def survey(model: RodModel) -> Survey:
    region = Region.around(model)
    model.inverse(np.zeros(3), pushing=True)
    inside: dict[Node, Array] = {(0, 0, 0): model.unknowns}
    failed: list[Node] = []
    seen, queue = set(inside), deque(inside)
    while queue:
        origin = queue.popleft()
        for axis, step in itertools.product(range(3), (-1, 1)):
            node = tuple(value + step * (k == axis) for k, value in enumerate(origin))
            angles = SPACING * np.array(node)
            if node in seen or not region.limits[2, 0] <= angles[2] <= region.limits[2, 1]:
                continue
            seen.add(node)
            model.resume(inside[origin])
            try:
                pose = model.inverse(angles, pushing=True)
            except ModelError:
                failed.append(node)
                continue
            if region.holds(angles, pose.lengths, pose.tensions):
                inside[node] = model.unknowns
                queue.append(node)

    nodes = np.array(list(inside))
    low, high = nodes.min(axis=0) - 1, nodes.max(axis=0) + 1
    cells = np.zeros(high - low)
    for group, mark in ((nodes, 1.0), (np.array(failed, dtype=int).reshape(-1, 3), 0.0)):
        touching = (group[:, None] - _CORNERS - low).reshape(-1, 3)
        cells[tuple(touching[((touching >= 0) & (touching < cells.shape)).all(axis=1)].T)] = mark
    bounds = SPACING * np.array([low, high])
    return Survey(region, bounds, cells, SPACING * nodes, np.array(list(inside.values())))
