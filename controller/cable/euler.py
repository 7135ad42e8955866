"""Euler angles of an attitude that may stand at a pitch of 90°, as a base that is mounted sideways does."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from flexhost.models.base import Array

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation


def euler_angles(attitude: "Rotation") -> Array:
    """Roll, pitch and yaw. At the pole they are not unique, but still give back the same attitude."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")
        return np.asarray(attitude.as_euler("xyz"))
