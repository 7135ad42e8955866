"""The paper's mobility study (section 3.5): does the platform turn about a fixed centre?"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from flexhost.models.base import Array, ModelError
from flexhost.models.cable.design import CableDesign
from flexhost.models.cable.rod_model import RodModel


@dataclass(frozen=True)
class Mobility:
    """One row for each random triple of lengths that left all cables taut."""

    tried: int
    slack: int
    unstable: int  # snapped through, buckled or had no equilibrium
    angles: Array
    centres: Array  # from the midpoint of the plates at home, which is the paper's origin
    radii: Array

    @property
    def offsets(self) -> Array:
        return np.asarray(np.linalg.norm(self.centres, axis=1))


def rotation_centre(angles: Array, position: Array) -> tuple[Array, float]:
    """The middle of the common perpendicular of the plates' axes, and its mean distance from the plates."""
    axes = np.column_stack([[0.0, 0.0, 1.0], -Rotation.from_euler("xyz", angles).apply([0.0, 0.0, 1.0])])
    # For parallel axes any perpendicular will do, and the least-norm answer is the one midway.
    up, down = np.linalg.lstsq(axes * [1, -1], position, rcond=1e-6)[0]
    centre = (up * axes[:, 0] + position + down * axes[:, 1]) / 2
    return centre, float(np.linalg.norm(centre) + np.linalg.norm(centre - position)) / 2


def mobility(
    design: CableDesign, lengths: tuple[float, float] | None = None, count: int = 124, seed: int = 0
) -> Mobility:
    """Drive from home to `count` triples drawn from the range `lengths`, by default the design's own."""
    shortest, longest = lengths or (design.cable_min_mm * 1e-3, design.cable_max_mm * 1e-3)
    model = RodModel(design)
    home, origin = model.unknowns, model.inverse(np.zeros(3), pushing=True).position / 2
    rows, slack, unstable = [], 0, 0
    for triple in np.random.default_rng(seed).uniform(shortest, longest, (count, 3)):
        model.resume(home)
        try:
            pose = model.forward(triple)
        except ModelError:
            unstable += 1
            continue
        if pose.slack.any():
            slack += 1
        else:
            centre, radius = rotation_centre(pose.angles, pose.position)
            rows.append([*pose.angles, *centre - origin, radius])
    table = np.reshape(rows, (-1, 7))
    return Mobility(count, slack, unstable, table[:, :3], table[:, 3:6], table[:, 6])
