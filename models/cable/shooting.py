"""The mechanism's 51 equilibrium equations and Newton's method on them, compiled.

Each rod is integrated in its own root frame, so its tip depends on its own six loads and on nothing else.
A Jacobian then takes 36 integrations where plain differencing takes 306, and its factors are kept from one
solve to the next until convergence slows. Lengths are in plate radii r and forces in EI / r².
"""

import math

from flexhost.models.base import Array
from flexhost.models.cable.rod_kernel import add, cross, integrate, quaternion, rotate, vector
from flexhost.models.jit import kernel
from flexhost.models.rotation import Vector, difference, from_angles, multiply

# The unknowns: position and angles of the ring and the platform, tensions, then each half rod's loads.
# The equations line up with them: force and moment balances, cable conditions, then each half rod's closure.
RING, PLATFORM, ANGLES, TENSIONS, LOADS, SIZE = 0, 6, 9, 12, 15, 51

# A row of `rods` (6, 17), upper halves first: its root on the ring and its clamp on a plate, as position
# and quaternion. A row of `cables` (4, 7); the fourth is the weight, a force applied at ANCHOR.
ROOT, CLAMP, LENGTH, BENDING, TORSION = 0, 7, 14, 15, 16
ANCHOR, HOLE, COMPLIANCE = 0, 3, 6

# A row of `state` (3, 3): what each cable's equation says, its goal, and its length if just taut.
MODE, GOAL, TAUT_LENGTH = 0, 1, 2
SLACK, TAUT, ANGLE = 0.0, 1.0, 2.0

TOLERANCE = 1e-9
PROBE = 1e-7


@kernel
def _apply(out: Array, body: int, arm: Vector, force: Vector, moment: Vector, sign: float) -> None:
    total = add(moment, cross(arm, force), 1.0)
    for k in range(3):
        out[body + k] += sign * force[k]
        out[body + 3 + k] += sign * total[k]


@kernel
def assemble(x: Array, tips: Array, rods: Array, cables: Array, state: Array, out: Array) -> None:
    """The residuals, given the rods' tips (6, 7). Also updates `state[TAUT_LENGTH]`."""
    ring, ring_turn = vector(x, RING), from_angles(x[RING + 3 :])
    centre, turn = vector(x, PLATFORM), from_angles(x[ANGLES:])
    none = (0.0, 0.0, 0.0)
    for k in range(TENSIONS):
        out[k] = 0.0
    for i in range(6):
        rod, at = rods[i], LOADS + 6 * i
        arm = rotate(ring_turn, vector(rod, ROOT))
        root, frame = add(ring, arm, 1.0), multiply(ring_turn, quaternion(rod, ROOT + 3))
        force, moment = rotate(frame, vector(x, at)), rotate(frame, vector(x, at + 3))
        _apply(out, RING, arm, force, moment, 1.0)
        clamp, clamp_frame = vector(rod, CLAMP), quaternion(rod, CLAMP + 3)
        if i < 3:
            _apply(out, PLATFORM, add(root, centre, -1.0), force, moment, -1.0)
            clamp, clamp_frame = add(centre, rotate(turn, clamp), 1.0), multiply(turn, clamp_frame)
        back = (frame[0], -frame[1], -frame[2], -frame[3])
        gap = add(vector(tips[i], 0), rotate(back, add(clamp, root, -1.0)), -1.0)
        kink = difference(quaternion(tips[i], 3), multiply(back, clamp_frame))
        for k in range(3):
            out[at + k], out[at + 3 + k] = gap[k], kink[k]
    _apply(out, PLATFORM, rotate(turn, vector(cables[3], ANCHOR)), vector(cables[3], HOLE), none, 1.0)
    for i in range(3):
        arm, tension = rotate(turn, vector(cables[i], ANCHOR)), x[TENSIONS + i]
        span = add(add(centre, arm, 1.0), vector(cables[i], HOLE), -1.0)
        distance = math.sqrt(span[0] * span[0] + span[1] * span[1] + span[2] * span[2])
        _apply(out, PLATFORM, arm, span, none, -tension / distance)
        state[TAUT_LENGTH, i] = distance - tension * cables[i, COMPLIANCE]
        out[TENSIONS + i] = _cable_condition(x, state, i)


@kernel
def _cable_condition(x: Array, state: Array, i: int) -> float:
    if state[MODE, i] == SLACK:
        return float(x[TENSIONS + i])
    return float(state[GOAL, i] - (state[TAUT_LENGTH, i] if state[MODE, i] == TAUT else x[ANGLES + i]))


@kernel
def shoot(x: Array, rods: Array, tips: Array, first: int, stop: int) -> None:
    """Integrate the half rods from `first` up to `stop`."""
    for i in range(first, stop):
        integrate(x[LOADS + 6 * i :], rods[i, LENGTH], rods[i, BENDING], rods[i, TORSION], tips[i])


@kernel
def linearise(x: Array, tips: Array, rods: Array, cables: Array, state: Array, matrix: Array) -> None:
    """Write the transposed Jacobian into `matrix[:SIZE]` and the residuals into `matrix[SIZE]`.

    `tips` must belong to `x`. Its seventh row is scratch.
    """
    assemble(x, tips, rods, cables, state, matrix[SIZE])
    for column in range(SIZE):
        rod, kept = max(0, (column - LOADS) // 6), x[column]
        x[column] += PROBE
        for k in range(7):
            tips[6, k] = tips[rod, k]
        if column >= LOADS:
            shoot(x, rods, tips, rod, rod + 1)
        assemble(x, tips, rods, cables, state, matrix[column])
        x[column] = kept
        for k in range(7):
            tips[rod, k] = tips[6, k]
        for row in range(SIZE):
            matrix[column, row] = (matrix[column, row] - matrix[SIZE, row]) / PROBE
    assemble(x, tips, rods, cables, state, matrix[SIZE])


@kernel
def _factorise(matrix: Array) -> None:
    """LU of the transposed Jacobian in place, pivots in `matrix[SIZE + 1]`.

    It runs from the last unknown to the first, so that the rods are eliminated block by block and the
    zeros between them are skipped.
    """
    for k in range(SIZE - 1, -1, -1):
        pivot = k
        for row in range(k):
            if abs(matrix[k, row]) > abs(matrix[k, pivot]):
                pivot = row
        matrix[SIZE + 1, k] = pivot
        for column in range(k + 1):
            matrix[column, k], matrix[column, pivot] = matrix[column, pivot], matrix[column, k]
        for column in range(k):
            factor = matrix[column, k] / matrix[k, k]
            if factor != 0.0:
                for row in range(k):
                    matrix[column, row] -= factor * matrix[k, row]


@kernel
def _substitute(matrix: Array, values: Array) -> None:
    for k in range(SIZE - 1, -1, -1):
        pivot = int(matrix[SIZE + 1, k])
        values[k], values[pivot] = values[pivot], values[k]
        factor = values[k] / matrix[k, k]
        for row in range(k):
            values[row] -= factor * matrix[k, row]
    for k in range(SIZE):
        values[k] /= matrix[k, k]
        for row in range(k + 1, SIZE):
            values[row] -= matrix[k, row] * values[k]


@kernel
def newton(
    x: Array, tips: Array, rods: Array, cables: Array, state: Array, matrix: Array, bias: Array
) -> bool:
    """Move `x` until the residuals equal `bias`. `matrix` (SIZE + 3, SIZE) keeps the factors between calls.

    Its last row holds the modes they were made for; NaN there discards them. Unless the modes are ANGLE,
    each cable obeys min(tension, spare length) = 0, and its mode follows.
    """
    residual, made_for = matrix[SIZE], matrix[SIZE + 2]
    previous, refreshes = math.inf, 0
    for _ in range(60):
        shoot(x, rods, tips, 0, 6)
        assemble(x, tips, rods, cables, state, residual)
        stale = False
        for i in range(3):
            if state[MODE, i] != ANGLE:
                state[MODE, i] = SLACK if x[TENSIONS + i] < state[GOAL, i] - state[TAUT_LENGTH, i] else TAUT
                residual[TENSIONS + i] = _cable_condition(x, state, i)
            stale |= state[MODE, i] != made_for[i]
        size = 0.0
        for k in range(SIZE):
            size += (residual[k] - bias[k]) ** 2
        size = math.sqrt(size)
        if size < TOLERANCE:
            return True
        if not size < 1e3 or refreshes > 8:
            break
        if stale or size > 0.2 * previous:
            linearise(x, tips, rods, cables, state, matrix)
            _factorise(matrix)
            made_for[0], made_for[1], made_for[2] = vector(state[MODE], 0)
            refreshes += 1
            size = math.inf  # The first step may raise the residual, because the rods are stiff lengthwise.
        previous = size
        for k in range(SIZE):
            residual[k] -= bias[k]
        _substitute(matrix, residual)
        for k in range(SIZE):
            x[k] -= residual[k]
    made_for[0] = math.nan
    return False
