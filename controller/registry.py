"""Mechanisms and drivers by name. Other packages add theirs through entry points."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from flexhost.controller.errors import InputError
from flexhost.models.flexure.catalogue import DESIGNS


@dataclass(frozen=True)
class Registry:
    """Built-in names, and the entry-point group that extends them. Nothing is imported until asked for."""

    group: str
    built_in: Mapping[str, str]

    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.built_in, *entry_points(group=self.group).names]))

    def load(self, name: str) -> Any:
        """What is registered under `name`, or None."""
        if name in self.built_in:
            return EntryPoint(name, self.built_in[name], self.group).load()
        for entry in entry_points(group=self.group, name=name):
            try:
                return entry.load()
            except Exception as error:
                raise InputError(f"The plug-in {name} ({entry.value}) failed to load: {error}") from error
        return None


MECHANISMS = Registry(
    "flexhost.mechanisms", {"cable-3r": "flexhost.models.cable.design:CableDesign", **DESIGNS}
)
ACTUATORS = Registry(
    "flexhost.actuators",
    {
        "dynamixel": "flexhost.drivers.dynamixel.settings:DynamixelSettings",
        "pi-gcs": "flexhost.drivers.piezo.gcs:GcsSettings",
        "thorlabs-mdt": "flexhost.drivers.piezo.thorlabs:ThorlabsSettings",
        "jena-nv200": "flexhost.drivers.piezo.jena:Nv200Settings",
        "jena-ddrive": "flexhost.drivers.piezo.jena:DDriveSettings",
    },
)
SENSORS = Registry(
    "flexhost.sensors",
    {
        "jy901": "flexhost.drivers.jy901.settings:Jy901Settings",
        "ascii-pose": "flexhost.drivers.ascii_pose:AsciiPoseSettings",
    },
)
