"""A network that stands in for one half rod: from its end pose to its end loads (the paper's eq. 6)."""

from dataclasses import dataclass

import numpy as np

from flexhost.models.base import Array
from flexhost.models.cable.network import Network, train_network
from flexhost.models.cable.rod_kernel import integrate
from flexhost.models.cable.rod_model import RodModel
from flexhost.models.cable.shooting import BENDING, LENGTH, LOADS, TORSION
from flexhost.models.cable.survey import survey

_SCATTER = 0.1  # of each load's spread, so that the network also learns the stiffness around an equilibrium


@dataclass(frozen=True)
class RodNetwork:
    """Poses are position and quaternion (..., 7), loads are (..., 6); frames and units as in `shooting`."""

    network: Network
    pose_range: Array  # (2, 7) of the training poses
    load_scale: Array  # (2, 6): mean and standard deviation
    held_out: float  # RMS error on unseen samples, as a share of each load's standard deviation

    def loads(self, poses: Array) -> Array:
        return np.asarray(
            self.load_scale[0] + self.load_scale[1] * self.network(_scaled(poses, self.pose_range))
        )

    def covers(self, poses: Array) -> bool:
        return bool(np.abs(_scaled(poses, self.pose_range)).max() <= 1)


def _scaled(poses: Array, pose_range: Array) -> Array:
    return np.asarray(2 * (poses - pose_range.mean(axis=0)) / (pose_range[1] - pose_range[0]))


def train_rod_network(model: RodModel, neurons: int = 10, samples: int = 2000, seed: int = 0) -> RodNetwork:
    """Train on the loads that the half rods bear across the workspace, and test on a further quarter as many.

    The paper uses 6.4e7 samples. Ten neurons have 146 weights, and stop improving after a few thousand.
    """
    rng = np.random.default_rng(seed)
    borne = survey(model).unknowns[:, LOADS:].reshape(-1, 6)
    loads = rng.choice(borne, samples + samples // 4)
    loads += _SCATTER * borne.std(axis=0) * rng.standard_normal(loads.shape)
    poses = np.empty((len(loads), 7))
    for load, pose in zip(loads, poses, strict=True):
        integrate(load, model.rods[0, LENGTH], model.rods[0, BENDING], model.rods[0, TORSION], pose)

    pose_range = np.array([poses.min(axis=0), poses.max(axis=0)])
    load_scale = np.array([loads.mean(axis=0), loads.std(axis=0)])
    inputs, targets = _scaled(poses, pose_range), (loads - load_scale[0]) / load_scale[1]
    network = train_network(inputs[:samples], targets[:samples], np.ones(samples), neurons, rng)
    error = network(inputs[samples:]) - targets[samples:]
    return RodNetwork(network, pose_range, load_scale, float(np.sqrt(np.mean(error**2))))
