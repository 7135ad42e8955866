"""What a mechanism is made of, and the symmetries that copy it. SI, in the mechanism's frame."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from flexhost.models.base import Array, ModelError
from flexhost.models.flexure.hinges import Hinge

Vector: TypeAlias = Sequence[float] | Array

GROUND = "ground"
PLATFORM = "platform"
ORIGIN = (0.0, 0.0, 0.0)
X, Y, Z = np.eye(3)


@dataclass(frozen=True, eq=False)
class Body:
    """A rigid body. Its mass matters only for natural frequencies and self-weight."""

    name: str
    mass: float = 0.0
    centre: Vector = ORIGIN
    inertia: Array = field(default_factory=lambda: np.zeros((3, 3)))
    """About the centre of mass."""


@dataclass(frozen=True, eq=False)
class Joint:
    """A hinge in place between two bodies."""

    name: str
    hinge: Hinge
    between: tuple[str, str]
    centre: Vector
    along: Vector
    pivot: Vector | None = None
    """The direction of the width. A round hinge needs none."""
    mirrored: bool = False


@dataclass(frozen=True, eq=False)
class Actuator:
    """Pushes `body` at the point `at` along `direction`, and reacts on `against`."""

    name: str
    body: str
    at: Vector
    direction: Vector
    guided: bool = False
    """The body rides an ideal rail along `direction`, as the carriage of a piezo stage does."""
    against: str = GROUND
    stiffness: float = math.inf
    """N/m, in series. Travel is then the unloaded travel."""
    strut: tuple[Vector, Vector] | None = None
    """For the rigid-link inverse: where this actuator's link meets the platform, and its direction."""


@dataclass(frozen=True, eq=False)
class Parts:
    """A mechanism or a piece of one. Joints may name bodies of other pieces; `+` brings pieces together."""

    bodies: Sequence[Body] = ()
    joints: Sequence[Joint] = ()
    actuators: Sequence[Actuator] = ()

    def __add__(self, other: "Parts") -> "Parts":
        return Parts(
            (*self.bodies, *other.bodies), (*self.joints, *other.joints), (*self.actuators, *other.actuators)
        )

    def around(self, name: str, copies: int, axis: Vector = Z, through: Vector = ORIGIN) -> "Parts":
        """Copies spaced evenly about an axis. The part `link` becomes `<name>1.link`, `<name>2.link`, ..."""
        turns = (rotation(unit(axis, f"The axis of {name}"), 2 * math.pi * i / copies) for i in range(copies))
        placed = (
            self.moved(turn, through - turn @ through, f"{name}{i}.") for i, turn in enumerate(turns, 1)
        )
        return sum(placed, Parts())

    def mirrored(self, name: str, normal: Vector, through: Vector = ORIGIN) -> "Parts":
        """This piece as `<name>1` and its reflection in a plane as `<name>2`."""
        normal = unit(normal, f"The mirror of {name}")
        mirror = np.eye(3) - 2 * np.outer(normal, normal)
        image = self.moved(mirror, through - mirror @ through, f"{name}2.")
        return self.moved(np.eye(3), ORIGIN, f"{name}1.") + image

    def moved(self, turn: Array, shift: Vector = ORIGIN, prefix: str = "") -> "Parts":
        """Turned or reflected by an orthogonal matrix, then shifted. Its own parts' names take `prefix`."""
        own = {body.name for body in self.bodies}
        reflects = bool(np.linalg.det(turn) < 0)

        def named(body: str) -> str:
            return prefix + body if body in own else body

        def placed(point: Vector) -> Array:
            return np.asarray(turn @ point + shift)

        bodies = [
            Body(prefix + b.name, b.mass, placed(b.centre), turn @ b.inertia @ turn.T) for b in self.bodies
        ]
        joints = [_moved_joint(j, prefix, named, placed, turn, reflects) for j in self.joints]
        actuators = [
            replace(
                a,
                name=prefix + a.name,
                body=named(a.body),
                against=named(a.against),
                at=placed(a.at),
                direction=turn @ a.direction,
                strut=a.strut and (placed(a.strut[0]), turn @ a.strut[1]),
            )
            for a in self.actuators
        ]
        return Parts(bodies, joints, actuators)


def _moved_joint(
    joint: Joint,
    prefix: str,
    named: Callable[[str], str],
    placed: Callable[[Vector], Array],
    turn: Array,
    reflects: bool,
) -> Joint:
    between = (named(joint.between[0]), named(joint.between[1]))
    pivot = None if joint.pivot is None else turn @ joint.pivot
    centre, along = placed(joint.centre), turn @ joint.along
    return Joint(prefix + joint.name, joint.hinge, between, centre, along, pivot, joint.mirrored != reflects)


def bar(name: str, start: Vector, end: Vector, diameter: float, density: float) -> Body:
    """A solid cylinder between two points: a link, or a disc if it is short."""
    span = np.subtract(end, start)
    square = float(span @ span)
    mass = density * math.pi * diameter**2 / 4 * math.sqrt(square)
    direction = unit(span, f"The length of body {name}")
    axial = np.outer(direction, direction)
    inertia = diameter**2 / 8 * axial + (diameter**2 / 16 + square / 12) * (np.eye(3) - axial)
    return Body(name, mass, np.add(start, end) / 2, mass * inertia)


def block(name: str, mass: float, centre: Vector, size: Vector) -> Body:
    """A uniform box with its edges along x, y and z."""
    squares = np.square(size)
    return Body(name, mass, centre, mass / 12 * np.diag(squares.sum() - squares))


def unit(vector: Vector, what: str) -> Array:
    size = math.hypot(*vector)
    if not 0 < size < math.inf:
        raise ModelError(f"{what} needs a direction: three finite numbers, not all zero.")
    return np.asarray(np.asarray(vector, dtype=float) / size)


def skew(vectors: Array) -> Array:
    """The matrices (..., 3, 3) that take the cross product with `vectors` (..., 3) from the left."""
    return np.asarray(np.cross(np.eye(3), vectors[..., None, :]))


def rotation(axis: Array, angle: float) -> Array:
    cross = skew(axis)
    return np.asarray(np.eye(3) + math.sin(angle) * cross + (1 - math.cos(angle)) * cross @ cross)
