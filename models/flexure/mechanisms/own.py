"""The user's own mechanism, described in the rig file: `kind = "flexure"`."""

import math
from collections.abc import Mapping
from typing import Annotated, Literal, TypeAlias

import numpy as np
from pydantic import Field

from flexhost.models.base import Description, ModelError
from flexhost.models.flexure.design import MM, FlexureDesign, Triple, material_key, torsion_key
from flexhost.models.flexure.hinge_table import HingeTable
from flexhost.models.flexure.hinges import Hinge
from flexhost.models.flexure.network import MAX_JOINTS, Network, unknown
from flexhost.models.flexure.parts import GROUND, ORIGIN, PLATFORM, Actuator, Body, Joint, Parts, block
from flexhost.models.flexure.torsion import Torsion

Extent: TypeAlias = Annotated[float, Field(ge=0, le=1e4)]


class BodyTable(Description):
    mass_g: float = Field(0.0, ge=0, le=1e6, description="Mass, for natural frequencies and self-weight.")
    centre_mm: Triple = Field(ORIGIN, description="Centre of mass.")
    size_mm: tuple[Extent, Extent, Extent] = Field(ORIGIN, description="Edges of a box of the same inertia.")


class JointTable(Description):
    hinge: str = Field(description="A name under `hinges`.")
    between: tuple[str, str] = Field(description="The two bodies. `ground` and `platform` always exist.")
    centre_mm: Triple = Field(description="The centre of the hinge.")
    along: Triple = Field(description="The direction of its length.")
    pivot: Triple | None = Field(None, description="The direction of its width. A round hinge needs none.")


class ActuatorTable(Description):
    body: str = Field(description="The body that it pushes.")
    at_mm: Triple = Field(description="Where it pushes.")
    direction: Triple = Field(description="Which way positive travel goes.")
    guided: bool = Field(False, description="Whether the body rides the actuator's own rigid rail.")
    against: str = Field(GROUND, description="The body that it reacts on.")
    stiffness_n_um: float | None = Field(None, ge=1e-6, le=1e6, description="Stiffness; rigid if left out.")


class Piece(Description):
    bodies: dict[str, BodyTable] = Field({}, description="Rigid bodies, by name.")
    joints: dict[str, JointTable] = Field({}, description="Hinges in place, by name.")
    actuators: dict[str, ActuatorTable] = Field({}, description="Actuators, by name, in the driver's order.")

    def _groups(self) -> Mapping[str, "InnerGroup"]:
        return {}

    def _part_count(self) -> int:
        """Known before any copy is made, since nested groups multiply."""
        own = max(len(self.joints), len(self.bodies), len(self.actuators), 1)
        return own + sum(
            group.copies * (2 if group.mirror else 1) * group._part_count()
            for group in self._groups().values()
        )

    def _parts(self, hinges: dict[str, Hinge]) -> Parts:
        bodies = [
            block(name, body.mass_g / 1000, np.multiply(body.centre_mm, MM), np.multiply(body.size_mm, MM))
            for name, body in self.bodies.items()
        ]
        joints = []
        for name, joint in self.joints.items():
            if joint.hinge not in hinges:
                raise ModelError(f"Joint {name} names {unknown('hinge', joint.hinge, list(hinges))}")
            centre = np.multiply(joint.centre_mm, MM)
            joints.append(Joint(name, hinges[joint.hinge], joint.between, centre, joint.along, joint.pivot))
        actuators = [
            Actuator(
                name,
                each.body,
                np.multiply(each.at_mm, MM),
                each.direction,
                each.guided,
                each.against,
                1e6 * (each.stiffness_n_um or math.inf),
            )
            for name, each in self.actuators.items()
        ]
        repeated = (group._repeated(name, hinges) for name, group in self._groups().items())
        return sum(repeated, Parts(bodies, joints, actuators))


class InnerGroup(Piece):
    copies: int = Field(1, ge=1, le=600, description="Number of copies, spaced evenly about `axis`.")
    axis: Triple = Field((0.0, 0.0, 1.0), description="The axis of the copies.")
    mirror: Triple | None = Field(None, description="In place of copies: the normal of a mirror plane.")
    through_mm: Triple = Field(ORIGIN, description="A point on the axis or on the mirror plane.")

    def _repeated(self, name: str, hinges: dict[str, Hinge]) -> Parts:
        if self.mirror and self.copies > 1:
            raise ModelError(f"Group {name} has both `mirror` and `copies`. Put one group inside another.")
        if shared := {GROUND, PLATFORM} & set(self.bodies):
            raise ModelError(f"Group {name} cannot repeat the body {shared.pop()!r}: there is only one.")
        parts, through = self._parts(hinges), np.multiply(self.through_mm, MM)
        if self.mirror:
            return parts.mirrored(name, self.mirror, through)
        return parts.around(name, self.copies, self.axis, through)


class Group(InnerGroup):
    groups: dict[str, InnerGroup] = Field({}, description="Pieces repeated within each copy, by name.")

    def _groups(self) -> Mapping[str, InnerGroup]:
        return self.groups


class OwnMechanism(FlexureDesign, Piece):
    kind: Literal["flexure"] = "flexure"
    commanded_axes: tuple[Literal["x", "y", "z", "rx", "ry", "rz"], ...] = Field(
        description="The axes that trajectories command. The others follow."
    )
    point_mm: Triple = Field(ORIGIN, description="The point of the platform whose pose is commanded.")
    drive: Literal["travel", "force"] = Field(
        "travel",
        description="Report the mapping per travel with actuators held, or per force with them free.",
    )
    material: str = material_key("spring-steel", "the hinges that name none")
    torsion: Torsion = torsion_key("restrained-warping")
    hinges: dict[str, HingeTable] = Field({}, description="Hinge shapes, by name.")
    groups: dict[str, Group] = Field({}, description="Pieces that a symmetry repeats, by name.")

    def _groups(self) -> Mapping[str, InnerGroup]:
        return self.groups

    def geometry(self) -> Network:
        if self._part_count() > 2 * MAX_JOINTS:
            raise ModelError(f"The groups multiply to more than {MAX_JOINTS} parts. Use fewer copies.")
        hinges = {}
        for name, table in self.hinges.items():
            material = self.material_named(table.material or self.material, f"Hinge {name}")
            try:
                hinges[name] = table.hinge(material, self.torsion)
            except ModelError as error:
                raise ModelError(f"Hinge {name} is impossible. {error}") from None
        parts = self._parts(hinges)
        if PLATFORM not in self.bodies:
            parts += Parts([Body(PLATFORM)])
        return Network(parts, self.commanded_axes, self.drive, np.multiply(self.point_mm, MM))
