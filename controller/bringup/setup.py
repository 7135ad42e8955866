"""Stores a rig's settings in its devices, with someone at the rig to agree and to plug things in."""

import contextlib
from collections.abc import Sequence
from typing import Protocol

from flexhost.controller.loop.devices import OpenPort
from flexhost.controller.rig.tables import Rig
from flexhost.drivers.clock import Clock
from flexhost.drivers.dynamixel import bringup as dynamixel
from flexhost.drivers.dynamixel.settings import DynamixelSettings
from flexhost.drivers.errors import DeviceError
from flexhost.drivers.jy901 import bringup as jy901
from flexhost.drivers.jy901.settings import Jy901Settings
from flexhost.drivers.port import Port

_BOOT_TIME = 1.0  # s


class Operator(Protocol):
    """The person at the rig. A request returns false if they do not carry it out."""

    def tell(self, line: str) -> None: ...

    def approve(self, changes: Sequence[str]) -> None:
        """Show the changes, and raise unless they are wanted."""

    def connect_servos(self, winches: Sequence[int]) -> bool: ...

    def power_cycle_sensor(self) -> bool: ...


def set_up(rig: Rig, open_port: OpenPort, clock: Clock, operator: Operator, winch: int | None = None) -> bool:
    """True if nothing is left to do. With `winch`, only the one servo on the bus is set up, as that winch."""
    actuators, sensor = rig.actuators, rig.sensor
    if winch is not None and not isinstance(actuators, DynamixelSettings):
        raise DeviceError(f"--winch is for Dynamixel servos, and this rig has {actuators.driver}.")
    done = True
    # The IMU is only listened to at first, so swapped ports are found before anything is sent.
    if isinstance(sensor, Jy901Settings) and winch is None:
        with contextlib.closing(open_port(sensor.ports[0], sensor.baud)) as port:
            done = _set_up_imu(port, clock, sensor, operator)
    if isinstance(actuators, DynamixelSettings):
        with contextlib.closing(open_port(actuators.ports[0], actuators.baud)) as port:
            return (
                _set_up_servos(port, clock, actuators, rig.mechanism.actuator_count, operator, winch) and done
            )
    operator.tell(f"A {actuators.driver} device needs no setting up: each run sets what it needs.")
    return done


def _set_up_imu(port: Port, clock: Clock, settings: Jy901Settings, operator: Operator) -> bool:
    plan = jy901.plan_setup(port, clock, settings)
    operator.tell(f"Found: {plan.found}")
    operator.approve([f"JY901: {step}" for step in plan.steps])
    outcome = jy901.apply_setup(port, clock, plan)
    operator.tell(outcome.message)
    if not outcome.needs_power_cycle:
        return True
    if not operator.power_cycle_sensor():
        return False
    clock.sleep_until(clock.now() + _BOOT_TIME)
    port.set_baud(settings.baud)
    operator.tell(f"Found: {settings.build(port, clock).connect()}")
    return True


def _set_up_servos(
    port: Port, clock: Clock, settings: DynamixelSettings, count: int, operator: Operator, only: int | None
) -> bool:
    ids = settings.servo_ids(count)
    named: set[int] = set()  # the winches whose servo has been seen with its settings
    winch = only
    while True:
        operator.tell(f"Looking for servos on {port.name}")
        found = dynamixel.discover(port, clock)
        if not found and only is not None:  # a spare from another project may have any ID
            found = dynamixel.discover(port, clock, thorough=True)
        for servo in found:
            operator.tell(f"Found: {servo}")
        # A new servo that is plugged in alone, in place of the last one, must not become winch 1 again.
        alone = len(found) == 1 and (found[0].id not in ids or found[0].baud != settings.baud)
        if changes := dynamixel.plan_setup(found, settings, count, winch if alone or only else None):
            operator.approve([str(change) for change in changes])
            dynamixel.apply_setup(port, clock, changes)
        if only is not None:
            operator.tell(f"This servo is winch {only}.")
            return True
        for change in changes:
            found[found.index(change.servo)] = change.outcome
        present = {ids.index(servo.id) + 1 for servo in found}
        named |= present
        absent = [number for number in range(1, count + 1) if number not in present]
        if not absent:
            operator.tell(f"All {count} servos answer at {settings.baud} baud.")
            return True
        winch = next((number for number in absent if number not in named), None)
        if not operator.connect_servos(absent if winch is None else [winch]):
            return False
        clock.sleep_until(clock.now() + _BOOT_TIME)
