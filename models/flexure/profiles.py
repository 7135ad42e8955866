"""How a hinge thickens away from its neck. Lengths are in metres.

Every profile is the same three pieces, from the centre outwards: a flat, an elliptical arc, and a
straight flank along the arc's last tangent. The hinge is symmetric about its centre.
"""

import math
from dataclasses import dataclass

import numpy as np

from flexhost.models.base import Array, ModelError

# Gauss points crowd towards a piece's ends, which is where 1/t³ peaks.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2


@dataclass(frozen=True)
class Profile:
    flat: float = 0.0
    """Half the length at the neck's thickness."""
    along: float = 0.0
    across: float = 0.0
    """The arc's semi-axes, along the hinge and through its thickness."""
    sweep: float = math.pi / 2
    flank: float = 0.0
    """The flank's extent along the hinge."""

    @property
    def length(self) -> float:
        return 2 * (self.flat + self.along * math.sin(self.sweep) + self.flank)

    def trace(self, shares: Array) -> tuple[Array, Array, Array]:
        """At `shares` (0 to 1) of each piece: distance s from the centre, added thickness, and ds/dshare."""
        ones = np.ones_like(shares)
        pieces = []
        if self.flat:
            pieces.append((self.flat * shares, 0 * shares, self.flat * ones))
        if self.along:
            angle = self.sweep * shares
            distance = self.flat + self.along * np.sin(angle)
            rate = self.along * self.sweep * np.cos(angle)
            pieces.append((distance, 2 * self.across * (1 - np.cos(angle)), rate))
        if self.flank:
            run = self.flank * shares
            slope = self.across / self.along * math.tan(self.sweep)
            rise = self.across * (1 - math.cos(self.sweep)) + slope * run
            pieces.append((self.length / 2 - self.flank + run, 2 * rise, self.flank * ones))
        distance, added, rate = np.concatenate(pieces, axis=1)
        return distance, added, rate

    def quadrature(self) -> tuple[Array, Array, Array]:
        """Distances, added thicknesses and weights that integrate an even function over the whole hinge."""
        distance, added, rate = self.trace(_NODES)
        return distance, added, 2 * rate * np.resize(_WEIGHTS, rate.size)


def require_positive(**sizes: float) -> None:
    for name, size in sizes.items():
        if not 0 < size < math.inf:
            raise ModelError(f"A hinge's {name} must be positive, not {size * 1e3:g} mm.")


def circular(radius: float) -> Profile:
    """A right-circular notch, 2 `radius` long."""
    require_positive(radius=radius)
    return Profile(along=radius, across=radius)


def elliptical(length: float, depth: float) -> Profile:
    """Half an ellipse cut `depth` into each side."""
    require_positive(length=length, depth=depth)
    return Profile(along=length / 2, across=depth)


def straight(length: float) -> Profile:
    """A leaf, or a wire if the hinge has no width."""
    require_positive(length=length)
    return Profile(flat=length / 2)


def corner_filleted(length: float, fillet: float) -> Profile:
    """A leaf with a quarter circle at each corner. `length` includes the fillets."""
    require_positive(length=length, fillet=fillet)
    if 2 * fillet > length:
        raise ModelError(
            f"Two fillets of {fillet * 1e3:g} mm do not fit in a hinge {length * 1e3:g} mm long."
        )
    return Profile(flat=length / 2 - fillet, along=fillet, across=fillet)


def v_notch(length: float, fillet: float, opening: float = math.pi / 2) -> Profile:
    """A V with a rounded root (Wei et al., eq. 33). `opening` is the angle between its flanks."""
    require_positive(length=length, fillet=fillet)
    if not 0 < opening < math.pi:
        raise ModelError(f"A V notch opens by between 0° and 180°, not {math.degrees(opening):g}°.")
    sweep = (math.pi - opening) / 2
    flank = length / 2 - fillet * math.sin(sweep)
    if flank < 0:
        raise ModelError(
            f"A fillet of {fillet * 1e3:g} mm does not fit in a V notch {length * 1e3:g} mm long."
        )
    return Profile(along=fillet, across=fillet, sweep=sweep, flank=flank)
