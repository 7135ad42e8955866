"""The worst hinge stress at any actuator travel."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flexhost.models.base import Array
from flexhost.models.flexure.parts import Parts
from flexhost.models.jit import kernel


class StressTable(NamedTuple):
    """Every checked section of every hinge, those that travel strains most coming first."""

    gains: Array
    """(sections, 4, actuators + 1): stress over allowable, per metre of travel and then from the load."""
    bounds: Array
    """(sections, 2): no section exceeds bounds[0] × the largest travel + bounds[1]."""
    is_round: NDArray[np.bool_]
    allowable: Array
    hinge: NDArray[np.int64]


def tabulate(parts: Parts, wrenches: Array) -> StressTable:
    """`wrenches` is (joints, 6, actuators + 1): per metre of each travel, and then from the load."""
    sections = [joint.hinge.sections for joint in parts.joints]
    hinge = np.repeat(np.arange(len(sections)), [len(each.gains) for each in sections])
    allowable = np.array([each.allowable for each in sections])[hinge]
    is_round = np.array([each.is_round for each in sections])[hinge]
    gains = np.concatenate([each.gains for each in sections]) @ wrenches[hinge] / allowable[:, None, None]
    columns = np.hypot(abs(gains[:, :3]).sum(axis=1), math.sqrt(3) * gains[:, 3])
    bounds = np.column_stack([columns[:, :-1].sum(axis=1), columns[:, -1]])
    order = np.argsort(-bounds[:, 0], kind="stable")
    allowable = np.nan_to_num(allowable, posinf=0.0)  # An unchecked hinge reports no stress.
    return StressTable(gains[order], bounds[order], is_round[order], allowable[order], hinge[order])


@kernel
def worst_section(
    gains: Array, bounds: Array, is_round: NDArray[np.bool_], travel: Array
) -> tuple[float, int]:
    """The highest von Mises stress as a fraction of the allowable, and the section that bears it."""
    count = travel.size
    largest = 0.0
    for j in range(count):
        if not math.isfinite(travel[j]):
            return math.inf, 0
        largest = max(largest, abs(travel[j]))
    worst, where = 0.0, 0
    for i in range(gains.shape[0]):
        if bounds[i, 0] * largest + bounds[i, 1] <= worst:
            continue
        axial, soft, stiff = gains[i, 0, count], gains[i, 1, count], gains[i, 2, count]
        shear = gains[i, 3, count]
        for j in range(count):
            axial += gains[i, 0, j] * travel[j]
            soft += gains[i, 1, j] * travel[j]
            stiff += gains[i, 2, j] * travel[j]
            shear += gains[i, 3, j] * travel[j]
        bending = math.sqrt(soft * soft + stiff * stiff) if is_round[i] else abs(soft) + abs(stiff)
        square = (abs(axial) + bending) ** 2 + 3 * shear * shear
        if square > worst * worst:
            worst, where = math.sqrt(square), i
    return worst, where


@kernel
def worst_sections(
    gains: Array,
    bounds: Array,
    is_round: NDArray[np.bool_],
    travel: Array,
    worst: Array,
    where: NDArray[np.int64],
) -> None:
    for row in range(travel.shape[0]):
        worst[row], where[row] = worst_section(gains, bounds, is_round, travel[row])
