"""Serves a timeline's links on pseudo-terminals, against the wall clock."""

import array
import contextlib
import fcntl
import os
import select
import threading
import time
import tty
from collections.abc import Iterator, Sequence

from flexhost.hil.emulator import Emulator
from flexhost.hil.link import Link
from flexhost.hil.timeline import Physics, Timeline

_TCGETS2 = 0x802C542A  # unlike tcgetattr, it gives any baud rate as a number
_OUTPUT_SPEED = 10  # index in struct termios2, read as 32-bit words
_LONGEST_NAP = 0.05  # s
_MICROFRAME = 125e-6  # s: USB hands over together what arrives this close
_ACTION_SLACK = 1e-3  # s that an action may wait for some other reason to wake. It keeps its own time.


class PtyServer:
    """One pty for each link. `paths` are what a host opens."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._links: dict[int, Link] = {}
        self._held: list[int] = []  # our own handle on each pty lets hosts come and go
        self._settings = array.array("I", [0] * 16)
        self.paths: list[str] = []
        for link in timeline.links:
            master, slave = os.openpty()
            tty.setraw(slave)
            os.set_blocking(master, False)
            self._links[master] = link
            self._held.append(slave)
            self.paths.append(os.ttyname(slave))
        self.origin = time.monotonic() - timeline.now  # the wall clock at the timeline's zero

    def serve(self, wake: Sequence[int] = ()) -> None:
        """Run until one of the `wake` descriptors is readable."""
        timeline = self._timeline
        while True:
            nap = min(self._next_wake() + self.origin - time.monotonic(), _LONGEST_NAP)
            readable = select.select([*self._links, *wake], (), (), max(nap, 0.0))[0]
            now = time.monotonic() - self.origin
            for master, link in self._links.items():
                link.baud = self._host_baud(master)  # a host that only listens changes it too
                if master in readable:
                    link.send(os.read(master, 65536), now)
            timeline.run_until(now)
            self._deliver()
            if any(descriptor in readable for descriptor in wake):
                return

    def close(self) -> None:
        for descriptor in (*self._links, *self._held):
            os.close(descriptor)
        self._links, self._held = {}, []

    def _next_wake(self) -> float:
        """Waking costs as much as emulating a servo, so it is done as seldom as the host cannot tell."""
        due = self._timeline.next_action() + _ACTION_SLACK
        for link in self._timeline.links:
            due = min(due, link.next_step(), link.batch_end(_MICROFRAME))
        return due

    def _deliver(self) -> None:
        for master, link in list(self._links.items()):
            if link.unplugged:
                os.close(master)
                del self._links[master]
            elif link.inbox and link.next_arrival() > self._timeline.now + _MICROFRAME:
                with contextlib.suppress(BlockingIOError):  # nobody is reading: a UART overruns too
                    os.write(master, link.inbox)
                link.inbox.clear()

    def _host_baud(self, master: int) -> int:
        fcntl.ioctl(master, _TCGETS2, self._settings)
        return self._settings[_OUTPUT_SPEED] or 38400


@contextlib.contextmanager
def serve_in_thread(emulator: Emulator, plant: Physics | None = None) -> Iterator[str]:
    """Serve one emulator for a client that is not timing-critical, and give the pty's path."""
    timeline = Timeline(plant)
    timeline.links.append(Link(emulator))
    server = PtyServer(timeline)
    wake, waker = os.pipe()
    thread = threading.Thread(target=server.serve, args=([wake],), daemon=True)
    thread.start()
    try:
        yield server.paths[0]
    finally:
        os.close(waker)
        thread.join()
        os.close(wake)
        server.close()
