"""What sensors that send unasked have in common: drain the port, date each sample, drop lone outliers."""

import math
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from flexhost.drivers.clock import Clock
from flexhost.drivers.devices import Reading, SensorSettings
from flexhost.drivers.port import Port

Sample = Sequence[float]

RATE_TOLERANCE = 0.1  # between the rate that a sensor delivers and the rig's `rate_hz`
_FULL_BUFFER = 4000  # bytes: a tty hands over 4095 at most, and may have dropped newer ones behind them
_USB_LATENCY = 1e-3  # s, at best
_CLOCK_ERROR = 0.03  # the most that a sensor's clock is taken to differ from ours


def flush(port: Port) -> None:
    """Discard all that has arrived."""
    for _ in range(256):
        if len(port.read()) < _FULL_BUFFER:
            return


def arrival_rate(times: Sequence[float]) -> float:
    """Samples a second, from when each arrived. A fitted slope, so that bunching hardly matters."""
    if len(times) < 2 or times[-1] <= times[0]:
        return 0.0
    return float(1 / np.polyfit(np.arange(len(times)), np.subtract(times, times[0]), 1)[0])


class SampleClock:
    """Recovers the sensor's regular clock from arrivals that are only seen at the caller's ticks.

    A sample arrived between two polls, and a link can delay it but never hasten it. So the estimate
    jumps back to any early arrival, but forward only after a run of late ones, and by the least of them.
    Both corrections teach it the period.
    """

    _LATE_RUN = 8
    _SETTLING = 20  # samples whose corrections are put down to phase alone
    _MEMORY = 30_000  # samples: long enough to average, short enough to follow a warming oscillator

    def __init__(self, period: float) -> None:
        self._nominal = self._period = period
        self._samples = 0
        self._bunched_until = -math.inf
        self._lateness: list[float] = []
        self.newest = -math.inf  # when the newest sample would have arrived over an undelayed link
        self.skipped = 0  # samples that went missing just before it

    def update(self, count: int, before: float, now: float) -> None:
        """`count` samples arrived after the poll at `before` and by `now`."""
        if not self._samples:
            self.newest, self._samples = now, 1
            return
        period = self._period
        expected = self.newest + count * period
        if self.skipped and expected - now > 0.1 * period:  # they were late, not lost
            expected -= period * min(self.skipped, math.ceil((expected - now) / period - 0.1))
        if count > 1 and now - before < period:
            self._bunched_until = now + 20 * period
        # An adapter that bunches may be holding a newer sample, so absence takes longer to prove.
        proven = before if now < self._bunched_until else now
        self.skipped = max(0, int((proven - expected) / period + _CLOCK_ERROR))
        expected += self.skipped * period
        self._samples += count + self.skipped
        self.newest = min(now, expected)
        if before <= expected:
            self._lateness.clear()
        else:
            self._lateness.append(before - expected)
            if len(self._lateness) == self._LATE_RUN:
                self.newest += min(*self._lateness, _CLOCK_ERROR * period * self._LATE_RUN)
                self._lateness.clear()
        if self.newest != expected and self._samples > self._SETTLING:
            period += (self.newest - expected) / min(self._samples + 100, self._MEMORY)
            self._period = self._nominal * min(
                max(period / self._nominal, 1 - _CLOCK_ERROR), 1 + _CLOCK_ERROR
            )


class OutlierGate:
    """Holds back a sample that is out of step with the motion so far, until the next one agrees with it.

    `distance` is scaled so that a step of 1 is plausible even from rest.
    """

    def __init__(self, distance: Callable[[Sample, Sample], float]) -> None:
        self._distance = distance
        self._last: Sample | None = None
        self._suspect: Sample | None = None
        self._step = 0.0
        self._refused = 0
        self.outliers = 0

    def admits(self, sample: Sample) -> bool:
        step = 0.0 if self._last is None else self._distance(sample, self._last)
        bound = 1 + 2 * self._step
        if step <= bound * (1 + self._refused):
            if step <= bound:
                self.outliers += self._refused
        elif self._suspect is not None and (onward := self._distance(sample, self._suspect)) <= bound:
            step = onward  # a jump that persists says nothing about speed
        elif self._refused < 2:
            self._suspect = sample
            self._refused += 1
            return False
        else:
            step /= 3  # three in a row: it really is moving this fast
        self._last, self._suspect, self._step, self._refused = sample, None, step, 0
        return True


class StreamingSensor(ABC):
    """A `Sensor`, but for `connect` and the meaning of its bytes."""

    def __init__(
        self, settings: SensorSettings, port: Port, clock: Clock, distance: Callable[[Sample, Sample], float]
    ) -> None:
        self.reading = Reading(np.zeros(len(settings.axes)))
        self._store = partial(struct.Struct(f"{len(settings.axes)}d").pack_into, self.reading.values.data, 0)
        self._port = port
        self._clock = clock
        self._period = 1 / settings.rate_hz
        self._age = self._fixed_age = settings.delay_ms / 1e3 + _USB_LATENCY
        self._distance = distance
        self._gate = OutlierGate(distance)
        self._samples = SampleClock(self._period)
        self._polled = -math.inf
        self._heard = False  # whether `listen` took a sample that `read` has yet to report
        self._damaged = 0  # packets that `_parse` has rejected
        self._explained = 0  # how many of those had been seen by the last sample
        self._lost = 0

    def read(self) -> bool:
        """Drain the port. True if `reading` holds a new sample.

        It waits in one case: after being left unread until the port's buffer filled, for a fresh sample.
        """
        data = self._port.read()
        heard, self._heard = self._heard, False
        if len(data) < _FULL_BUFFER:
            return self._take(data) or heard
        return self._catch_up(3 * self._period + 0.02)

    def listen(self, deadline: float) -> None:
        """Wait on the port until `deadline`, timing each arrival. The next `read` reports what came."""
        self._heard = self.read()
        while self._clock.now() < deadline:
            data = self._port.read(deadline)
            self._polled = self._clock.now()  # nothing had come until this instant
            self._heard |= self._take(data)

    @abstractmethod
    def _parse(self, data: bytes) -> Sequence[Sample]:
        """The samples that `data` completes, in SI units. Adds what it rejects to `_damaged`."""

    @abstractmethod
    def _resynchronise(self) -> None:
        """Bytes were discarded: expect to join the stream in the middle of a packet."""

    def _start(self, arrivals: Sequence[float], wire_time: float) -> bool:
        """Take the clock's phase from the `arrivals` timed while connecting, and fill `reading`."""
        self._age = self._fixed_age + wire_time
        self._gate = OutlierGate(self._distance)
        self._samples = SampleClock(self._period)
        for time in sorted(set(arrivals[-16:])):
            self._samples.update(arrivals.count(time), time, time)
        return self._catch_up(10 * self._period + 0.5)

    def _catch_up(self, patience: float) -> bool:
        flush(self._port)
        self._resynchronise()
        self._polled = self._clock.now()
        deadline, lost, fresh = self._polled + patience, self._lost, False
        while not fresh and self._clock.now() < deadline:
            fresh = self._take(self._port.read(deadline))
        self.reading.bad_packets -= self._lost - lost  # discarded here, not lost by the link
        self._lost = lost
        return fresh

    def _take(self, data: bytes) -> bool:
        before = self._polled
        now = self._polled = self._clock.now()
        if not data:
            return False
        reading, gate, clock = self.reading, self._gate, self._samples
        samples = self._parse(data)
        newest = None
        if samples:
            clock.update(len(samples), before, now)
            if clock.skipped:  # a damaged packet also leaves a gap, and counts once
                self._lost += max(0, clock.skipped - (self._damaged - self._explained))
            self._explained = self._damaged
            behind = 0
            for sample in samples:
                if gate.admits(sample):
                    newest, behind = sample, 0
                else:
                    behind += 1
            if newest is not None:
                self._store(*newest)
                reading.time = max(reading.time, clock.newest - behind * self._period - self._age)
        reading.bad_packets = self._damaged + self._lost + gate.outliers
        return newest is not None
