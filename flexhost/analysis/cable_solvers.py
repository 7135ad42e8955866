"""Accuracy and time of each way to solve the 3R's forward kinematics, against shooting."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from flexhost.models.base import Array, ModelError
from flexhost.models.cable import ball_joint
from flexhost.models.cable.design import CableDesign, draw_in_box
from flexhost.models.cable.network_model import NetworkModel
from flexhost.models.cable.rod_model import RodModel
from flexhost.models.cable.surrogate import Surrogate
from flexhost.models.cable.training import rotation_between

_POSES = 10


def compare_solvers(design: CableDesign, surrogate: Surrogate) -> dict[str, Any]:
    """Each solver starts afresh from the rod model's lengths for random poses in the default box."""
    rod, network = RodModel(design), NetworkModel(design)
    home = rod.unknowns
    offset = ball_joint.inverse(design, np.zeros(3)) - rod.inverse(np.zeros(3)).lengths
    drawn = draw_in_box(100 * _POSES, np.random.default_rng(1))
    poses = drawn[surrogate.reachable(drawn)][:_POSES]
    lengths = np.array([rod.inverse(pose, pushing=True).lengths for pose in poses])

    def shoot(cables: Array) -> Array:
        rod.resume(home)
        return rod.forward(cables).angles

    solvers: dict[str, Callable[[Array], Array]] = {
        "shooting": shoot,
        "surrogate": surrogate.angles,
        "network, Newton": lambda cables: network.forward(cables).angles,
        "network, swarm, Newton": lambda cables: network.forward(cables, swarm=True).angles,
        "network, swarm": lambda cables: network.forward(cables, swarm=True, finish=False).angles,
        "ball joint, zeroed at home": lambda cables: ball_joint.forward(design, cables + offset),
    }
    return {
        "poses": len(poses),
        "rod_network_held_out": network.rod_network.held_out,
        "methods": {name: _score(solve, poses, lengths) for name, solve in solvers.items()},
    }


def _score(solve: Callable[[Array], Array], poses: Array, lengths: Array) -> dict[str, float | None]:
    errors, seconds = [], []
    for pose, cables in zip(poses, lengths, strict=True):
        started = time.process_time()
        try:
            found = solve(cables)
        except ModelError:
            continue
        seconds.append(time.process_time() - started)
        if np.isfinite(found).all():
            errors.append(np.linalg.norm(rotation_between(pose, found)))
    return {
        "failed": len(poses) - len(errors),
        "rms_rad": float(np.sqrt(np.mean(np.square(errors)))) if errors else None,
        "max_rad": float(np.max(errors)) if errors else None,
        "cpu_s": float(np.median(seconds)) if seconds else None,
    }
