"""A whole mechanism: its parts, what is commanded, and what loads it. Checked when it is made."""

from collections import Counter
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Literal

import numpy as np

from flexhost.models.base import GRAVITY, ModelError
from flexhost.models.flexure.parts import GROUND, ORIGIN, PLATFORM, Parts, Vector

AXES = ("x", "y", "z", "rx", "ry", "rz")
LOADS = ("fx", "fy", "fz", "mx", "my", "mz")
MAX_BODIES = 2000
MAX_JOINTS = 8000
MAX_ACTUATORS = 64


@dataclass(frozen=True, eq=False)
class Load:
    """A steady load. The force and the moment act on the platform, at the point whose pose is reported."""

    force: Vector = ORIGIN
    moment: Vector = ORIGIN
    payload: float = 0.0
    """A point mass on the platform, kg. It always has weight."""
    payload_at: Vector = ORIGIN
    gravity: Vector = (0.0, 0.0, -GRAVITY)
    self_weight: bool = False


@dataclass(frozen=True, eq=False)
class Network:
    """One body must be called `platform`. The body `ground` exists without being listed."""

    parts: Parts
    axes: tuple[str, ...]
    drive: Literal["travel", "force"] = "travel"
    """Which mapping and compliance the mechanism is usually described by: actuators held, or free."""
    point: Vector = ORIGIN
    """The point of the platform whose pose is commanded and reported."""
    load: Load = Load()

    def __post_init__(self) -> None:
        if not self.axes or len(set(self.axes)) < len(self.axes) or not set(self.axes) <= set(AXES):
            raise ModelError(f"The commanded axes are some of {', '.join(AXES)}, once each, not {self.axes}.")
        _check_counts(self.parts)
        _check_names(self.parts)
        _check_support(self.parts)

    def perturbed(self, rng: np.random.Generator, neck: float = 0.03, position: float = 1e-4) -> "Network":
        """As a workshop might make it: each neck off by a fraction, and each hinge by a distance per axis."""
        joints = [
            replace(
                joint,
                hinge=joint.hinge.with_neck_scaled(1 + rng.uniform(-neck, neck)),
                centre=joint.centre + rng.uniform(-position, position, 3),
            )
            for joint in self.parts.joints
        ]
        return replace(self, parts=replace(self.parts, joints=joints))


def listed(names: list[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def unknown(kind: str, name: str, known: list[str]) -> str:
    """The end of a message about a name that does not exist."""
    close = get_close_matches(name, known, 1) or [each for each in known if each.endswith(f".{name}")]
    hint = f"Did you mean {close[0]!r}?" if close else f"Known: {listed(known) or 'none'}."
    return f"the {kind} {name!r}, which does not exist. {hint}"


def _check_counts(parts: Parts) -> None:
    for kind, items, most in (
        ("bodies", parts.bodies, MAX_BODIES),
        ("joints", parts.joints, MAX_JOINTS),
        ("actuators", parts.actuators, MAX_ACTUATORS),
    ):
        if not 1 <= len(items) <= most:
            raise ModelError(f"A mechanism has from 1 to {most} {kind}; this one has {len(items)}.")
        if repeated := [name for name, count in Counter(item.name for item in items).items() if count > 1]:
            raise ModelError(f"Several {kind} share a name: {listed(repeated)}.")


def _check_names(parts: Parts) -> None:
    known = dict.fromkeys(body.name for body in parts.bodies)
    if GROUND in known or PLATFORM not in known:
        raise ModelError(f"One body must be called {PLATFORM!r}, and none {GROUND!r}: that one is built in.")
    ends = [(f"Joint {joint.name}", joint.between) for joint in parts.joints]
    ends += [(f"Actuator {each.name}", (each.body, each.against)) for each in parts.actuators]
    for part, pair in ends:
        for name in pair:
            if name != GROUND and name not in known:
                raise ModelError(f"{part} names {unknown('body', name, [GROUND, *known])}")
        if pair[0] == pair[1]:
            raise ModelError(f"{part} has the body {pair[0]!r} at both ends.")
    for actuator in parts.actuators:
        if actuator.guided and actuator.against != GROUND:
            raise ModelError(f"Actuator {actuator.name} is guided, so it must react on the ground.")
        if not actuator.stiffness > 0:
            raise ModelError(f"Actuator {actuator.name} needs a positive stiffness.")


def _check_support(parts: Parts) -> None:
    """Every hinge resists all six motions, so a body is held exactly when hinges lead to a support."""
    neighbours: dict[str, list[str]] = {}
    for first, second in (joint.between for joint in parts.joints):
        neighbours.setdefault(first, []).append(second)
        neighbours.setdefault(second, []).append(first)
    held: set[str] = set()
    pending = [GROUND, *(actuator.body for actuator in parts.actuators if actuator.guided)]
    while pending:
        if (name := pending.pop()) not in held:
            held.add(name)
            pending += neighbours.get(name, [])
    if floating := [body.name for body in parts.bodies if body.name not in held]:
        raise ModelError(
            f"Floating: {listed(floating)}. No chain of joints leads from there to the ground or to a "
            "guided actuator. Add a joint, or remove the body."
        )
