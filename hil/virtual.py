"""Virtual time: in-memory ports and a stepped clock. Deterministic, and faster than real time."""

from flexhost.drivers.port import lost
from flexhost.hil.emulator import Emulator
from flexhost.hil.link import ADAPTER_LATENCY, Link
from flexhost.hil.timeline import Physics, Timeline


class VirtualClock:
    """Time passes only while the host sleeps or waits on a port."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline

    def now(self) -> float:
        return self._timeline.now

    def sleep_until(self, deadline: float) -> None:
        self._timeline.run_until(deadline)


class VirtualPort:
    """The host's end of a `Link`."""

    def __init__(self, name: str, baud: int, link: Link, timeline: Timeline) -> None:
        self.name = name
        self.link = link
        self.baud = link.baud = baud
        self._timeline = timeline
        link.inbox.clear()  # as opening a serial port does

    def set_baud(self, baud: int) -> None:
        self._check()
        self.baud = self.link.baud = baud

    def write(self, data: bytes) -> None:
        self._check()
        self.link.send(data, self._timeline.now)

    def read(self, deadline: float = 0.0) -> bytes:
        inbox = self.link.inbox
        if deadline > self._timeline.now:
            self._timeline.run_until(deadline, self.link)
        self._check()
        data = bytes(inbox)
        inbox.clear()
        return data

    def close(self) -> None:
        """Nothing to release: the device stays powered, and the port can be opened again."""

    def _check(self) -> None:
        if self.link.unplugged:
            raise lost(self.name)


class VirtualBench:
    """Emulators in front of one plant, on one stepped clock."""

    def __init__(self, plant: Physics | None = None) -> None:
        self.timeline = Timeline(plant)
        self.clock = VirtualClock(self.timeline)

    def attach(
        self,
        emulator: Emulator,
        baud: int,
        name: str = "virtual",
        *,
        latency: float = ADAPTER_LATENCY,
        echo: bool = False,
        seed: int = 0,
    ) -> VirtualPort:
        """Plug `emulator` in and open its port. Line faults are in `port.link.faults()`."""
        link = Link(emulator, latency=latency, echo=echo, seed=seed)
        self.timeline.links.append(link)
        return VirtualPort(name, baud, link, self.timeline)
