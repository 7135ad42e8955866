"""One clamped Cosserat rod with a force and a moment on its free end (the paper's section 3.1)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import root
from scipy.spatial.transform import Rotation

from flexhost.models.base import Array, ModelError
from flexhost.models.cable.equilibrium import ConvergenceError, UnstableError, three_numbers
from flexhost.models.cable.rod_kernel import integrate

_LOAD_STEPS = 20


def bend_rod(
    length: float, bending: float, torsion: float, force: ArrayLike, moment: ArrayLike = (0.0, 0.0, 0.0)
) -> tuple[Array, Rotation]:
    """The tip's position and rotation, for a straight rod that leaves the origin along z. All in SI.

    `bending` is EI and `torsion` is GJ. The loads keep their direction, and rise gradually from zero.
    """
    if not all(0 < value < np.inf for value in (length, bending, torsion)):
        raise ModelError("A rod's length and stiffnesses must be positive.")
    pull = three_numbers(force, "force's components") * length**2 / bending
    couple = three_numbers(moment, "moment's components") * length / bending
    tip = np.empty(7)

    def imbalance(root_moment: Array, share: float) -> Array:
        integrate(np.concatenate([share * pull, root_moment]), 1.0, 1.0, torsion / bending, tip)
        return np.asarray(root_moment - share * (couple + np.cross(tip[:3], pull)))

    root_moment = np.zeros(3)
    for share in np.arange(1, _LOAD_STEPS + 1) / _LOAD_STEPS:
        root_moment = root(imbalance, root_moment, args=(share,), tol=1e-12).x
        if not np.abs(imbalance(root_moment, share)).max() < 1e-8:
            raise ConvergenceError(f"The rod has no equilibrium at {share:.0%} of these loads.")
        slopes = np.array([imbalance(root_moment + probe, share) for probe in 1e-5 * np.eye(3)]) / 1e-5
        rates = np.linalg.eigvals(slopes)
        if (rates.real[np.abs(rates.imag) < 1e-3] <= 0).any():
            raise UnstableError(f"The rod buckles before {share:.0%} of these loads.")
    imbalance(root_moment, 1.0)
    return tip[:3] * length, Rotation.from_quat(tip[3:], scalar_first=True)
