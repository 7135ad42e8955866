"""The paper's back-propagation network (section 3.2): one tanh layer, trained by Levenberg-Marquardt."""

from dataclasses import dataclass

import numpy as np

from flexhost.models.base import Array


@dataclass(frozen=True)
class Network:
    """The last column of `hidden` (neurons, inputs + 1) and last row of `output` are biases."""

    hidden: Array
    output: Array  # (neurons + 1, outputs)

    def __call__(self, inputs: Array) -> Array:
        return np.asarray(_with_one(np.tanh(_with_one(inputs) @ self.hidden.T)) @ self.output)


def _with_one(values: Array) -> Array:
    return np.concatenate([values, np.ones((*values.shape[:-1], 1))], axis=-1)


def train_network(
    inputs: Array, targets: Array, weights: Array, neurons: int, rng: np.random.Generator, steps: int = 150
) -> Network:
    """Minimise the squared errors, each row times its weight. Inputs should be scaled to about ±1.

    The normal equations are built from their Kronecker structure. MINPACK, behind scipy's "lm", would
    factorise the whole (rows x outputs) by (weights) Jacobian at every step.
    """
    scale = targets.std()
    rows, goal, column = _with_one(inputs), targets / scale, weights[:, None]

    def errors(network: Network) -> Array:
        return np.asarray((goal - network(inputs)) * column)

    network = Network(rng.normal(0, 0.5, (neurons, rows.shape[1])), np.zeros((neurons + 1, goal.shape[1])))
    damping, error = 1.0, errors(network)
    for _ in range(steps):
        active = np.tanh(rows @ network.hidden.T)
        by_output = _with_one(active) * column
        by_hidden = (((1 - active**2) * column)[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)
        gains = np.repeat(network.output[:-1], rows.shape[1], axis=0)
        mixed = ((by_hidden.T @ by_output)[:, :, None] * gains[:, None, :]).reshape(len(gains), -1)
        normal = np.block(
            [
                [(by_hidden.T @ by_hidden) * (gains @ gains.T), mixed],
                [mixed.T, np.kron(by_output.T @ by_output, np.eye(goal.shape[1]))],
            ]
        )
        gradient = np.concatenate(
            [((by_hidden.T @ error) * gains).sum(axis=1), (by_output.T @ error).ravel()]
        )
        while damping < 1e10:
            step = np.linalg.solve(normal + damping * np.eye(len(normal)), gradient)
            trial = Network(
                network.hidden + step[: len(gains)].reshape(network.hidden.shape),
                network.output + step[len(gains) :].reshape(network.output.shape),
            )
            trial_error = errors(trial)
            if np.sum(trial_error**2) < np.sum(error**2):
                network, error, damping = trial, trial_error, max(damping / 3, 1e-10)
                break
            damping *= 2
    return Network(network.hidden, network.output * scale)
