"""The `[mechanism]` table of a flexure: the keys that all share, and what a rig asks of each."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, TypeAlias

import numpy as np
from pydantic import Field

from flexhost.models.base import GRAVITY, Array, Description, Design, ModelError
from flexhost.models.flexure.materials import MATERIALS, Material
from flexhost.models.flexure.network import Load, Network, unknown
from flexhost.models.flexure.stage import Stage
from flexhost.models.paths import BuiltInPath, eased

MM = 1e-3

Component: TypeAlias = Annotated[float, Field(ge=-1e5, le=1e5)]
Triple: TypeAlias = tuple[Component, Component, Component]


def size(default: Any, description: str) -> Any:
    """A key that holds a length in millimetres."""
    return Field(default, ge=1e-3, le=1e4, description=description)


def material_key(default: str, what: str) -> Any:
    return Field(
        default, description=f"Material of {what}: {', '.join(MATERIALS)}, or one under `materials`."
    )


def torsion_key(default: str) -> Any:
    return Field(default, description="Torsion model of the hinges that have a rectangular section.")


class MaterialTable(Description):
    youngs_gpa: float = Field(ge=1e-4, le=2000, description="Young's modulus.")
    allowable_mpa: float = Field(ge=1e-3, le=1e5, description="Highest nominal von Mises stress allowed.")
    poisson: float = Field(0.3, ge=0, lt=0.5, description="Poisson's ratio.")
    density_kg_m3: float = Field(8000.0, ge=1, le=25000, description="Density.")


class FlexureDesign(Design):
    """A mechanism of rigid bodies and hinges. A subclass adds its dimensions and `geometry`."""

    payload_g: float = Field(0.0, ge=0, le=1e6, description="Mass carried by the platform.")
    payload_at_mm: Triple = Field((0.0, 0.0, 0.0), description="Where the payload's centre of mass is.")
    load_n: Triple = Field((0.0, 0.0, 0.0), description="Steady force on the platform.")
    load_nm: Triple = Field((0.0, 0.0, 0.0), description="Steady moment on the platform.")
    gravity_m_s2: Triple = Field((0.0, 0.0, -GRAVITY), description="Gravity, in the mechanism's axes.")
    self_weight: bool = Field(False, description="Whether the mechanism's own bodies have weight.")
    allowable_stress_mpa: float | None = Field(
        None, ge=1e-3, le=1e5, description="Stress limit for every hinge, in place of its material's."
    )
    materials: dict[str, MaterialTable] = Field({}, description="Materials of your own, by name.")

    @abstractmethod
    def geometry(self) -> Network:
        """The unloaded mechanism."""

    def network(self) -> Network:
        load = Load(
            force=self.load_n,
            moment=self.load_nm,
            payload=self.payload_g / 1000,
            payload_at=np.multiply(self.payload_at_mm, MM),
            gravity=self.gravity_m_s2,
            self_weight=self.self_weight,
        )
        return replace(self.geometry(), load=load)

    def build(self) -> Stage:
        return Stage(self.network())

    def perturbed(self, rng: np.random.Generator) -> Stage:
        """A simulated specimen: necks off by up to 3 %, hinge positions by up to 0.1 mm."""
        return Stage(self.network().perturbed(rng))

    @property
    def axes(self) -> tuple[str, ...]:
        return self.geometry().axes

    @property
    def actuator_count(self) -> int:
        return len(self.geometry().parts.actuators)

    @property
    def inverses(self) -> tuple[str, ...]:
        """The names that `control.inverse` accepts, the default first."""
        has_struts = all(actuator.strut for actuator in self.geometry().parts.actuators)
        return ("fikm", "bikm", "rikm") if has_struts else ("fikm",)

    def paths(self, half_stroke: float) -> dict[str, BuiltInPath]:
        """The built-in trajectories, the default first. Without a paper's, one that is sure to fit."""
        stage = self.build()
        harmonics = np.arange(1, len(stage.axes) + 1)
        inverse = stage.inverse()
        amplitudes = half_stroke / abs(inverse).max(axis=0)

        def shape(share: Array) -> Array:
            return np.asarray(amplitudes * np.sin(2 * np.pi * share[:, None] * harmonics))

        # Use at most half of the stroke, and half of the stress margin that the load leaves.
        travel = shape(np.linspace(0, 1, 721)) @ inverse.T
        used = stage.stress(travel)[0]
        margin = max(1 - used[0], 1e-3)
        scale = 0.5 / max(abs(travel).max() / half_stroke, (used.max() - used[0]) / margin)
        return {"lissajous": eased(lambda share: scale * shape(share), 10.0)}

    def input_forms(self) -> dict[tuple[str, ...], Callable[[Array], Array]]:
        """Other coordinates that a trajectory may use, each with its conversion (N, k) to (N, axes)."""
        return {}

    def material_named(self, name: str, user: str) -> Material:
        """`user` is the key or the part that asks, for the message."""
        known = MATERIALS | {
            key: Material(own.youngs_gpa * 1e9, own.allowable_mpa * 1e6, own.poisson, own.density_kg_m3)
            for key, own in self.materials.items()
        }
        if name not in known:
            raise ModelError(f"{user} names {unknown('material', name, list(known))}")
        limit = self.allowable_stress_mpa
        return known[name] if limit is None else replace(known[name], allowable=limit * 1e6)
