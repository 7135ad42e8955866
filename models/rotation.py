"""Rotation kernels for compiled code. They allocate nothing.

Quaternions are (w, x, y, z). Angles are (roll, pitch, yaw) with R = Rz(yaw) Ry(pitch) Rx(roll).
Outside compiled code, use `scipy.spatial.transform.Rotation` with the sequence "xyz".
"""

import math

from flexhost.models.base import Array
from flexhost.models.jit import kernel

Quaternion = tuple[float, float, float, float]
Vector = tuple[float, float, float]


@kernel
def from_angles(angles: Array) -> Quaternion:
    cr, sr = math.cos(angles[0] / 2), math.sin(angles[0] / 2)
    cp, sp = math.cos(angles[1] / 2), math.sin(angles[1] / 2)
    cy, sy = math.cos(angles[2] / 2), math.sin(angles[2] / 2)
    return (
        cr * cp * cy + sr * sp * sy,
        sr * cp * cy - cr * sp * sy,
        cr * sp * cy + sr * cp * sy,
        cr * cp * sy - sr * sp * cy,
    )


@kernel
def to_angles(q: Quaternion, angles: Array) -> None:
    w, x, y, z = q
    angles[0] = math.atan2(2 * (w * x + y * z), 1 - 2 * (x * x + y * y))
    angles[1] = math.asin(min(1.0, max(-1.0, 2 * (w * y - z * x))))
    angles[2] = math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))


@kernel
def multiply(a: Quaternion, b: Quaternion) -> Quaternion:
    return (
        a[0] * b[0] - a[1] * b[1] - a[2] * b[2] - a[3] * b[3],
        a[0] * b[1] + a[1] * b[0] + a[2] * b[3] - a[3] * b[2],
        a[0] * b[2] - a[1] * b[3] + a[2] * b[0] + a[3] * b[1],
        a[0] * b[3] + a[1] * b[2] - a[2] * b[1] + a[3] * b[0],
    )


@kernel
def inverse(q: Quaternion) -> Quaternion:
    return (q[0], -q[1], -q[2], -q[3])


@kernel
def from_vector(x: float, y: float, z: float) -> Quaternion:
    """The rotation about (x, y, z) by that vector's length."""
    angle = math.sqrt(x * x + y * y + z * z)
    scale = math.sin(angle / 2) / angle if angle > 1e-12 else 0.5
    return (math.cos(angle / 2), scale * x, scale * y, scale * z)


@kernel
def difference(a: Quaternion, b: Quaternion) -> Vector:
    """The shortest rotation vector, in the fixed frame, that takes `b` to `a`."""
    w, x, y, z = multiply(a, inverse(b))
    sine = math.sqrt(x * x + y * y + z * z)
    scale = math.copysign(2 * math.atan2(sine, abs(w)) / sine if sine > 1e-12 else 2.0, w)
    return (scale * x, scale * y, scale * z)
