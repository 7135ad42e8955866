import contextlib
import os
from pathlib import Path

import pytest

from flexhost.controller.loop.head_start import EMULATORS, LOOP, head_start
from flexhost.controller.rig.load import load_rig
from flexhost.hil.benches import PtyBench

pytestmark = pytest.mark.realtime


def children():
    return {
        pid for task in Path("/proc/self/task").iterdir() for pid in (task / "children").read_text().split()
    }


def test_a_process_started_early_is_the_one_used_and_shares_its_ring():
    rig, before = load_rig("3pss", {"loop.realtime": False}), children()
    with head_start(EMULATORS):
        early = children() - before
        bench = PtyBench(rig)
    with contextlib.closing(bench):
        assert {str(bench.call(lambda simulation: os.getpid()))} == early
        bench.watch(0.0, 0.01)
        bench.call(lambda simulation: simulation.timeline.run_until(simulation.timeline.now + 0.05))
        assert len(bench.drain()) >= 4


def test_processes_and_files_that_are_never_used_do_not_outlive_the_block():
    before = children(), len(list(Path("/proc/self/fd").iterdir()))
    with pytest.raises(KeyError), head_start(LOOP, EMULATORS):
        assert len(children() - before[0]) == 2
        raise KeyError
    assert (children(), len(list(Path("/proc/self/fd").iterdir()))) == before
