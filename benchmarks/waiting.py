"""How long a user waits: for a run in virtual time, and for the first tick of a real one."""

import contextlib
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.figures import Figure
from benchmarks.rigs import CABLE, FLEXURE, machine_for
from flexhost.controller.plan import find_trajectory, make_plan
from flexhost.controller.rig.load import load_rig
from flexhost.hil.benches import PtyBench
from flexhost.opening import open_session

ROUNDS = 3
_FLEXHOST = str(Path(sys.executable).with_name("flexhost"))


def virtual() -> Iterator[Figure]:
    for name, target in ((FLEXURE, 20), (CABLE, 5)):
        runs = [_virtual_run(name) for _ in range(1 + ROUNDS)][1:]  # the first loads the kernels
        simulated, took = (statistics.median(column) for column in zip(*runs, strict=True))
        yield Figure(
            f"{name}: homing and its trajectory", simulated, "s", "computed in", took, at_least=target
        )


def start() -> Iterator[Figure]:
    for name in (CABLE, FLEXURE):
        _first_tick(name, "--sim")  # warms the caches
        rounds = [(*_first_ticks_on_ports(name), _first_tick(name, "--sim")) for _ in range(ROUNDS)]
        cases = (
            "devices just powered up",
            "devices set up by an earlier run",
            "--sim, which starts emulators too",
        )
        for case, times in zip(cases, zip(*rounds, strict=True), strict=True):
            yield Figure(f"{name}, {case}", statistics.median(times), "s", at_most=3.0)


def _virtual_run(name: str) -> tuple[float, float]:
    """Simulated seconds and wall-clock seconds, from building the plant to the closed log."""
    machine = machine_for(name)
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        with open_session(machine, "virtual", Path(folder, "run.mcap")) as session:
            session.connect()
            session.start()
            session.follow(make_plan(machine, find_trajectory(machine, None)), keep=False)
        return session.supervisor.ending.time, time.perf_counter() - began


def _first_ticks_on_ports(name: str) -> list[float]:
    """As on hardware: the devices are there before the command is typed."""
    with contextlib.closing(PtyBench(load_rig(name, {}))) as bench:
        ports = zip(("actuators", "sensor"), bench.site.ports, strict=False)
        options = [f"--set={table}.port={path}" for table, path in ports]
        return [_first_tick(name, "--yes", *options) for _ in range(2)]


def _first_tick(name: str, *options: str) -> float:
    """From starting `flexhost run` until a tick is in its log, which is up to 20 ms after it ran."""
    with tempfile.TemporaryDirectory() as folder:
        log, began = Path(folder, "run.mcap"), time.perf_counter()
        command = [_FLEXHOST, "run", name, "--log", str(log), *options]
        plain = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, env=plain) as run:
            while not (log.exists() and b'"phase":"' in log.read_bytes()):
                if run.poll() is not None:
                    raise RuntimeError(f"flexhost run failed: {run.communicate()[1].decode()}")
                time.sleep(0.01)
            took = time.perf_counter() - began
            run.send_signal(signal.SIGINT)
            run.communicate()
    return took
