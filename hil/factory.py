"""A simulated rig as it comes out of its boxes, and the hands that plug it together."""

from dataclasses import replace

from flexhost.controller.errors import InputError
from flexhost.controller.rig.tables import Rig
from flexhost.drivers.dynamixel.settings import DynamixelSettings
from flexhost.drivers.jy901.settings import Jy901Settings
from flexhost.hil.simulation import Simulation, Variant

COMMANDS = "plug N, unplug N (the servo of winch N), power-cycle actuators, power-cycle sensor"


def unboxed(rig: Rig) -> tuple[Rig, Variant]:
    """What to simulate: servos with their original firmware, ID 1 and 57600 baud, and an IMU at 9600 baud."""
    variant = Variant()
    if isinstance(rig.actuators, DynamixelSettings):
        variant = Variant(actuators={"factory": True, "protocol": rig.actuators.protocol or 1})
    if isinstance(rig.sensor, Jy901Settings):
        rig = replace(rig, sensor=rig.sensor.model_copy(update={"baud": 9600}))
    return rig, variant


def first_commands(rig: Rig) -> list[str]:
    """New servos would all answer at once, so only the first starts on the bus."""
    servos = isinstance(rig.actuators, DynamixelSettings) * rig.mechanism.actuator_count
    return [f"unplug {winch}" for winch in range(2, servos + 1)]


def carry_out(command: str, simulation: Simulation) -> None:
    """One of `COMMANDS`."""
    rig = simulation.rig
    simulation.plant.advance(simulation.timeline.now)
    bus = simulation.actuator_links[0].emulator
    numbers = range(1, rig.mechanism.actuator_count + 1)
    servos = getattr(bus, "servos", ())
    match command.split():
        case ["plug" | "unplug" as verb, winch] if servos and winch in map(str, numbers):
            # A servo takes its power from the bus, so one that is unplugged is a long brown-out.
            bus.faults()["brown-out"](int(winch), 0.3 if verb == "plug" else float("inf"))
        case ["power-cycle", "actuators"] if "brown-out" in bus.faults():
            for number in numbers:
                if not servos or servos[number - 1].deaf_until < float("inf"):
                    bus.faults()["brown-out"](number, 0.3)
        case ["power-cycle", "sensor"] if simulation.sensor_link:
            simulation.sensor_link.emulator.faults().get("brown-out", lambda: None)()
        case _:
            raise InputError(f"Cannot {command.strip()[:40]!r} on this rig. The commands are: {COMMANDS}.")
