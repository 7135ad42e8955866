"""Stroke and speed limits. They sit between the control law and the drivers, and nothing bypasses them."""

import numpy as np

from flexhost.controller.loop.access import carrier
from flexhost.controller.loop.program import Envelope
from flexhost.controller.loop.records import Record
from flexhost.models.base import Array
from flexhost.models.jit import kernel


class Limits:
    """Fills `command` from `wanted`."""

    def __init__(self, envelope: Envelope, period: float, start: Array) -> None:
        self._envelope = envelope
        self._step = envelope.speed * period
        self._bounds = self._around(start, envelope.unhomed_reach)
        # An actuator found outside its span is not moved for that alone, and can come back in.
        self._bounds[0] = np.minimum(self._bounds[0], start)
        self._bounds[1] = np.maximum(self._bounds[1], start)

    def zero(self, home: Array) -> None:
        self._bounds = self._around(home, self._envelope.homed_reach)

    def __call__(self, tick: Record) -> None:
        _limit(carrier(tick), self._bounds, self._step)

    def _around(self, centre: Array, reach: tuple[float, float]) -> Array:
        return np.asarray(np.clip(centre + np.array(reach)[:, None], *self._envelope.span))


@kernel
def _limit(ticks: Record, bounds: Array, step: float) -> None:
    """The step is one period's even after missed ticks: the actuators did not move during those."""
    tick = ticks[0]
    tick.limited = 0
    for i in range(bounds.shape[1]):
        wanted, last = tick.wanted[i], tick.command[i]
        if not np.isfinite(wanted):
            wanted = last
        tick.command[i] = min(max(min(max(wanted, bounds[0, i]), bounds[1, i]), last - step), last + step)
        if tick.command[i] != tick.wanted[i]:
            tick.limited = 1
