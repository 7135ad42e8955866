"""A simulated rig for a session to use: on ptys in real time, or in memory in virtual time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from flexhost.controller.child import Child
from flexhost.controller.loop.ring import Ring
from flexhost.controller.rig.tables import Rig
from flexhost.controller.site import Site
from flexhost.drivers.errors import DeviceError
from flexhost.drivers.port import Port
from flexhost.hil.simulation import Simulation, Variant, port_names, true_axes
from flexhost.hil.virtual import VirtualClock, VirtualPort
from flexhost.models.base import Array

Result = TypeVar("Result")

_KEPT = 10.0  # s of true poses that wait for the supervisor


class Bench(ABC):
    """A site, and that site's witness."""

    site: Site

    def __init__(self, rig: Rig) -> None:
        self.axes = true_axes(rig)
        self._truth = Ring(np.dtype([("row", "f8", 1 + len(self.axes))]), math.ceil(_KEPT * rig.rate))

    @abstractmethod
    def call(self, action: Callable[[Simulation], Result]) -> Result:
        """Apply `action` to the simulation, wherever that runs: inject a fault, or look at the plant."""

    def watch(self, origin: float, period: float) -> None:
        ring = self._truth
        self.call(lambda simulation: simulation.record_truth(ring, origin, period))

    def drain(self) -> Array:
        return np.asarray(self._truth.drain()["row"])

    def close(self) -> None:
        self._truth.close()


class SteppedBench(Bench):
    """Deterministic, and as fast as the host can compute."""

    def __init__(self, rig: Rig, variant: Variant | None = None) -> None:
        self.simulation = Simulation(rig, variant)
        super().__init__(rig)
        self._links = dict(zip(port_names(rig), self.simulation.timeline.links, strict=True))
        self.clock = VirtualClock(self.simulation.timeline)
        self.site = Site("virtual", tuple(self._links), (self.open_port, self.clock), self)

    def call(self, action: Callable[[Simulation], Result]) -> Result:
        return action(self.simulation)

    def open_port(self, name: str, baud: int) -> Port:
        link = self._links.get(name)
        if link is None or link.unplugged:
            raise DeviceError(f"Port {name} does not exist.")
        return VirtualPort(name, baud, link, self.simulation.timeline)


class PtyBench(Bench):
    """The emulators run in a process of their own, and the loop opens their ptys as it would hardware."""

    def __init__(self, rig: Rig, variant: Variant | None = None) -> None:
        super().__init__(rig)
        self._child = Child("flexhost.hil.emulator_process", (self._truth.descriptor,))
        try:
            paths = self._ask((rig, variant))
        except BaseException:
            self.close()
            raise
        self.site = Site("sim", tuple(paths), None, self)

    def call(self, action: Callable[[Simulation], Result]) -> Result:
        result: Result = self._ask(action)
        return result

    def close(self) -> None:
        self._child.close()
        super().close()

    def _ask(self, message: Any) -> Any:
        try:
            self._child.send(message)
            return self._child.receive()
        except EOFError:
            raise DeviceError("The emulators' process has died.") from None
