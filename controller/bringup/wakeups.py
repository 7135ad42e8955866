"""Measures how punctually this computer wakes a loop. It runs in a process of its own, as the loop does."""

import math
from dataclasses import dataclass

import numpy as np

from flexhost.controller.child import Child, parent_connection
from flexhost.controller.loop.pacing import Pacer
from flexhost.controller.loop.realtime import enter_realtime, freeze_garbage
from flexhost.drivers.clock import WallClock


@dataclass(frozen=True)
class Wakeups:
    granted: dict[str, bool]  # empty if nothing was asked for
    late_p99: float  # s
    late_max: float
    missed: float  # share of the ticks


def measure(rate: float, spin: float, realtime: bool, core: int | None, duration: float = 2.0) -> Wakeups:
    child = Child(__name__)
    try:
        child.send((rate, spin, realtime, core, duration))
        return Wakeups(*child.receive())
    finally:
        child.close(1.0)


def _run(
    rate: float, spin: float, realtime: bool, core: int | None, duration: float
) -> tuple[dict[str, bool], float, float, float]:
    freeze_garbage()
    granted = enter_realtime(core=core) if realtime else {}
    clock = WallClock(spin)
    pacer = Pacer(clock, 1 / rate, clock.now() + 0.05)
    late, missed = [], 0
    while pacer.tick < math.ceil(duration * rate):
        skipped = pacer.wait()
        missed += skipped
        late.append(pacer.lateness + skipped / rate)
    return granted, float(np.percentile(late, 99)), max(late), missed / (pacer.tick + 1)


if __name__ == "__main__":
    with parent_connection() as parent:
        parent.send(_run(*parent.recv()))
