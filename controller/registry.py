"""Mechanisms and drivers by name. Other packages add theirs through entry points."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from flexhost.controller.errors import InputError
from flexhost.drivers.devices import ActuatorSettings, SensorSettings
from flexhost.models.flexure.catalogue import DESIGNS
from flexhost.models.flexure.design import FlexureDesign


@dataclass(frozen=True)
class Registry:
    """Built-in names, and the entry-point group that extends them. Nothing is imported until asked for."""

    group: str
    built_in: Mapping[str, str]
    base: type | None = None  # that a plug-in has to extend

    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.built_in, *entry_points(group=self.group).names]))

    def load(self, name: str) -> Any:
        """What is registered under `name`, or None."""
        if name in self.built_in:
            return EntryPoint(name, self.built_in[name], self.group).load()
        entries = {entry.value: entry for entry in entry_points(group=self.group, name=name)}
        if len(entries) > 1:
            raise InputError(
                f"Several plug-ins are called {name}: {', '.join(sorted(entries))}. Uninstall all but one."
            )
        return self._load_plug_in(*entries.values()) if entries else None

    def _load_plug_in(self, entry: EntryPoint) -> Any:
        what = f"The plug-in {entry.name} ({entry.value})"
        try:
            loaded = entry.load()
        except Exception as error:
            raise InputError(f"{what} failed to load: {error}") from error
        if self.base is not None:
            if not (isinstance(loaded, type) and issubclass(loaded, self.base)):
                raise InputError(f"{what} must be a subclass of {self.base.__name__}.")
            if missing := sorted(getattr(loaded, "__abstractmethods__", ())):
                raise InputError(f"{what} does not define {', '.join(missing)}.")
        return loaded


MECHANISMS = Registry(
    "flexhost.mechanisms", {"cable-3r": "flexhost.models.cable.design:CableDesign", **DESIGNS}, FlexureDesign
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
    ActuatorSettings,
)
SENSORS = Registry(
    "flexhost.sensors",
    {
        "jy901": "flexhost.drivers.jy901.settings:Jy901Settings",
        "ascii-pose": "flexhost.drivers.ascii_pose:AsciiPoseSettings",
    },
    SensorSettings,
)
