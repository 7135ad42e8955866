"""A simulated rig for a session to use: on ptys in real time, or in memory in virtual time."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from flexhost.controller.loop.head_start import EMULATORS, start_child
from flexhost.controller.loop.records import Records
from flexhost.controller.loop.ring import PRIVATE, Ring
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

    def __init__(self, rig: Rig, memory: int | None = None) -> None:
        self.axes = true_axes(rig)
        row = np.dtype([("row", "f8", 1 + len(self.axes))])
        self._truth = Ring(row, math.ceil(_KEPT * rig.rate), memory)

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


class StallingClock(VirtualClock):
    """A host that is stalled oversleeps, while the devices run on."""

    stalled_until = 0.0

    def sleep_until(self, deadline: float) -> None:
        super().sleep_until(deadline)
        while self.stalled_until > self.now():
            super().sleep_until(self.stalled_until)

    def stall(self, seconds: float) -> None:
        self.stalled_until = self.now() + seconds


class SteppedBench(Bench):
    """Deterministic, and as fast as the host can compute."""

    def __init__(self, rig: Rig, variant: Variant | None = None) -> None:
        self.simulation = Simulation(rig, variant)
        super().__init__(rig, PRIVATE)
        self._links = dict(zip(port_names(rig), self.simulation.timeline.links, strict=True))
        self.clock = StallingClock(self.simulation.timeline)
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
        self._asking = threading.Lock()  # the supervisor's thread calls too
        self._child = start_child(EMULATORS, (self._truth.descriptor,))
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
            with self._asking:
                self._child.send(message)
                return self._child.receive()
        except EOFError:
            raise DeviceError("The emulators' process has died.") from None


class MixedBench(PtyBench):
    """`real` gives the ports of the real devices, "actuators" or "sensor". The loop opens those itself.

    Real actuators drive the simulated mechanism, once `mirror` is among the supervisor's observers.
    """

    def __init__(self, rig: Rig, real: Mapping[str, Sequence[str]], variant: Variant | None = None) -> None:
        super().__init__(rig, replace(variant or Variant(), mirrored="actuators" in real))
        self._count = rig.mechanism.actuator_count
        ports = list(self.site.ports or ())
        sensor = [ports.pop()] if rig.sensor else []
        self.site = Site("mixed", (*real.get("actuators", ports), *real.get("sensor", sensor)), None, self)

    def mirror(self, ticks: Records) -> None:
        positions = ticks["position"][-1, : self._count].copy()
        self.call(lambda simulation: simulation.mirror.follow(positions) if simulation.mirror else None)
