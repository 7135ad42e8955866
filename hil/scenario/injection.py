"""Strikes a simulation with faults, and watches the far end of the wire for the stop."""

import contextlib
import inspect
import os
import signal
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, get_args

from flexhost.controller.errors import InputError
from flexhost.controller.rig.load import suggest
from flexhost.hil.emulator import Burst, Emulator, Faults
from flexhost.hil.link import Direction
from flexhost.hil.plants.winch import GOAL, HORN, Winches
from flexhost.hil.scenario.schema import FaultTable
from flexhost.hil.simulation import Simulation

_LINE_ARGUMENTS = {"probability": 1.0, "duration_s": 1.0, "direction": "to-host"}
_STANDING = 0.03  # µm or V: six times the noise of a stage's sensor
_PARKING_GAP = 3.0  # ticks without a new goal, after which further goals belong to parking


class Probe:
    """Lives beside the simulation, in whichever process that is. Times are the timeline's."""

    def __init__(
        self, simulation: Simulation, stall: Callable[[float], None], real: Sequence[str] = ()
    ) -> None:
        self.struck: list[float] = []
        self._simulation, self._stall, self._real = simulation, stall, real
        self._changes: deque[tuple[float, bool]] = deque(maxlen=100_000)  # more than parking takes
        self._recent: deque[list[float]] = deque(maxlen=8)
        for link in simulation.actuator_links:
            self._tap(link.emulator)

    def arm(self, fault: FaultTable, origin: float) -> None:
        """`origin` is the time from which the fault's own counts."""
        action, timeline = self.action(fault), self._simulation.timeline

        def strike() -> None:
            self.struck.append(timeline.now)
            action()

        for count in range(fault.repeat):
            timeline.at(origin + fault.at_s + count * fault.every_s, strike)

    def action(self, fault: FaultTable) -> Callable[[], None]:
        """The fault with its arguments checked."""
        known = self._injectable(fault)
        if fault.kind not in known:
            place = f"{fault.device} of this rig" if fault.device else "rig"
            real = " Faults cannot be injected into a real device." * bool(self._real)
            hint = suggest(fault.kind, known) or f" It has {', '.join(known)}."
            raise InputError(f"The {place} has no fault called {fault.kind}.{real}{hint}")
        arguments = fault.model_extra or {}
        _check_arguments(fault.kind, known[fault.kind], arguments)
        return partial(known[fault.kind], **arguments)

    def stopping(self, detected: float, period: float, parks: bool) -> dict[str, float]:
        """How long after `detected` a device still took a goal that moved it on, and any goal at all."""
        moved = held = detected
        for time, onward in self._changes:
            if parks and time - held > _PARKING_GAP * period:
                break
            held, moved = max(held, time), max(moved, time * onward)
        return {"stop_ticks": (moved - detected) / period, "hold_ticks": (held - detected) / period}

    def _injectable(self, fault: FaultTable) -> Faults:
        simulation = self._simulation
        links = simulation.actuator_links
        if fault.port > len(links):
            raise InputError(f"{fault.kind}: there is no port {fault.port}. The actuators have {len(links)}.")

        def stall(duration_s: float = 0.1) -> None:
            self._stall(duration_s)

        known = {"host-stall": stall, **simulation.plant.faults()} if fault.device != "sensor" else {}
        for device, link in (("sensor", simulation.sensor_link), ("actuators", links[fault.port - 1])):
            if link is None or fault.device not in (None, device):
                continue
            own = {**link.faults(), **link.emulator.faults()}
            # A fault that is meant for real actuators must not fall to the sensor's link instead.
            known = {k: v for k, v in known.items() if k not in own} if device in self._real else known | own
        return known

    def _tap(self, emulator: Emulator) -> None:
        receive = emulator.receive

        def tapped(data: bytes, baud: int, now: float) -> list[Burst]:
            before = self._read_goals()
            replies = receive(data, baud, now)
            if (goals := self._read_goals()) != before:
                self._changes.append((now, self._moves_on(before, goals)))
                self._recent.append(goals)
            return replies

        emulator.receive = tapped  # type: ignore[method-assign]

    def _moves_on(self, before: list[float], goals: list[float]) -> bool:
        """A winch is held by a goal nearer to it; a piezo by one that it stands at, or has just had."""
        drives = self._simulation.drives
        if isinstance(drives, Winches):
            horns = drives.state[:, HORN].tolist()
            return any(
                abs(new - at) > abs(old - at) for old, new, at in zip(before, goals, horns, strict=True)
            )
        return any(
            goal not in had
            and abs(goal - (stage.position() if stage.closed else stage.voltage())) > _STANDING
            for stage, goal, *had in zip(drives.channels, goals, before, *self._recent, strict=True)
        )

    def _read_goals(self) -> list[float]:
        drives = self._simulation.drives
        if isinstance(drives, Winches):
            return list(drives.state[:, GOAL].tolist())
        return [channel.target for channel in drives.channels]


def suspending(simulation: Simulation, pid: int) -> Callable[[float], None]:
    """Stalls the loop's process in real time."""

    def send(number: int) -> None:
        with contextlib.suppress(ProcessLookupError):  # the supervisor has given up on it
            os.kill(pid, number)

    def stall(seconds: float) -> None:
        send(signal.SIGSTOP)
        simulation.timeline.at(simulation.timeline.now + seconds, partial(send, signal.SIGCONT))

    return stall


def _check_arguments(kind: str, inject: Callable[..., None], arguments: dict[str, Any]) -> None:
    defaults: dict[str, Any] = {}
    for name, parameter in inspect.signature(inject).parameters.items():
        defaults |= _LINE_ARGUMENTS if parameter.kind == parameter.VAR_KEYWORD else {name: parameter.default}
    for name, value in arguments.items():
        if name not in defaults:
            hint = suggest(name, [*defaults, *FaultTable.model_fields])
            raise InputError(
                f"{kind}: unknown key {name}.{hint} It takes {', '.join(defaults) or 'no argument'}."
            )
        if wanted := _unmet(name, value, defaults[name]):
            raise InputError(f"{kind}: {name} = {value!r:.60} must be {wanted}.")


def _unmet(name: str, value: Any, default: Any) -> str | None:
    if name == "direction":
        return None if value in get_args(Direction) else f"one of {', '.join(get_args(Direction))}"
    if type(default) is int and type(value) is not int:
        return "a whole number"
    if type(default) is not float:
        return None
    if type(value) not in (int, float) or not abs(value) < 1e9:
        return "a number without quotes"
    if name == "probability" and not 0 <= value <= 1:
        return "from 0 to 1"
    return "zero or more" if name.endswith(("_s", "_ms")) and value < 0 else None
