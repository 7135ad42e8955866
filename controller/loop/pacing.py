"""When ticks happen."""

from flexhost.drivers.clock import Clock


class Pacer:
    """Absolute deadlines, so that lateness never accumulates.

    A tick that cannot start within half a period of its deadline is skipped and counted. Running it
    anyway would send two commands nearly back to back, which a serial link cannot carry.
    """

    def __init__(self, clock: Clock, period: float, origin: float) -> None:
        self._clock = clock
        self._period = period
        self.origin = origin
        self.tick = -1
        self.lateness = 0.0

    def wait(self) -> int:
        """Sleep until the next tick that can still be on time. Return how many were skipped."""
        sleep_until, now, period = self._clock.sleep_until, self._clock.now, self._period
        last = self.tick
        tick = last + 1
        while True:
            deadline = self.origin + tick * period
            sleep_until(deadline)
            late = now() - deadline
            # A host that always wakes late must still run some ticks, so only one wake-up is given up.
            if late <= period / 2 or tick > last + 1:
                self.tick, self.lateness = tick, late
                return tick - last - 1
            tick += int(late / period + 0.5)
