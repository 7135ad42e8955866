"""The paper's simplified model (eq. 17-21): the rods replaced by a ball joint midway between the plates."""

import numpy as np

from flexhost.models.base import Array, ModelError
from flexhost.models.cable.design import DEFAULT_BOX, CableDesign
from flexhost.models.cable.surrogate_kernel import evaluate_many, invert, pack


def pivot_geometry(design: CableDesign) -> tuple[Array, Array]:
    """The anchors and the holes, counted from the ball joint."""
    lift = np.array([0.0, 0.0, design.ball_joint_radius_mm * 1e-3])
    return design.anchors + lift, design.holes - lift


def packed(design: CableDesign) -> Array:
    """This model for `surrogate_kernel.evaluate`: a surrogate with no residual."""
    return pack(DEFAULT_BOX, *pivot_geometry(design), 0, np.zeros((1, 3)), np.zeros((0, 7)))


def inverse(design: CableDesign, angles: Array) -> Array:
    """Cable lengths in m for angles of shape (..., 3). Eq. 21."""
    return evaluate_many(packed(design), angles)[0]


def jacobian(design: CableDesign, angles: Array) -> Array:
    """d length / d (roll, pitch, yaw), (..., 3, 3) in m/rad."""
    return evaluate_many(packed(design), angles)[1]


def forward(design: CableDesign, lengths: Array) -> Array:
    """Angles for lengths of shape (..., 3). Eq. 20 has up to eight roots; this one joins home."""
    angles = invert(packed(design), lengths)
    if np.isnan(angles).any():
        raise ModelError(
            "No pose of the ball-joint model on the branch through home has these cable lengths."
        )
    return angles
