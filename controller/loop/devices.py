"""A rig's open ports with their drivers, and the one way to bring its actuators to a safe stop."""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from flexhost.controller.loop.program import Program
from flexhost.drivers.clock import Clock
from flexhost.drivers.devices import Actuators, Sensor
from flexhost.drivers.errors import DeviceError, DeviceFault
from flexhost.drivers.port import Port
from flexhost.models.base import Array

OpenPort = Callable[[str, int], Port]

_PARK_SPEED = 0.1  # of the speed limit


class Devices:
    """Opens every port of `program`, and sends nothing."""

    def __init__(self, program: Program, open_port: OpenPort, clock: Clock) -> None:
        self._program = program
        with contextlib.ExitStack() as ports:

            def opened(name: str, baud: int) -> Port:
                return ports.enter_context(contextlib.closing(open_port(name, baud)))

            settings = program.actuators
            self.actuators = settings.build(
                [opened(name, settings.baud) for name in settings.ports], clock, program.count
            )
            self.sensor: Sensor | None = None
            if program.sensor is not None:
                self.sensor = program.sensor.build(
                    opened(program.sensor.ports[0], program.sensor.baud), clock
                )
            self._ports = ports.pop_all()

    def connect(self, reset: bool = False) -> list[str]:
        """Identify every device, moving nothing. `reset` first clears shutdowns that devices have latched."""
        try:
            # The sensor only listens at first, so swapped ports are found before anything is sent.
            found = [self.sensor.connect()] if self.sensor else []
            if reset and hasattr(self.actuators, "reset"):
                self.actuators.reset()
            return [self.actuators.connect(), *found]
        except DeviceFault as fault:
            raise DeviceError(fault.message) from fault

    def health(self) -> dict[str, float]:
        return {**self.actuators.reading.health, **(self.sensor.reading.health if self.sensor else {})}

    def close(self) -> None:
        self._ports.close()


def halt(actuators: Actuators, program: Program, clock: Clock, park: Array | None = None) -> str:
    """Hold every actuator, then take them slowly to `park` if one is given. Says how they were left."""
    plural = "winches" if program.envelope.noun == "winch" else "actuators"
    problems = actuators.stop()
    if problems:  # with one actuator out of reach, moving the others would strain the mechanism
        return " ".join([*problems, f"Any other {plural} are holding."])
    if park is None:
        return f"The {plural} are holding."
    try:
        _park(actuators, program, clock, park)
        outcome = f"The {plural} are parked."
    except (DeviceError, DeviceFault) as error:
        outcome = f"Parking failed, so the {plural} are holding: {error}"
    return " ".join([outcome, *actuators.stop()])


def _park(actuators: Actuators, program: Program, clock: Clock, goal: Array) -> None:
    actuators.connect()
    start = actuators.enable()
    period = 1 / program.rate
    ticks = math.ceil(np.abs(goal - start).max() / (_PARK_SPEED * program.envelope.speed * period))
    settling = math.ceil(3 * program.envelope.following_lag / period)
    heard = clock.now()
    for tick in range(1, ticks + settling + 1):
        actuators.write(start + (goal - start) * min(tick / max(ticks, 1), 1.0))
        clock.sleep_until(clock.now() + period)
        if actuators.read(clock.now() + period / 2):
            heard = clock.now()
        elif clock.now() - heard > max(program.silence, 3 * period):
            raise DeviceError("they stopped answering.")
