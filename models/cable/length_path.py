"""Trajectories given in cable lengths: the paper's forward experiment (section 5.2)."""

from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline

from flexhost.models.base import Array
from flexhost.models.cable.design import CableDesign
from flexhost.models.cable.equilibrium import SlackError
from flexhost.models.cable.rod_model import RodModel

_LINES = np.array([[1.0, 0.0, 0.0], [1.0, 1.0, 0.0], [1.0, 1.0, -1.0]])
_STROKE = 0.08  # of the platform's radius: 5.2 mm by default


def poses_along(design: CableDesign, lengths: Array) -> Array:
    """The angles (N, 3) that the platform takes as the cables pass through `lengths` (N, 3), all taut."""
    model, poses = RodModel(design), np.empty((len(lengths), 3))
    for row, triple in enumerate(lengths):
        pose = model.forward(triple)
        if pose.slack.max() > 1e-9:
            raise SlackError(
                "At lengths {:.1f}, {:.1f} and {:.1f} mm, ".format(*triple * 1e3)
                + f"cable {pose.slack.argmax() + 1} hangs slack by {pose.slack.max() * 1e3:.2f} mm."
            )
        poses[row] = pose.angles
    return poses


def cable_lines(design: CableDesign, strokes: Array) -> Array:
    """Angles while one cable moves, then two together, then all three with the last opposed.

    `strokes` (N, 3) says how far along each of those lines the cables are, from -1 to 1, one line at a time.
    """
    return np.asarray(
        sum(line(stroke) for line, stroke in zip(_solved_lines(design), strokes.T, strict=True))
    )


@lru_cache(maxsize=4)
def _solved_lines(design: CableDesign) -> list[CubicSpline]:
    home = RodModel(design).inverse(np.zeros(3)).lengths
    knots, stroke = np.linspace(-1, 1, 11), _STROKE * design.platform_radius_mm * 1e-3
    return [CubicSpline(knots, poses_along(design, home + stroke * np.outer(knots, line))) for line in _LINES]
