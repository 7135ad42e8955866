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
    pose_mean: Array
    whitening: Array  # (7, 7): maps the training poses into the unit ball
    load_mean: Array
    load_spread: Array
    held_out: float  # RMS error on unseen samples, as a share of each load's standard deviation

    def loads(self, poses: Array) -> Array:
        return np.asarray(
            self.load_mean + self.load_spread * self.network((poses - self.pose_mean) @ self.whitening)
        )

    def covers(self, poses: Array) -> bool:
        return bool(np.linalg.norm((poses - self.pose_mean) @ self.whitening, axis=-1).max() <= 1)


def train_rod_network(model: RodModel, neurons: int = 10, samples: int = 2000, seed: int = 0) -> RodNetwork:
    """Train on the loads that the half rods bear across the workspace, and test on a further quarter as many.

    The paper uses 6.4e7 samples, but ten neurons have only 146 weights.
    """
    rng = np.random.default_rng(seed)
    borne = survey(model).unknowns[:, LOADS:].reshape(-1, 6)
    loads = rng.choice(borne, samples + samples // 4)
    loads += _SCATTER * borne.std(axis=0) * rng.standard_normal(loads.shape)
    poses = np.empty((len(loads), 7))
    for load, pose in zip(loads, poses, strict=True):
        integrate(load, model.rods[0, LENGTH], model.rods[0, BENDING], model.rods[0, TORSION], pose)

    pose_mean, load_mean, load_spread = poses.mean(axis=0), loads.mean(axis=0), loads.std(axis=0)
    whitening = np.linalg.cholesky(np.linalg.inv(np.cov(poses.T)))
    whitening /= np.linalg.norm((poses - pose_mean) @ whitening, axis=1).max()
    inputs, targets = (poses - pose_mean) @ whitening, (loads - load_mean) / load_spread
    network = train_network(inputs[:samples], targets[:samples], np.ones(samples), neurons, rng)
    error = float(np.sqrt(np.mean((network(inputs[samples:]) - targets[samples:]) ** 2)))
    return RodNetwork(network, pose_mean, whitening, load_mean, load_spread, error)
