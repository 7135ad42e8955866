"""Chaos-enhanced accelerated particle swarm optimisation (the paper's section 3.3)."""

import math
from collections.abc import Callable

import numpy as np

from flexhost.models.base import Array

# Eq. 15 gives no constants. These are customary; the map dies out for a gain of 2.33 or more.
_GAIN, _FIRST_ATTRACTION = 2.3, 0.7


def minimise(
    fitness: Callable[[Array], Array],
    centre: Array,
    spread: Array,
    rng: np.random.Generator,
    *,
    particles: int = 40,
    iterations: int = 200,
    cooling: float = 0.8,
    as_printed: bool = False,
) -> Array:
    """The best point found within `centre` ± `spread`. `fitness` scores a row for each particle.

    Particles step straight towards the best point. Eq. 12-13 `as_printed` add that step to an undamped
    velocity, so the swarm never settles; the option exists to show this. `cooling` is δ in eq. 14.
    """
    positions = rng.uniform(-1, 1, (particles, len(centre)))
    positions[0] = 0.0
    velocities = np.zeros_like(positions)
    best, lowest, attraction = positions[0], math.inf, _FIRST_ATTRACTION
    for iteration in range(1, iterations + 1):
        scores = np.nan_to_num(fitness(centre + spread * positions), nan=math.inf)
        if scores.min() < lowest:
            best, lowest = positions[scores.argmin()], scores.min()
        step = attraction * (best - positions) + cooling**iteration * rng.standard_normal(positions.shape)
        velocities = velocities + step if as_printed else step
        positions = np.clip(positions + velocities, -1, 1)
        attraction = _GAIN * attraction**2 * math.sin(math.pi * attraction)
    return np.asarray(centre + spread * best)
