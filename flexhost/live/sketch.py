"""A mechanism as lines in space that follow the ticks."""

import math
from collections import defaultdict
from typing import Protocol

import numpy as np

from flexhost.controller.cable.machine import CableMachine
from flexhost.controller.flexure.machine import FlexureMachine
from flexhost.controller.loop.records import Record
from flexhost.controller.machine import Machine
from flexhost.models.base import Array
from flexhost.models.flexure.parts import GROUND, PLATFORM, Vector, Z, unit

Stroke = tuple[str, list[int]]
"""A kind (base, body, platform, hinge or drive), and the points that its line runs through."""

_VISIBLE = 0.4  # of a flexure's size: a bound on how far a point is drawn to move
_ARC = np.linspace(0, 1, 9)[:, None]


class Sketch(Protocol):
    strokes: list[Stroke]
    rest: Array  # the points at home, (N, 3) in m
    up: Array
    caption: str

    def points(self, tick: Record) -> Array: ...


def sketch(machine: Machine) -> Sketch:
    if isinstance(machine, CableMachine):
        return CableSketch(machine)
    assert isinstance(machine, FlexureMachine)
    return FlexureSketch(machine)


class CableSketch:
    """The platform turns about the ball-joint model's pivot, and the rods are curves between their clamps."""

    caption = "The measured pose, once homed. The rods' shape is schematic."

    def __init__(self, machine: CableMachine) -> None:
        design = self._design = machine.design
        self.up = machine.up
        self._lift = np.array([0.0, 0.0, design.ball_joint_radius_mm / 1e3])
        self.strokes: list[Stroke] = []
        count = 0
        for kind, line in self._lines(np.eye(3)):
            self.strokes.append((kind, list(range(count, count := count + len(line)))))
        self.rest = np.concatenate([line for _, line in self._lines(np.eye(3))])

    def points(self, tick: Record) -> Array:
        from scipy.spatial.transform import Rotation

        angles = np.nan_to_num(tick["measured"][:3])
        return np.concatenate(
            [line for _, line in self._lines(Rotation.from_euler("xyz", angles).as_matrix())]
        )

    def _lines(self, turn: Array) -> list[tuple[str, Array]]:
        design, lift = self._design, self._lift
        azimuths = np.linspace(0, math.tau, 37)
        base, platform = (
            radius / 1e3 * np.column_stack([np.cos(azimuths + start), np.sin(azimuths + start), 0 * azimuths])
            for radius, start in (
                (design.base_radius_mm, -math.radians(design.pre_rotation_deg)),
                (design.platform_radius_mm, 0.0),
            )
        )
        rim, anchors, centre = (
            lift + (points + lift) @ turn.T for points in (platform, design.anchors, 0 * Z)
        )
        lines = [("base", base), ("platform", rim)]
        for clamp, anchor, hole in zip(base[:-1:12], anchors, design.holes, strict=True):
            # Each half rod leaves its plate towards the plate's centre and meets the ring along its axis.
            lines += [("hinge", _curve(clamp, 0 * Z, lift)), ("hinge", _curve(anchor, centre, lift))]
            lines += [("drive", np.array([hole, anchor])), ("platform", np.array([centre, anchor]))]
        return lines


class FlexureSketch:
    """Every point belongs to a body, and moves as the stiffness model says for the actuators' readings."""

    def __init__(self, machine: FlexureMachine) -> None:
        stage, self._machine = machine.stage, machine
        network, structure = stage.network, stage.structure
        gravity = np.asarray(network.load.gravity)
        self.up = -gravity / np.linalg.norm(gravity) if gravity.any() else Z
        self.strokes: list[Stroke] = []
        self._owned: list[tuple[str, Array]] = []
        self._add_parts()
        self.rest = np.array([point for _, point in self._owned])
        gains = np.array(
            [
                structure.twist_at(body, at)[:3] @ structure.driven[structure.index[body]]
                for body, at in self._owned
            ]
        )
        farthest = np.linalg.norm(gains, axis=1).sum(axis=1).max() * machine.stroke / 2
        magnification = max(float(f"{_VISIBLE * stage.radius / farthest:.0e}"), 1.0)
        self._gains = gains * magnification / machine.scale
        self.caption = (
            f"From the actuators' readings, through the model. Motion is magnified {magnification:g} times."
        )

    def points(self, tick: Record) -> Array:
        home = self._machine.home_command
        return np.asarray(self.rest + self._gains @ (tick["position"][: len(home)] - home))

    def _add_parts(self) -> None:
        stage = self._machine.stage
        parts, held = stage.network.parts, defaultdict[str, list[Array]](list)
        for joint in parts.joints:
            for body in joint.between:
                held[body].append(np.asarray(joint.centre))
        for actuator in parts.actuators:
            held[actuator.body].append(np.asarray(actuator.at))
            tail = actuator.at - 0.25 * stage.radius * unit(actuator.direction, actuator.name)
            self._add("drive", (actuator.against, tail), (actuator.body, actuator.at))
        for centre in held.pop(GROUND, []):
            self._add("base", (GROUND, centre), (GROUND, centre))
        for body, points in held.items():
            middle = stage.network.point if body == PLATFORM else np.mean(points, axis=0)
            for point in points:
                self._add("platform" if body == PLATFORM else "body", (body, middle), (body, point))
        for joint in parts.joints:
            self._add("hinge", *((body, joint.centre) for body in joint.between))

    def _add(self, kind: str, *ends: tuple[str, Vector]) -> None:
        self.strokes.append((kind, [len(self._owned) + i for i in range(len(ends))]))
        self._owned += [(body, np.asarray(point, dtype=float)) for body, point in ends]


def _curve(start: Array, corner: Array, end: Array) -> Array:
    return np.asarray((1 - _ARC) ** 2 * start + 2 * _ARC * (1 - _ARC) * corner + _ARC**2 * end)
