"""The surrogate inverse kinematics as one flat array and one kernel, light enough for the loop process.

Lengths are the ball-joint model's, plus a polynomial, plus a layer of tanh neurons. Either may be empty.
"""

import math

import numpy as np

from flexhost.models.base import Array
from flexhost.models.jit import kernel

# Where things start in the packed array. The polynomial has one row of three outputs for each term,
# and a neuron is three input weights, a bias and three output weights.
DEGREE, NEURONS, CENTRE, SCALE, ARMS, HOLES, TERMS = 0, 1, 2, 5, 8, 17, 26


def exponents(degree: int) -> list[tuple[int, int, int]]:
    """The powers of scaled roll, pitch and yaw in each term, in the order that Horner's rule reads them."""
    return [
        (i, j, k)
        for i in range(degree, -1, -1)
        for j in range(degree - i, -1, -1)
        for k in range(degree - i - j, -1, -1)
    ]


def scaled(packed: Array, angles: Array) -> Array:
    return np.asarray((angles - packed[CENTRE:SCALE]) * packed[SCALE:ARMS])


def monomials(points: Array, degree: int) -> Array:
    """The polynomial's terms (N, terms) at scaled angles (N, 3)."""
    powers = points[:, :, None] ** np.arange(degree + 1)
    return np.column_stack(
        [powers[:, 0, i] * powers[:, 1, j] * powers[:, 2, k] for i, j, k in exponents(degree)]
    )


def pack(bounds: Array, arms: Array, holes: Array, degree: int, terms: Array, neurons: Array) -> Array:
    """`bounds` scale the angles to ±1. `arms` and `holes` count from the pivot; zeros leave the fit alone."""
    scaling = [bounds.mean(axis=0), 2 / (bounds[1] - bounds[0])]
    parts = [[degree, len(neurons)], *scaling, arms, holes, terms, neurons]
    return np.concatenate([np.ravel(part) for part in parts], dtype=np.float64)


@kernel
def evaluate(packed: Array, angles: Array, lengths_out: Array, jacobian_out: Array) -> None:
    """Cable lengths (3,) and d length / d (roll, pitch, yaw) (3, 3). Allocates nothing, checks no domain."""
    cr, sr = math.cos(angles[0]), math.sin(angles[0])
    cp, sp = math.cos(angles[1]), math.sin(angles[1])
    cy, sy = math.cos(angles[2]), math.sin(angles[2])
    sx, sv, sz = packed[SCALE], packed[SCALE + 1], packed[SCALE + 2]
    x = (angles[0] - packed[CENTRE]) * sx
    y = (angles[1] - packed[CENTRE + 1]) * sv
    z = (angles[2] - packed[CENTRE + 2]) * sz
    degree = int(packed[DEGREE])
    at = TERMS
    for cable in range(3):
        ax, ay, az = packed[ARMS + 3 * cable], packed[ARMS + 3 * cable + 1], packed[ARMS + 3 * cable + 2]
        ay, az = cr * ay - sr * az, sr * ay + cr * az
        ax, az = cp * ax + sp * az, cp * az - sp * ax
        ax, ay = cy * ax - sy * ay, sy * ax + cy * ay
        ux = ax - packed[HOLES + 3 * cable]
        uy = ay - packed[HOLES + 3 * cable + 1]
        uz = az - packed[HOLES + 3 * cable + 2]
        length = math.sqrt(ux * ux + uy * uy + uz * uz)
        per = 1.0 / length if length > 0.0 else 0.0
        mx, my, mz = (ay * uz - az * uy) * per, (az * ux - ax * uz) * per, (ax * uy - ay * ux) * per

        at = TERMS + cable
        f = fx = fy = fz = 0.0
        for i in range(degree + 1):
            g = gy = gz = 0.0
            for j in range(i + 1):
                h = hz = 0.0
                for _ in range(j + 1):
                    h, hz = h * z + packed[at], hz * z + h
                    at += 3
                g, gy, gz = g * y + h, gy * y + g, gz * y + hz
            f, fx, fy, fz = f * x + g, fx * x + f, fy * x + gy, fz * x + gz

        lengths_out[cable] = length + f
        jacobian_out[cable, 0] = (mx * cy + my * sy) * cp - mz * sp + fx * sx
        jacobian_out[cable, 1] = my * cy - mx * sy + fy * sv
        jacobian_out[cable, 2] = mz + fz * sz

    at -= 2
    for _ in range(int(packed[NEURONS])):
        output = math.tanh(packed[at] * x + packed[at + 1] * y + packed[at + 2] * z + packed[at + 3])
        for cable in range(3):
            weight = packed[at + 4 + cable]
            slope = weight * (1.0 - output * output)
            lengths_out[cable] += weight * output
            jacobian_out[cable, 0] += slope * packed[at] * sx
            jacobian_out[cable, 1] += slope * packed[at + 1] * sv
            jacobian_out[cable, 2] += slope * packed[at + 2] * sz
        at += 7


@kernel
def _evaluate_rows(packed: Array, angles: Array, values: Array, jacobians: Array) -> None:
    for row in range(len(angles)):
        evaluate(packed, angles[row], values[row], jacobians[row])


def evaluate_many(packed: Array, angles: Array) -> tuple[Array, Array]:
    """`evaluate` for angles of shape (..., 3): values (..., 3) and Jacobians (..., 3, 3)."""
    shape = np.shape(angles)
    if shape[-1:] != (3,):
        raise ValueError(f"angles must be rows of roll, pitch and yaw, not an array of shape {shape}")
    rows = np.array(angles, dtype=np.float64, order="C").reshape(-1, 3)
    values, jacobians = np.empty_like(rows), np.empty((len(rows), 3, 3))
    _evaluate_rows(packed, rows, values, jacobians)
    return values.reshape(shape), jacobians.reshape(*shape, 3)


def invert(packed: Array, lengths: Array) -> Array:
    """The angles (..., 3) that give `lengths`, on the branch through home. NaN where there are none."""
    angles = np.zeros(np.shape(lengths))
    for _ in range(40):
        values, jacobians = evaluate_many(packed, angles)
        error = np.nan_to_num(lengths - values)
        if np.abs(error).max(initial=0.0) < 1e-13:
            break
        step = np.linalg.solve(jacobians + 1e-14 * np.eye(3), error[..., None])[..., 0]
        # Short steps, so that Newton's method cannot leap over a singularity to another branch.
        angles += step * 0.2 / np.maximum(np.linalg.norm(step, axis=-1, keepdims=True), 0.2)
    values, jacobians = evaluate_many(packed, angles)
    same_branch = np.linalg.det(jacobians) * np.linalg.det(evaluate_many(packed, np.zeros(3))[1]) > 0
    solved = (np.abs(lengths - values).max(axis=-1) < 1e-9) & same_branch
    return np.where(solved[..., None], angles, np.nan)
