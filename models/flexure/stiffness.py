"""The stiffness matrix of a network, and its response with the actuators held.

Each body moves by a twist (x y z rx ry rz) at the mean of its hinges' centres, which keeps the matrix
well conditioned wherever the origin lies. Motions and loads are arrays (bodies + 1, 6, cases), in which
the last body is the ground.
"""

from collections.abc import Callable

import numpy as np

from flexhost.models.base import Array, ModelError
from flexhost.models.flexure.hinges import Notch
from flexhost.models.flexure.network import listed
from flexhost.models.flexure.parts import GROUND, Joint, Parts, Vector, X, Y, skew, unit
from flexhost.models.flexure.solver import refined_solver


class Structure:
    """A network's hinges, rails and actuators as one factorised matrix."""

    def __init__(self, parts: Parts) -> None:
        self.parts = parts
        self.index = {name: i for i, name in enumerate([*(body.name for body in parts.bodies), GROUND])}
        self._ends = np.array([[self.index[name] for name in joint.between] for joint in parts.joints])
        centres = np.array([joint.centre for joint in parts.joints], dtype=float)
        self._references = np.zeros((len(self.index), 3))
        np.add.at(self._references, self._ends, centres[:, None])
        self._references /= np.bincount(self._ends.ravel(), minlength=len(self.index)).clip(1)[:, None]

        # (joints, 2, 6, 6): a hinge's deflection in its own axes, per twist of each of its two bodies.
        self._strain = hinge_axes(parts)[:, None] @ _carry(centres[:, None] - self._references[self._ends])
        self._strain[:, 0] *= -1
        self._springs = np.linalg.inv([joint.hinge.compliance for joint in parts.joints])
        self._pushes = self._unit_pushes()
        self._solve = self._factorise()

        # Locking the actuators is a Schur complement on the response to their own forces.
        pushed = self._solve(self._pushes)
        reach = work(self._pushes, pushed)
        self._check_independent(reach)
        self._give = np.diag([1 / actuator.stiffness for actuator in parts.actuators])
        self._shapes = pushed @ np.linalg.inv(reach)
        deflections = self.deflections(self._shapes)
        self.input_stiffness = work(deflections, self._springs @ deflections)
        """Force on each actuator per motion of each drive point, with the other drive points still."""
        self.delivered = np.linalg.inv(np.eye(len(reach)) + self._give @ self.input_stiffness)
        """Motion of the drive points per unloaded travel: the identity, for stiff actuators."""
        self.driven = self._shapes @ self.delivered
        """The bodies' motion per metre of each actuator's travel."""

    def held(self, loads: Array) -> Array:
        """The bodies' motion under `loads`, with every actuator commanded to zero."""
        moved = self._solve(loads)
        locked = moved - self._shapes @ work(self._pushes, moved)
        return np.asarray(locked + self.driven @ self._give @ work(self._shapes, loads))

    def deflections(self, motion: Array) -> Array:
        """(joints, 6, cases), each in its hinge's own axes."""
        return np.asarray((self._strain @ motion[self._ends]).sum(axis=1))

    def wrenches(self, motion: Array) -> Array:
        return self._springs @ self.deflections(motion)

    def twist_at(self, body: str, point: Vector) -> Array:
        """The 6x6 that takes a body's twist to its twist at `point`. Its transpose brings a wrench back."""
        return _carry(np.asarray(point - self._references[self.index[body]]))

    def unit_loads(self, body: str, point: Vector) -> Array:
        """Six load cases: a unit of each wrench component on `body` at `point`."""
        loads = np.zeros((len(self.index), 6, 6))
        loads[self.index[body]] = self.twist_at(body, point).T
        return loads

    def _unit_pushes(self) -> Array:
        pushes = np.zeros((len(self.index), 6, len(self.parts.actuators)))
        for column, actuator in enumerate(self.parts.actuators):
            direction = unit(actuator.direction, f"Actuator {actuator.name}")
            for body, sign in ((actuator.body, 1), (actuator.against, -1)):
                pushes[self.index[body], :, column] = sign * direction @ self.twist_at(body, actuator.at)[:3]
        pushes[-1] = 0
        return pushes

    def _factorise(self) -> Callable[[Array], Array]:
        # A rail leaves its body one freedom, and the ground has none. The rest get a unit diagonal.
        freedoms = np.tile(np.eye(6), (len(self.index), 1, 1))
        freedoms[-1] = 0
        sides = [(each.body, each.direction) for each in self.parts.actuators if each.guided]
        for body, direction in sides:
            freedoms[self.index[body]] = 0
            freedoms[self.index[body], :3, 0] = unit(direction, f"The rail of {body}")
        strain = self._strain @ freedoms[self._ends]
        blocks = strain.swapaxes(2, 3)[:, :, None] @ (self._springs[:, None] @ strain)[:, None]
        slots = 6 * self._ends[:, :, None] + np.arange(6)
        rows = np.broadcast_to(slots[:, :, None, :, None], blocks.shape).ravel()
        columns = np.broadcast_to(slots[:, None, :, None, :], blocks.shape).ravel()
        size = 6 * len(self.index)
        diagonal = np.bincount(rows[rows == columns], blocks.ravel()[rows == columns], size)

        # Parallel rails let the whole mechanism slide. A spring along each rail removes that motion,
        # and has no effect on any result, because every result is taken with the rails' motion prescribed.
        extra = (diagonal == 0).astype(float)
        rails = [6 * self.index[body] for body, _ in sides]
        extra[rails] += diagonal[rails]
        rows, columns = np.append(rows, np.arange(size)), np.append(columns, np.arange(size))

        def multiply(motion: Array) -> Array:
            twists = motion.reshape(len(self.index), 6, -1)
            wrenches = self._springs @ (strain @ twists[self._ends]).sum(axis=1)
            loads = extra.reshape(-1, 6, 1) * twists
            np.add.at(loads, self._ends, strain.swapaxes(2, 3) @ wrenches[:, None])
            return np.asarray(loads.reshape(motion.shape))

        solve = refined_solver(rows, columns, np.append(blocks, extra), multiply)

        def respond(loads: Array) -> Array:
            reduced = (freedoms.swapaxes(1, 2) @ loads).reshape(size, -1)
            return np.asarray(freedoms @ solve(reduced).reshape(loads.shape))

        return respond

    def _check_independent(self, reach: Array) -> None:
        names = np.array([actuator.name for actuator in self.parts.actuators])
        railed = [actuator.body for actuator in self.parts.actuators if actuator.guided]
        clash = np.array([each.guided and railed.count(each.body) > 1 for each in self.parts.actuators])
        own = np.diag(reach)
        if (stuck := own <= 1e-14 * own.max()).any() and not clash.any():
            raise ModelError(f"Actuator {listed(list(names[stuck]))} cannot move: it pushes across a rail.")
        if not clash.any():
            values, vectors = np.linalg.eigh(reach / np.sqrt(np.outer(own, own)))
            clash = (abs(vectors[:, 0]) > 1e-3) & (values[0] < 1e-11)
        if clash.any():
            raise ModelError(
                f"The drive is singular: actuators {listed(list(names[clash]))} prescribe the same motion of "
                "a rigid body and would fight. Remove one, or put a hinge between them."
            )


def work(loads: Array, motion: Array) -> Array:
    """The work of each load case over each motion case."""
    return np.tensordot(loads, motion, axes=([0, 1], [0, 1]))


def hinge_axes(parts: Parts) -> Array:
    """(joints, 6, 6): from a twist in the mechanism's axes to the same twist in each hinge's."""
    along, pivot = np.array([_directions(joint) for joint in parts.joints]).swapaxes(0, 1)
    hand = np.array([-1.0 if joint.mirrored else 1.0 for joint in parts.joints])[:, None, None]
    frames = np.stack([along, hand[:, 0] * np.cross(pivot, along), pivot], axis=1)
    axes = np.zeros((len(frames), 6, 6))
    axes[:, :3, :3], axes[:, 3:, 3:] = frames, hand * frames  # A mirror reverses the sense of rotations.
    return axes


def _directions(joint: Joint) -> tuple[Array, Array]:
    along = unit(joint.along, f"The length of joint {joint.name}")
    if not np.isfinite(joint.centre).all():
        raise ModelError(f"The centre of joint {joint.name} is not finite.")
    if joint.pivot is not None:
        pivot = unit(joint.pivot, f"The pivot axis of joint {joint.name}")
        if abs(pivot @ along) > 0.02:  # About 1°, so that directions typed to two digits pass.
            raise ModelError(f"The pivot axis of joint {joint.name} must be at right angles to its length.")
    elif isinstance(joint.hinge, Notch) and joint.hinge.width is None:
        pivot = X if abs(along[0]) < 0.7 else Y
    else:
        raise ModelError(f"Joint {joint.name} needs a pivot axis, since its hinge is not round.")
    return along, unit(pivot - (pivot @ along) * along, joint.name)


def _carry(offsets: Array) -> Array:
    """(..., 6, 6): from a twist at one point to the twist of the same body `offsets` further on."""
    carry = np.tile(np.eye(6), (*offsets.shape[:-1], 1, 1))
    carry[..., :3, 3:] = -skew(offsets)
    return carry
