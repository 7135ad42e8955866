"""The loop runs with the garbage collector off, so whatever a tick keeps, it keeps for good."""

import contextlib
import gc
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from flexhost.controller.loop.access import carrier, fields
from flexhost.controller.loop.devices import Devices
from flexhost.controller.loop.loop import Loop
from flexhost.controller.loop.records import SETPOINT, TICK, Mode, Phase, blank
from flexhost.controller.loop.ring import PRIVATE, Ring
from flexhost.controller.precompute import build_machine, build_program
from flexhost.controller.rig.load import load_rig
from flexhost.hil.benches import SteppedBench
from flexhost.hil.simulation import Variant

SETTLING, TICKS = 150, 300


def blocks_kept(name, **changes):
    """How many more blocks the loop and its drivers hold after `TICKS` more ticks of feedback."""
    machine, cable = build_machine(load_rig(name, {})), name == "cable-3r"
    with contextlib.closing(SteppedBench(machine.rig, Variant({"start": "home"} if cable else {}))) as bench:
        rig = machine.rig.on_ports(bench.site.ports)
        program = replace(build_program(machine), actuators=rig.actuators, sensor=rig.sensor, **changes)
        devices = Devices(program, bench.open_port, bench.clock)
        devices.connect()
        setpoints, ticks = Ring(SETPOINT, 1000, PRIVATE), Ring(TICK, 1000, PRIVATE)
        loop = Loop(program, devices, bench.clock, setpoints, ticks)
        loop.step()
        (here,) = ticks.drain()
        rows = np.zeros(2 * SETTLING + TICKS, SETPOINT)
        rows["phase"], rows["mode"] = Phase.TRACK, Mode.FEEDBACK
        rows["target"][:, 0] = rows["aim"][:, 0] = np.linspace(0, 0.02 if cable else 2e-6, len(rows))
        rows["mode"][0], rows["offset"][0] = Mode.ZERO, here["command"]
        rows["aim"][0] = np.tile(here["sensor"][:3], 2) if cable else here["sensor"]
        setpoints.extend(rows)

        def held_after(count):
            for _ in range(count):
                assert loop.step(), loop.ending
            sys._clear_type_cache()  # it holds attribute names, and is of a fixed size
            return tracemalloc.take_snapshot()

        for _ in range(SETTLING):  # loads the kernels
            loop.step()
        gc.disable()
        tracemalloc.start(6)
        try:
            snapshots = held_after(SETTLING), held_after(TICKS)
        finally:
            tracemalloc.stop()
            gc.enable()
    others = [
        tracemalloc.Filter(False, files, all_frames=True) for files in ("*/hil/*", tracemalloc.__file__)
    ]
    before, after = (len(snapshot.filter_traces(others).traces) for snapshot in snapshots)
    return after - before


@pytest.mark.parametrize("name", ["cable-3r", "3pss", "3pss-open-loop"])
def test_no_allocation_outlives_a_tick(name):
    assert blocks_kept(name) < TICKS / 10  # the requests in flight and Python's free lists vary a little


def test_a_law_that_leaves_one_cycle_a_tick_is_noticed():
    def careless(tick):
        cycle = []
        cycle.append(cycle)

    assert blocks_kept("3pss", feedback=careless) >= TICKS


def test_fields_are_the_records_own_memory():
    tick = blank(TICK)
    view = fields(tick)
    view.time, view.limited, tick["mode"] = 1.5, True, Mode.FEEDBACK
    assert (tick["time"], tick["limited"], view.mode) == (1.5, 1, Mode.FEEDBACK)


def test_a_row_among_others_is_refused_because_a_kernel_would_get_the_first():
    with pytest.raises(ValueError, match="only row"):
        carrier(np.zeros(2, TICK)[1])
