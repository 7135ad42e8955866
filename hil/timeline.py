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

    def next_event(self) -> float:
        due = self._actions[0][0] if self._actions else math.inf
        for link in self.links:
            due = min(due, link.next_event())
        return due

    def run_until(self, end: float, watch: Link | None = None) -> None:
        """Advance to `end`, or only until bytes reach the host over `watch`."""
        while watch is None or not watch.inbox:
            due = self.next_event()
            if due > end:
                self.now = max(self.now, end)
                return
            now = self.now = max(self.now, due)
            acting = bool(self._actions) and self._actions[0][0] <= now
            if self.plant is not None and (acting or any(link.needs_plant(now) for link in self.links)):
                self.plant.advance(now)
            for link in self.links:
                link.step(now)
            if acting:
                heapq.heappop(self._actions)[2]()
