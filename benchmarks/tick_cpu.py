"""CPU time of the 3R's tick, and of its Dynamixel exchange alone, over ptys."""

import contextlib
import math
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.figures import Figure, Unavailable
from benchmarks.plain_loops import IDS, PRESENT_POSITION, PlainCableLoop
from benchmarks.rigs import CABLE, configured, machine_for, running, track
from flexhost.drivers.clock import WallClock
from flexhost.drivers.devices import Actuators
from flexhost.drivers.dynamixel.tables import TICKS_PER_RADIAN
from flexhost.drivers.port import SerialPort
from flexhost.models.base import Array

ROUNDS, SECONDS, PERIOD = 3, 3.0, 0.005
_REPLIES_IN = 0.003  # s after a request


def tick() -> Iterator[Figure]:
    machine = machine_for(CABLE, actuators__watchdog_ms=0, safety__overrun_ms=1000)
    ours, supervising, sleeping, spinning = [], [], [], []
    for _ in range(ROUNDS):
        with running(machine) as session:
            began = time.process_time()
            ticks = track(session, SECONDS)
            supervising.append((time.process_time() - began) / len(ticks))
            ours += ticks["cpu"].tolist()
        with (
            configured(machine) as rig,
            tempfile.TemporaryFile("w") as file,
            contextlib.closing(PlainCableLoop(rig, file)) as plain,
        ):
            sleeping += _cpu_times(lambda now: plain.tick(now, _REPLIES_IN), round(SECONDS / PERIOD))
            spinning += _cpu_times(plain.tick, round(SECONDS / PERIOD))
    for what, plain_times in (
        ("beside the SDK as it is", spinning),
        ("with the SDK's waiting excluded", sleeping),
    ):
        yield Figure(
            f"Mean tick, {what}", np.mean(ours), "µs", "plain loop", np.mean(plain_times), at_most=1 / 3
        )
    yield Figure("Supervisor and log, for each tick", np.median(supervising), "µs")


def exchange() -> Iterator[Figure]:
    """Goals out and positions in. Both clients take turns on one bus, in one process."""
    try:
        import rustypot
    except ImportError:
        raise Unavailable("rustypot is not installed. Run: pip install -e '.[bench]'") from None
    clock = WallClock()
    with configured(machine_for(CABLE, actuators__watchdog_ms=0)) as rig:
        path, baud = rig.actuators.ports[0], rig.actuators.baud
        ours, theirs = [], []
        for _ in range(4 * ROUNDS):
            with contextlib.closing(SerialPort(path, baud)) as port:
                winches = rig.actuators.build([port], clock, len(IDS))
                winches.connect()
                command = winches.enable()

                def our_exchange(now: float, winches: Actuators = winches, command: Array = command) -> None:
                    winches.read(now + 0.1)
                    winches.write(command)

                ours += _cpu_times(our_exchange, 100)
                winches.read(clock.now() + 0.1)
            servos = rustypot.Xl430PyController(path, baud, 0.5)  # the same control table as the MX-64's
            ids, goals = list(IDS), [math.floor(angle * TICKS_PER_RADIAN + 0.5) for angle in command]

            def their_exchange(
                now: float, servos: Any = servos, ids: list[int] = ids, goals: list[int] = goals
            ) -> None:
                servos.sync_read_raw_data(ids, PRESENT_POSITION, 4)
                servos.sync_write_goal_position(ids, goals)

            theirs += _cpu_times(their_exchange, 100)
            del servos, their_exchange  # which closes its port
    yield Figure(
        "Mean exchange with three servos", np.mean(ours), "µs", "rustypot", np.mean(theirs), at_most=1.0
    )


def _cpu_times(work: Callable[[float], None], count: int) -> list[float]:
    """Run `work` once a period, and time each run. It is given the time."""
    times, deadline = [], time.monotonic()
    for _ in range(count):
        deadline = max(deadline + PERIOD, time.monotonic())
        time.sleep(max(0.0, deadline - time.monotonic()))
        began = time.thread_time()
        with contextlib.suppress(TimeoutError):
            work(deadline)
            times.append(time.thread_time() - began)
    return times
