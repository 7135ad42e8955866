"""What ten times the trajectory costs: the loop's memory, and the time of preflight, report and export."""

import re
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from benchmarks.figures import Figure
from benchmarks.rigs import CABLE, FLEXURE, UNPACED, loop_process, machine_for, running
from flexhost.controller.log.export import export
from flexhost.controller.log.reader import read_log
from flexhost.controller.machine import Machine
from flexhost.controller.plan import Plan, find_trajectory, make_plan, require_safe
from flexhost.models.base import Array
from flexhost.opening import open_session
from flexhost.report.run import Run
from flexhost.report.run_page import write_report

SHORT, LONG = 60.0, 600.0  # s
_LINEAR = 1.2 * LONG / SHORT  # with room for noise in the timing


def measure() -> Iterator[Figure]:
    cable, flexure = machine_for(CABLE), machine_for(FLEXURE)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        logs = {seconds: _record(flexure, seconds, folder) for seconds in (SHORT, LONG)}
        jobs: dict[str, Callable[[float], object]] = {
            f"Preflight, {CABLE}": lambda seconds: require_safe(cable, _plan(cable, seconds)),
            f"Preflight, {FLEXURE}": lambda seconds: require_safe(flexure, _plan(flexure, seconds)),
            "Report": lambda seconds: write_report(Run.of(read_log(logs[seconds])), folder / "run.html"),
            "Export": lambda seconds: export(read_log(logs[seconds]), folder / "run.csv"),
        }
        for what, job in jobs.items():
            rounds = [[_cpu_time(job, seconds) for seconds in (SHORT, LONG)] for _ in range(3)]
            short, long = (min(column) for column in zip(*rounds, strict=True))
            yield Figure(what, long, "s", "one minute", short, at_most=_LINEAR)
    short, long = (_loop_memory(seconds) for seconds in (SHORT, LONG))
    yield Figure("Private memory of the loop's process", long, "MB", "one minute", short, at_most=1.01)


def _plan(machine: Machine, seconds: float) -> Plan:
    """The rig's own trajectory, forwards and backwards, over and over."""
    once = find_trajectory(machine, None)

    def pose(times: Array) -> Array:
        return once.pose(once.duration - abs(times % (2 * once.duration) - once.duration))

    return make_plan(machine, replace(once, duration=seconds, pose=pose))


def _record(machine: Machine, seconds: float, folder: Path) -> Path:
    with open_session(machine, "virtual", folder / f"{seconds:g}.mcap") as session:
        session.connect()
        session.start()
        session.follow(_plan(machine, seconds), keep=False)
    return session.log


def _loop_memory(seconds: float) -> float:
    """After the ticks of that long a run at 100 Hz. They are run at 1 kHz, which takes a tenth as long."""
    keys = {"actuators__baud": 921_600, "safety__overrun_ms": 1000}
    with running(machine_for(FLEXURE, loop__rate_hz=1000, **keys), UNPACED) as session:
        session.follow(_plan(session.machine, seconds / 10), keep=False)
        status = (loop_process(session) / "status").read_text()
    return 1024 * int(re.findall(r"RssAnon:\s*(\d+)", status)[0])


def _cpu_time(job: Callable[[float], object], seconds: float) -> float:
    began = time.process_time()
    job(seconds)
    return time.process_time() - began
