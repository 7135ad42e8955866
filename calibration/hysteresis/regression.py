"""A model of recorded outputs that is linear in its weights, once its structure has been chosen.

Each input adds a straight line, and as far as the structure says: a cubic, stops and their asymmetry (see
`models.piezo`), slow lags for creep, and a finite impulse response for lag and resonance.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls
from scipy.signal import lfilter

from flexhost.models.base import Array
from flexhost.models.piezo_kernel import stop_history

Rows = NDArray[np.intp]

THRESHOLDS = np.arange(1, 8) / 16  # of the input's range
_CREEP_SHARES = (0.5, 0.05, 0.005)  # time constants, as shares of the fitted rows
_RIDGE = 1e-4  # of the input's range: as if every term had this much noise


@dataclass(frozen=True)
class Structure:
    taps: int = 0
    cubic: bool = False
    hysteresis: bool = False
    accommodation: float = 0.0
    creep: bool = False
    primed: bool = True  # the stack had been doing the same before the first row, as opposed to resting


class Terms:
    """The regressors for `inputs` (rows, inputs). Only the first `fitted` rows set scales and states."""

    def __init__(self, inputs: Array, fitted: int, structure: Structure) -> None:
        low, high = np.quantile(inputs[:fitted], [0.001, 0.999], axis=0)
        self.structure, self.ranges = structure, high - low
        self.drives = (inputs - (low + high) / 2) / self.ranges
        free, held = [np.ones((len(inputs), 1)), self.drives], []
        for drive in np.ascontiguousarray(self.drives.T):
            inside = np.clip(drive, -0.55, 0.55)  # a cubic is not to be trusted far beyond the data
            if structure.cubic:
                free.append(np.column_stack([inside**2, inside**3]))
            if structure.hysteresis:
                stops = np.zeros(len(THRESHOLDS))
                if structure.primed:
                    stop_history(
                        np.append(drive[:fitted], drive[0]), THRESHOLDS, structure.accommodation, stops
                    )
                held.append(-stop_history(drive, THRESHOLDS, structure.accommodation, stops))
                free.append((inside * held[-1].mean(axis=1))[:, None])
            if structure.creep:
                rest = drive[:fitted].mean() if structure.primed else drive[0]
                rates = [1 / (share * fitted) for share in _CREEP_SHARES if share * fitted > 3]
                free += [lfilter([rate], [1, rate - 1], drive - rest)[:, None] for rate in rates]
        self._instant = np.hstack(free + held)
        self.stops = len(held) * len(THRESHOLDS)

    def at(self, rows: Rows) -> Array:
        """The taps come first and the stops last. A tap is a past drive less the present one."""
        past = np.maximum(rows[:, None] - np.arange(1, self.structure.taps + 1), 0)
        return np.hstack([*(drive[past] - drive[rows, None] for drive in self.drives.T), self._instant[rows]])

    def solve(self, gram: Array, moments: Array) -> Array:
        """Least squares from the normal equations, with each stop's weight of the sign that inverts.

        That is the sign of the output's slope, so an output may fall as its input rises.
        """
        upper = cholesky(gram + _RIDGE**2 * gram.diagonal().max() * np.eye(len(gram)), check_finite=False)
        target = solve_triangular(upper, moments, trans="T")
        if self.stops:
            inputs, last = self.drives.shape[1], slice(-self.stops, None)
            line = slice(inputs * self.structure.taps, inputs * self.structure.taps + 1 + inputs)
            slopes = np.linalg.lstsq(gram[line, line], moments[line], rcond=None)[0][1:]
            for output, signs in enumerate(np.where(slopes < 0, -1.0, 1.0).repeat(len(THRESHOLDS), axis=0).T):
                block = upper[last, last] * signs
                target[last, output] = block @ nnls(block, target[last, output], maxiter=100 * self.stops)[0]
        return np.asarray(solve_triangular(upper, target))

    def predict(self, weights: Array) -> Array:
        chunks = np.array_split(np.arange(len(self.drives)), len(self.drives) // 4096 + 1)
        return np.concatenate([self.at(rows) @ weights for rows in chunks])

    def impulse_response(self, weights: Array) -> Array:
        """(delays, inputs, outputs) of the line and the taps, for each unit of input."""
        inputs, taps = self.drives.shape[1], self.structure.taps
        past = weights[: inputs * taps].reshape(inputs, taps, weights.shape[1]).swapaxes(0, 1)
        present = weights[inputs * taps + 1 :][:inputs] - past.sum(axis=0)
        return np.asarray(np.concatenate([present[None], past]) / self.ranges[:, None])
