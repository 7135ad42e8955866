"""A whole rig in software: its plant, an emulator for each device, and the links to them."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flexhost.controller.cable.euler import euler_angles
from flexhost.controller.errors import InputError
from flexhost.controller.loop.ring import Ring
from flexhost.controller.registry import Registry
from flexhost.controller.rig.tables import Rig
from flexhost.drivers.devices import DeviceSettings
from flexhost.hil.emulator import Emulator, Plant
from flexhost.hil.link import ADAPTER_LATENCY, Link
from flexhost.hil.plants.mirror import Mirror
from flexhost.hil.timeline import Timeline
from flexhost.models.base import GRAVITY, Array
from flexhost.models.cable.design import CableDesign

EMULATORS = Registry(
    "flexhost.emulators",
    {
        "dynamixel": "flexhost.hil.emulators.dynamixel.bus:emulate",
        "pi-gcs": "flexhost.hil.emulators.gcs:emulate",
        "thorlabs-mdt": "flexhost.hil.emulators.thorlabs:emulate",
        "jena-nv200": "flexhost.hil.emulators.jena:emulate_nv200",
        "jena-ddrive": "flexhost.hil.emulators.jena:emulate_ddrive",
        "jy901": "flexhost.hil.emulators.jy901:emulate",
        "ascii-pose": "flexhost.hil.emulators.ascii_pose:emulate",
    },
)


@dataclass(frozen=True)
class Variant:
    """Departures from the default bench. The mappings are keyword options of the plant and the emulators."""

    plant: Mapping[str, Any] = field(default_factory=dict)
    actuators: Mapping[str, Any] = field(default_factory=dict)
    sensor: Mapping[str, Any] = field(default_factory=dict)
    latency: float = ADAPTER_LATENCY
    paced: bool = True
    echo: bool = False  # on the actuators' links
    mirrored: bool = False  # the mechanism follows real actuators, and not the emulated ones


def true_axes(rig: Rig) -> tuple[str, ...]:
    return rig.mechanism.axes if isinstance(rig.mechanism, CableDesign) else ("x", "y", "z", "rx", "ry", "rz")


def port_names(rig: Rig) -> list[str]:
    count = rig.actuators.port_count(rig.mechanism.actuator_count)
    names = [f"emulated-actuators{f'-{unit + 1}' * (count > 1)}" for unit in range(count)]
    return names + ["emulated-sensor"] * (rig.sensor is not None)


class Simulation:
    """Everything is drawn from `simulation.seed`, each part from a stream of its own."""

    def __init__(self, rig: Rig, variant: Variant | None = None) -> None:
        variant = variant or Variant()
        rig = self.rig = rig.on_ports(port_names(rig))
        ideal = rig.simulation.ideal
        mechanism, drives, devices, sensor, line = np.random.default_rng(rig.simulation.seed).spawn(5)
        self.mirror = Mirror(rig.actuators, rig.mechanism.actuator_count) if variant.mirrored else None
        self.plant, self.drives = _plant(rig, mechanism, drives, variant, self.mirror)
        self.probe: Any = None  # for `Bench.call` to keep an instrument here between calls
        self.timeline = Timeline(self.plant)
        self.zero = 0.0  # the rig's clock at the timeline's zero
        self.first_tick = 0.0  # on the timeline

        def linked(emulator: Emulator, settings: DeviceSettings, echo: bool = False) -> Link:
            seed = int(line.integers(2**32))
            link = Link(emulator, latency=variant.latency, paced=variant.paced, echo=echo, seed=seed)
            link.baud = settings.baud
            self.timeline.links.append(link)
            return link

        units = _emulate(rig.actuators, variant.actuators, self.drives, devices, ideal)
        self.actuator_links = [linked(unit, rig.actuators, variant.echo) for unit in units]
        self.sensor_link: Link | None = None
        if rig.sensor is not None:
            (unit,) = _emulate(rig.sensor, variant.sensor, self._sensed_pose(), sensor, ideal)
            self.sensor_link = linked(unit, rig.sensor)

    def record_truth(self, ring: Ring, origin: float, period: float) -> None:
        """Push the time and the true pose at every tick. `origin` is on the rig's clock."""
        self.first_tick = origin - self.zero
        row = np.zeros(1 + len(true_axes(self.rig)))
        row_bytes = memoryview(row).cast("B")  # type: ignore[arg-type]
        tick = max(0, int(np.ceil((self.timeline.now - self.first_tick) / period)))

        def sample() -> None:
            nonlocal tick
            row[0], row[1:] = tick * period, self.plant.pose()
            ring.push(row_bytes)
            tick += 1
            self.timeline.at(self.first_tick + tick * period, sample)

        self.timeline.at(self.first_tick + tick * period, sample)

    def _sensed_pose(self) -> Callable[[], Array]:
        """An IMU's world has z up, wherever the mechanism's base points."""
        design = self.rig.mechanism
        if not isinstance(design, CableDesign) or design.mounting == "upright":
            return self.plant.pose
        from scipy.spatial.transform import Rotation

        base, _ = Rotation.align_vectors([0.0, 0.0, 1.0], -design.gravity / GRAVITY)
        return lambda: euler_angles(base * Rotation.from_euler("xyz", self.plant.pose()))


def _plant(
    rig: Rig,
    mechanism: np.random.Generator,
    drives: np.random.Generator,
    variant: Variant,
    mirror: Mirror | None,
) -> tuple[Plant, Any]:
    """The plant, and the part of it that the actuators' emulators drive."""
    design, ideal = rig.mechanism, rig.simulation.ideal
    if isinstance(design, CableDesign):
        from flexhost.hil.plants.cable import CablePlant
        from flexhost.hil.plants.winch import Winches

        winches = Winches(design.actuator_count, drives, ideal)
        return CablePlant(design, mirror or winches, mechanism, ideal, **variant.plant), winches
    from flexhost.drivers.piezo.settings import PiezoSettings
    from flexhost.hil.plants.flexure import FlexurePlant
    from flexhost.hil.plants.piezo import PiezoStages

    assert isinstance(rig.actuators, PiezoSettings)
    stages = PiezoStages(design.actuator_count, rig.actuators, drives, ideal, **variant.plant)
    return FlexurePlant(design, mirror or stages, mechanism, ideal), stages


def _emulate(settings: DeviceSettings, options: Mapping[str, Any], *behind: Any) -> list[Emulator]:
    """An option that is a key of the device's table says how the device really is, whatever the rig says."""
    emulate: Callable[..., list[Emulator]] | None = EMULATORS.load(settings.driver)
    if emulate is None:
        raise InputError(f"The driver {settings.driver} has no emulator, so it runs on hardware only.")
    keys = set(type(settings).model_fields) - set(inspect.signature(emulate).parameters)
    if really := {key: value for key, value in options.items() if key in keys}:
        settings = settings.model_validate(settings.model_dump() | really)
    return emulate(settings, *behind, **{key: options[key] for key in options if key not in really})
