"""A plant, its links and scheduled actions, advanced together in order of time."""

import heapq
import math
from collections.abc import Callable
from itertools import count
from typing import Protocol

from flexhost.hil.link import Link


class Physics(Protocol):
    def advance(self, now: float) -> None: ...


class Timeline:
    """The event queue under both benches. It knows no clock: a bench says how far to run."""

    def __init__(self, plant: Physics | None = None) -> None:
        self.plant = plant
        self.links: list[Link] = []
        self.now = 0.0
        self._actions: list[tuple[float, int, Callable[[], None]]] = []
        self._order = count()

    def at(self, time: float, action: Callable[[], None]) -> None:
        """Call `action` at `time`, with the plant brought up to date."""
        heapq.heappush(self._actions, (time, next(self._order), action))

    def next_action(self) -> float:
        return self._actions[0][0] if self._actions else math.inf

    def run_until(self, end: float, watch: Link | None = None) -> None:
        """Advance to `end`, or only until bytes reach the host over `watch`."""
        while watch is None or not watch.inbox:
            due, link = self._next_work()
            if watch is not None and (arrival := watch.next_arrival()) < due and arrival <= end:
                self._deliver(arrival)
            elif due > end:
                self._deliver(end)
                return
            else:
                if due > self.now:
                    self.now = due
                if self.plant is not None:
                    self.plant.advance(self.now)
                if link is not None:
                    link.step(self.now)
                else:
                    self._deliver(due)
                    heapq.heappop(self._actions)[2]()

    def _next_work(self) -> tuple[float, Link | None]:
        """When the plant is next needed, and by which link. With no link, it is by an action."""
        due, first = math.inf, None
        for link in self.links:
            if (time := link.next_step()) < due:
                due, first = time, link
        if self._actions and self._actions[0][0] < due:
            return self._actions[0][0], None
        return due, first

    def _deliver(self, time: float) -> None:
        """Arrivals affect nothing until somebody looks, so they are not events of their own."""
        if time > self.now:
            self.now = time
        for link in self.links:
            link.deliver(self.now)
