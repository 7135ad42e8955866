"""Estimate, inverse kinematics, feedback, compensation and limits, on the recorded ticks of a 3R run."""

import sys
import time
import tracemalloc
from collections.abc import Iterator

import numpy as np

from benchmarks.figures import Figure
from benchmarks.numpy_law import NumpyLaw
from benchmarks.rigs import CABLE, connected, machine_for, take_home, track
from flexhost.controller.loop.controller import Controller
from flexhost.controller.loop.program import Program
from flexhost.controller.loop.records import SETPOINT, TICK, Mode, Record, Records, blank
from flexhost.hil.benches import SteppedBench
from flexhost.models.base import Array

ROUNDS = 5
_READINGS = [name for name in TICK.names if name.startswith(("position", "sensor"))]
_INPUTS = [*SETPOINT.names, "time", "elapsed", *_READINGS]


def measure() -> Iterator[Figure]:
    machine, blocks = machine_for(CABLE), []
    with connected(machine, kind=SteppedBench) as session:
        session.supervisor.observers.append(blocks.append)
        session.start()
        take_home(session)
        track(session, 8.0)
    recorded = np.concatenate(blocks)
    ticks = recorded[(recorded["mode"] == Mode.ZERO).argmax() :]

    ours, theirs = [], []
    for _ in range(ROUNDS):
        ours.append(_ours(session.program, ticks))
        took, commands = _numpy(NumpyLaw(machine, ticks[0]), ticks[1:])
        theirs.append(took)
    yield Figure(
        "The same in numpy", np.median(theirs), "µs", "ours, with guards", np.median(ours), at_least=10
    )
    difference = np.abs(commands - ticks["command"][1:, :3]).max()
    yield Figure("Largest difference between their commands", difference, "rad", at_most=1e-6)
    yield Figure("Memory kept for each tick", _kept(session.program, ticks) / len(ticks), "B", at_most=1.0)


def _start(program: Program, home: Record) -> tuple[Record, Controller]:
    tick = blank(TICK)
    tick["command"] = home["command"]
    return tick, Controller(program, tick)


def _ours(program: Program, ticks: Records) -> float:
    tick, controller = _start(program, ticks[0])
    inputs, total = tick.base[_INPUTS], 0.0
    for row in ticks[_INPUTS]:
        inputs[0] = row
        began = time.perf_counter()
        controller.update()
        total += time.perf_counter() - began
    return total / len(ticks)


def _numpy(law: NumpyLaw, ticks: Records) -> tuple[float, Array]:
    began = time.perf_counter()
    commands = [law(tick) for tick in ticks]
    return (time.perf_counter() - began) / len(ticks), np.array(commands)


def _kept(program: Program, ticks: Records) -> int:
    tick, controller = _start(program, ticks[0])
    inputs = tick.base[_INPUTS]
    tracemalloc.start()
    for row in ticks[_INPUTS]:
        inputs[0] = row
        controller.update()
    sys._clear_type_cache()  # it holds attribute names, and is of a fixed size
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return kept
