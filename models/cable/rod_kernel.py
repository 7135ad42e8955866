"""One inextensible Cosserat rod under end loads, and the small vector algebra that its users share."""

import math

from flexhost.models.base import Array
from flexhost.models.jit import kernel
from flexhost.models.rotation import Quaternion, Vector, multiply

STEPS = 24  # of RK4: within 0.02 µm of 96 steps on the default mechanism


@kernel
def vector(values: Array, at: int) -> Vector:
    return (values[at], values[at + 1], values[at + 2])


@kernel
def quaternion(values: Array, at: int) -> Quaternion:
    return (values[at], values[at + 1], values[at + 2], values[at + 3])


@kernel
def add(a: Vector, b: Vector, times: float) -> Vector:
    """a + times * b."""
    return (a[0] + times * b[0], a[1] + times * b[1], a[2] + times * b[2])


@kernel
def cross(a: Vector, b: Vector) -> Vector:
    return (a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0])


@kernel
def rotate(q: Quaternion, v: Vector) -> Vector:
    axis = (q[1], q[2], q[3])
    return add(v, cross(axis, add(cross(axis, v), v, q[0])), 2.0)


@kernel
def _blend(a: Quaternion, b: Quaternion, times: float) -> Quaternion:
    return (a[0] + times * b[0], a[1] + times * b[1], a[2] + times * b[2], a[3] + times * b[3])


@kernel
def integrate(loads: Array, length: float, bending: float, torsion: float, tip: Array) -> None:
    """Write the tip's position and quaternion (7,) for a rod that leaves the origin along z.

    `loads` (6,) are the force on the tip and the moment about the *root*, in the root's frame.
    """
    force, root_moment = vector(loads, 0), vector(loads, 3)
    bend, extra_twist = 1.0 / bending, 1.0 / torsion - 1.0 / bending
    step = length / STEPS
    p, q = (0.0, 0.0, 0.0), (1.0, 0.0, 0.0, 0.0)
    for _ in range(STEPS):
        at, frame, next_p, next_q = p, q, p, q
        for stage in range(4):
            w, x, y, z = frame
            tangent = (2 * (x * z + w * y), 2 * (y * z - w * x), w * w - x * x - y * y + z * z)
            m = add(root_moment, cross(at, force), -1.0)
            twist = extra_twist * (m[0] * tangent[0] + m[1] * tangent[1] + m[2] * tangent[2])
            rate = add((bend * m[0], bend * m[1], bend * m[2]), tangent, twist)
            turning = multiply((0.0, rate[0], rate[1], rate[2]), frame)
            weight = step / 6 if stage == 0 or stage == 3 else step / 3
            next_p, next_q = add(next_p, tangent, weight), _blend(next_q, turning, weight / 2)
            ahead = step if stage == 2 else step / 2
            at, frame = add(p, tangent, ahead), _blend(q, turning, ahead / 2)
        p, q = next_p, next_q
    norm = math.sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3])
    tip[0], tip[1], tip[2] = p
    tip[3], tip[4], tip[5], tip[6] = q[0] / norm, q[1] / norm, q[2] / norm, q[3] / norm
