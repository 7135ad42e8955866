"""The mathematics of a tick, from readings and a set-point to a command. It touches no device."""

import copy
from collections.abc import Callable

import numpy as np

from flexhost.controller.loop.access import fields
from flexhost.controller.loop.guards import Guards
from flexhost.controller.loop.limits import Limits
from flexhost.controller.loop.program import Program
from flexhost.controller.loop.records import TICK, Mode, Record, blank
from flexhost.controller.loop.stream import Follower
from flexhost.models.base import Array

_ZERO = int(Mode.ZERO)


class Controller:
    """Works in place on one tick record. `tick` must already hold the command that the actuators are at."""

    def __init__(self, program: Program, tick: Record, silent_unit: Callable[[], str] = lambda: "") -> None:
        self.home: Array | None = None  # the command at home
        self._tick, self._fields = tick, fields(tick)
        self._count = program.count
        self._law = copy.deepcopy(program.law)
        self._feedback = program.feedback
        self._limit = Limits(program.envelope, 1 / program.rate, tick["command"][: program.count].copy())
        self._guard = Guards(program, tick, silent_unit)
        tick["measured"] = np.nan

    def update(self) -> None:
        """Raises `Fault` instead of producing a command that should not be sent."""
        tick = self._tick
        if self._fields.mode == _ZERO:
            self._zero()
        self._law.estimate(tick)
        self._feedback(tick)
        self._law.invert(tick)
        self._guard(tick)
        self._limit(tick)

    def _zero(self) -> None:
        tick = self._tick
        self.home = tick["command"][: self._count].copy()
        self._law.zero(tick)
        self._limit.zero(self.home)
        tick["homed"] = 1


def compile_kernels(program: Program) -> None:
    """Run one tick on scratch data, so that nothing is compiled or loaded once the actuators are live."""
    tick = blank(TICK)
    Controller(program, tick).update()
    Follower(program.smoothing, 1 / program.rate)
