"""Solves a stiffness matrix to full accuracy, or says that it cannot."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flexhost.models.base import Array, ModelError

# Below this size numpy's dense inverse is faster, and scipy need not be imported.
_SPARSE_FROM = 240
_ILL_CONDITIONED = (
    "The hinges' stiffnesses lie too far apart to solve. Check the units of their sizes and positions, "
    "and make bodies that are all but welded together into one."
)


def refined_solver(
    rows: NDArray[Any], columns: NDArray[Any], values: Array, multiply: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    """A solver for the positive definite matrix whose entries are the sums of `values`.

    Adding stiff and soft hinges into one matrix rounds the soft ones away, and a long chain magnifies the
    loss. `multiply` applies the same matrix hinge by hinge, so refining against it wins the digits back.
    """
    scale = 1 / np.sqrt(np.bincount(rows[rows == columns], values[rows == columns]))
    try:
        estimate = _factorise(rows, columns, values * scale[rows] * scale[columns], len(scale))
    except (np.linalg.LinAlgError, RuntimeError):
        raise ModelError(_ILL_CONDITIONED) from None
    scale = scale[:, None]

    def solve(loads: Array) -> Array:
        motion = estimate(scale * loads)
        for _ in range(12):
            correction = estimate(scale * (loads - multiply(scale * motion)))
            motion += correction
            if (abs(correction).max(axis=0) <= 1e-7 * abs(motion).max(axis=0)).all():
                return np.asarray(scale * motion)
        raise ModelError(_ILL_CONDITIONED)

    return solve


def _factorise(
    rows: NDArray[Any], columns: NDArray[Any], values: Array, size: int
) -> Callable[[Array], Array]:
    if size < _SPARSE_FROM:
        inverse = np.linalg.inv(np.bincount(rows * size + columns, values, size * size).reshape(size, size))
        return lambda loads: inverse @ loads
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    matrix = csc_array((values, (rows, columns)), shape=(size, size))
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return lambda loads: np.asarray(factors.solve(loads))
