"""The twist of a hinge of rectangular section, under each of the models in use.

They differ many times over on a wide notch. docs/validation-flexures.md sets them against a solid model.
"""

from typing import Literal, TypeAlias

import numpy as np

from flexhost.models.base import Array
from flexhost.models.flexure.materials import Material
from flexhost.models.flexure.profiles import Profile

Torsion: TypeAlias = Literal["restrained-warping", "short-notch", "saint-venant", "thin-strip", "polar"]


def twist_compliance(
    model: Torsion, profile: Profile, neck: float, width: float, material: Material
) -> float:
    """Twist per torque about the hinge's length, rad/(N m)."""
    if model == "restrained-warping":
        return _restrained_warping(profile, neck, width, material)
    _, added, weights = profile.quadrature()
    thickness = neck + added
    constant = {
        "short-notch": width * thickness**3,
        "saint-venant": _saint_venant(thickness, width),
        "thin-strip": width * thickness**3 / 3,
        "polar": _polar(thickness, width),
    }[model]
    return float(weights @ (1 / constant)) / material.shear


def _polar(thickness: Array, width: float) -> Array:
    return width * thickness * (width**2 + thickness**2) / 12


def _saint_venant(thickness: Array, width: float) -> Array:
    """Roark's torsion constant of a rectangle that is free to warp."""
    long, short = np.maximum(thickness, width), np.minimum(thickness, width)
    ratio = short / long
    return np.asarray(long * short**3 * (1 / 3 - 0.21 * ratio * (1 - ratio**4 / 12)))


def _restrained_warping(profile: Profile, neck: float, width: float, material: Material) -> float:
    """Non-uniform torsion with the shear strain of warping kept, which Vlasov's theory drops.

    A section warps by ψ(s) y z, and the bodies hold ψ at zero on both end faces. Under unit torque,
    -(E Γ ψ')' + G J ψ = κ and the twist rate is 1/(G Ip) + κ ψ, where Γ = w³t³/144 and κ² = 1 - J/Ip.
    A long hinge tends to Saint-Venant's value and a very short one to the polar value. Solved with
    linear elements on half the hinge.
    """
    distance, added, _ = profile.trace((1 - np.cos(np.linspace(0, np.pi, 49))) / 2)
    real = np.diff(distance) > 1e-9 * profile.length  # Pieces share their end points.
    step, thickness = np.diff(distance)[real], (neck + (added[1:] + added[:-1]) / 2)[real]
    free, polar = _saint_venant(thickness, width), _polar(thickness, width)
    coupling = np.sqrt(1 - free / polar) * np.sign(width - thickness)

    def lumped(values: Array) -> Array:
        return np.asarray(values + np.concatenate([[0.0], values[:-1]]))

    spring = material.youngs * (width * thickness) ** 3 / 144 / step
    matrix = np.diag(lumped(spring + material.shear * free * step / 2))
    matrix -= np.diag(spring[:-1], 1) + np.diag(spring[:-1], -1)
    load = lumped(coupling * step / 2)
    return 2 * float(step @ (1 / polar) / material.shear + load @ np.linalg.solve(matrix, load))
