"""A rig's open ports with their drivers, and the one way to bring its actuators to a safe stop."""

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from flexhost.controller.loop.program import Program
from flexhost.drivers.clock import Clock
from flexhost.drivers.devices import Actuators, NamesSilence, Resettable, Sensor
from flexhost.drivers.errors import DeviceError, DeviceFault
from flexhost.drivers.port import Port
from flexhost.models.base import Array

OpenPort = Callable[[str, int], Port]

_PARK_SPEED = 0.1  # of the speed limit
# Faults that cast no doubt on the actuators. After any other, one may be jammed, limp or miscounted, and
# moving the rest would strain the mechanism. The empty code is a stop on request, or the end of a run.
_PARKABLE = (
    *("", "overruns", "non-finite", "control-law", "stream-quiet", "overheat", "port-lost"),
    *("sensor-silent", "sensor-packet-loss", "sensor-frozen"),
    *("loop-died", "loop-hung", "supervisor-died", "supervisor-stalled"),
)
# These may mean that something has broken or stuck. Slackening cables is harmless even then.
_PARKABLE_ON_CABLES = ("sensor-jump", "disagreement")


class Devices:
    """Opens every port of `program`, and sends nothing."""

    def __init__(self, program: Program, open_port: OpenPort, clock: Clock) -> None:
        self._program = program
        with contextlib.ExitStack() as ports:

            def opened(name: str, baud: int) -> Port:
                return ports.enter_context(contextlib.closing(open_port(name, baud)))

            settings = program.actuators
            self.actuators = self._driver = settings.build(
                [opened(name, settings.baud) for name in settings.ports], clock, program.count
            )
            self.sensor: Sensor | None = None
            if program.sensor is not None:
                self.sensor = program.sensor.build(
                    opened(program.sensor.ports[0], program.sensor.baud), clock
                )
            self._ports = ports.pop_all()
        if program.unguarded:
            self.actuators = cast(Actuators, _Unguarded(self.actuators, program.unguarded))
            self.sensor = self.sensor and cast(Sensor, _Unguarded(self.sensor, program.unguarded))

    def connect(self, reset: bool = False) -> list[str]:
        """Identify every device, moving nothing. `reset` first clears shutdowns that devices have latched."""
        try:
            # The sensor only listens at first, so swapped ports are found before anything is sent.
            found = [self.sensor.connect()] if self.sensor else []
            if reset and isinstance(self._driver, Resettable):
                self._driver.reset()
            return [self.actuators.connect(), *found]
        except DeviceFault as fault:
            raise DeviceError(fault.message) from fault

    def silent_unit(self) -> str:
        """Empty if the driver cannot tell which."""
        return self._driver.silent if isinstance(self._driver, NamesSilence) else ""

    def health(self) -> dict[str, float]:
        return {**self.actuators.reading.health, **(self.sensor.reading.health if self.sensor else {})}

    def close(self) -> None:
        self._ports.close()


class _Unguarded:
    """A driver whose faults with certain codes are ignored, to prove that scenarios can fail."""

    def __init__(self, driver: Actuators | Sensor, codes: frozenset[str]) -> None:
        self._driver, self._codes = driver, codes

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._driver, name)
        return partial(self._ignoring, member) if name in ("read", "write") else member

    def _ignoring(self, method: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return method(*arguments)
        except DeviceFault as fault:
            if fault.code not in self._codes:
                raise
            return False


def halt(
    actuators: Actuators,
    program: Program,
    clock: Clock,
    park: Array | None = None,
    code: str = "",
    interrupted: Callable[[], bool] = lambda: False,
) -> str:
    """Hold every actuator, then go slowly to `park` if the fault `code` allows. Says how they were left."""
    cables = program.envelope.noun == "winch"
    plural = "winches" if cables else "actuators"
    problems = actuators.stop()
    if problems:  # with one actuator out of reach, moving the others would strain the mechanism
        return " ".join([*problems, f"Any other {plural} are holding."])
    if park is None:
        return f"The {plural} are holding."
    if code not in _PARKABLE + _PARKABLE_ON_CABLES * cables:
        return f"The {plural} are holding: it is not safe to park after this fault."
    try:
        _park(actuators, program, clock, park, interrupted)
        outcome = f"The {plural} are parked."
    except (DeviceError, DeviceFault) as error:
        outcome = f"Parking was given up, so the {plural} are holding: {error}"
    return " ".join([outcome, *actuators.stop()])


def longest_parking(program: Program) -> float:
    """In seconds, from anywhere in reach. Zero for a rig that never parks."""
    envelope = program.envelope
    if not (program.park_on_fault or program.park_on_finish):
        return 0.0
    distance = min(high - low for low, high in (envelope.span, envelope.homed_reach))
    return 2 * distance / (_PARK_SPEED * envelope.speed)  # a step also waits for its reply, so takes longer


def _park(
    actuators: Actuators, program: Program, clock: Clock, goal: Array, interrupted: Callable[[], bool]
) -> None:
    envelope, period = program.envelope, 1 / program.rate
    actuators.connect()
    start = actuators.enable()
    if envelope.noun == "winch":  # a cable that is slack already is not wound in
        goal = np.minimum(goal, start)
    speed = _PARK_SPEED * envelope.speed
    ticks = math.ceil(np.abs(goal - start).max() / (speed * period))
    settling = math.ceil(3 * envelope.following_lag / period)
    allowed = envelope.following_error + speed * max(envelope.following_lag, 3 * period)
    heard = clock.now()
    for tick in range(1, ticks + settling + 1):
        if interrupted():
            raise DeviceError("it was interrupted.")
        command = start + (goal - start) * min(tick / max(ticks, 1), 1.0)
        actuators.write(command)
        clock.sleep_until(clock.now() + period)
        if actuators.read(clock.now() + period / 2):
            heard = clock.now()
            if (behind := np.abs(actuators.reading.values - command)).max() > allowed:
                raise DeviceError(f"{envelope.noun} {behind.argmax() + 1} does not follow.")
        elif clock.now() - heard > max(program.silence, 3 * period):
            raise DeviceError("they stopped answering.")
