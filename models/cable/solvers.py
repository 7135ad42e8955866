"""One pose through any of the 3R models, for people and scripts. The loop uses a `Surrogate`."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from flexhost.models.base import Array, ModelError
from flexhost.models.cable import ball_joint
from flexhost.models.cable.design import CableDesign
from flexhost.models.cable.equilibrium import Equilibrium, three_numbers
from flexhost.models.cable.network_model import NetworkModel
from flexhost.models.cable.rod_model import RodModel

MODELS = ("rod", "ball-joint", "network", "swarm")


def solve_forward(design: CableDesign, lengths: ArrayLike, model: str = "rod") -> Equilibrium:
    """The pose that cables of these lengths, in m, hold."""
    cables = three_numbers(lengths, "cable lengths")
    if _known(model) == "rod":
        return RodModel(design).forward(cables)
    if model != "ball-joint":
        return NetworkModel(design).forward(cables, swarm=model == "swarm")
    return _on_ball_joint(design, ball_joint.forward(design, cables))


def solve_inverse(design: CableDesign, angles: ArrayLike, model: str = "rod") -> Equilibrium:
    """The cables that hold this roll, pitch and yaw, in rad from home."""
    pose = three_numbers(angles, "angles")
    if _known(model) == "rod":
        return RodModel(design).inverse(pose)
    if model != "ball-joint":
        return NetworkModel(design).inverse(pose, swarm=model == "swarm")
    return _on_ball_joint(design, pose)


def _known(model: str) -> str:
    if model not in MODELS:
        raise ModelError(f"The 3R mechanism has no {model!r} model. Choose from: {', '.join(MODELS)}.")
    return model


def _on_ball_joint(design: CableDesign, angles: Array) -> Equilibrium:
    pivot = np.array([0.0, 0.0, design.ball_joint_radius_mm * 1e-3])
    position = pivot + Rotation.from_euler("xyz", angles).apply(pivot)
    return Equilibrium(angles, position, ball_joint.inverse(design, angles), ring=pivot)
