"""The `Clock` seam. Drivers and the loop never ask the operating system for the time themselves."""

import time
from typing import Protocol


class Clock(Protocol):
    def now(self) -> float:
        """Seconds on a clock that never steps."""

    def sleep_until(self, deadline: float) -> None:
        """Return at `deadline`, or at once if it has passed."""


class WallClock:
    """The monotonic clock, which all processes of one machine share.

    The scheduler wakes a sleeper tens of microseconds late, so the last `spin` seconds are spun.
    """

    def __init__(self, spin: float = 0.0) -> None:
        self._spin = spin
        self.now = time.monotonic

    def sleep_until(self, deadline: float) -> None:
        monotonic = time.monotonic
        nap = deadline - self._spin - monotonic()
        if nap > 0:
            time.sleep(nap)
        while monotonic() < deadline:
            pass
