"""How punctual the loop is, and what can and cannot disturb it."""

import contextlib
import ctypes
import multiprocessing
import os
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.figures import Figure, Unavailable
from benchmarks.rigs import CABLE, connected, loop_cpu, machine_for, running, take_home, track
from flexhost.controller.log.writer import LogWriter, run_header
from flexhost.controller.loop.realtime import LOOP_PRIORITY
from flexhost.controller.loop.records import Records
from flexhost.controller.session import Session
from flexhost.live.view import LiveView
from flexhost.models.base import Array

ROUNDS, SECONDS, RATE = 3, 4.0, 200
_PR_CAPBSET_DROP, _CAP_IPC_LOCK, _CAP_SYS_NICE = 24, 14, 23
_BUSY = "import os, sys\nos.sched_setaffinity(0, {int(sys.argv[1])})\nwhile True: pass"
_BROWSER = """import sys, time, urllib.request
fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
while True: fetch(sys.argv[1]).read(); time.sleep(0.05)"""


def wake() -> Iterator[Figure]:
    rounds = []
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _drop_privileges) as unprivileged:
        for _ in range(ROUNDS):
            ours, share = _lateness()
            fifo = _cyclictest(len(ours), f"--priority={LOOP_PRIORITY}", f"--affinity={_cores()[-1]}")
            plain, _ = unprivileged.submit(_lateness, privileged=False).result()
            other = _cyclictest(len(plain), "--policy=other")
            rounds.append((ours, fifo, plain, other, [share], *_lateness(spin_us=0.0)))
    ours, fifo, plain, other, share, unspun, unspun_share = (
        np.hstack(part) for part in zip(*rounds, strict=True)
    )
    for case, late, baseline, bounds in (
        ("FIFO priority", ours, fifo, (0.1, 1.0)),
        ("no privileges", plain, other, (None, None)),
        ("loop.spin_us = 0", unspun, fifo, (None, None)),
    ):
        for name, rank, bound in zip(("median", "99th percentile"), (50, 99), bounds, strict=True):
            mine, theirs = np.percentile(late, rank), np.percentile(baseline, rank)
            yield Figure(f"Lateness, {case}, {name}", mine, "µs", "cyclictest", theirs, at_most=bound)
    yield Figure("Loop's share of a core", np.median(share), "%", "without the spin", np.median(unspun_share))


def disturbance() -> Iterator[Figure]:
    """One run, in which the four conditions take turns."""
    machine = machine_for(CABLE)
    ticks: dict[str, list[Records]] = {}
    with connected(machine) as session, LiveView(machine, "benchmark", simulated=True) as view:
        log = _PausableLog(session.log, run_header(machine, session.site), background=True)
        session.supervisor.start(log)
        take_home(session)
        for _ in range(2 * ROUNDS):
            for case, condition in {
                "no log": log.pause(),
                "log": contextlib.nullcontext(),
                "log and live page": _watched(session, view),
                "log and busy second core": _python(_BUSY, str(_cores()[0])),
            }.items():
                with condition:
                    ticks.setdefault(case, []).append(track(session, 1.0))
    quiet = np.concatenate(ticks.pop("no log"))
    for field, name in (("wake_late", "lateness"), ("cpu", "tick CPU")):
        for case, parts in ticks.items():
            median = np.median(np.concatenate(parts)[field])
            yield Figure(f"Median {name}, {case}", median, "µs", "no log", np.median(quiet[field]))


class _PausableLog(LogWriter):
    paused = False

    @contextlib.contextmanager
    def pause(self) -> Iterator[None]:
        self.paused = True
        yield
        self.paused = False

    def ticks(self, ticks: Records) -> None:
        if not self.paused:
            super().ticks(ticks)

    def truth(self, rows: Array) -> None:
        if not self.paused:
            super().truth(rows)


@contextlib.contextmanager
def _watched(session: Session, view: LiveView) -> Iterator[None]:
    """A client asks for frames as often as the page does."""
    view.watch(session.supervisor)
    with _python(_BROWSER, view.url.replace("/?", "/state?")):
        yield
    session.supervisor.observers.pop()


@contextlib.contextmanager
def _python(program: str, argument: str) -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", program, argument]) as child:
        try:
            time.sleep(0.3)  # for it to start
            yield
            assert child.poll() is None, "The disturbance ended before the measurement did."
        finally:
            child.kill()


def _lateness(spin_us: float | None = None, privileged: bool = True) -> tuple[Array, float]:
    """Each tick's lateness, and the share of a core that the loop took.

    A skipped tick counts as late by the time until the next one ran, as it would in cyclictest.
    """
    keys = {} if spin_us is None else {"loop__spin_us": spin_us}
    with running(machine_for(CABLE, loop__rate_hz=RATE, safety__overrun_ms=1000, **keys)) as session:
        pid = session.supervisor.runner.pid
        if (os.sched_getscheduler(pid) == os.SCHED_FIFO) != privileged:
            raise Unavailable("it needs the right to real-time priority. For the fix, run: flexhost doctor")
        began, used = time.monotonic(), loop_cpu(session)
        ticks = track(session, SECONDS)
        share = (loop_cpu(session) - used) / (time.monotonic() - began)
    return ticks["wake_late"] + ticks["missed"] / RATE, share


def _cyclictest(count: int, *options: str) -> Array:
    if shutil.which("cyclictest") is None:
        raise Unavailable("cyclictest is not installed. It is in the rt-tests package.")
    command = ["cyclictest", "--verbose", "--nsecs", "--mlockall", f"--interval={10**6 // RATE}"]
    done = subprocess.run(
        [*command, f"--loops={count}", *options], capture_output=True, text=True, check=True
    )
    rows = [line.split(":") for line in done.stdout.splitlines()]  # thread, cycle, lateness
    return np.array([int(row[2]) / 1e9 for row in rows if len(row) == 3 and row[0].strip() == "0"])


def _drop_privileges() -> None:
    """Programs that this process starts get neither priority nor locked memory, even under root."""
    for capability in (_CAP_SYS_NICE, _CAP_IPC_LOCK):
        ctypes.CDLL(None).prctl(_PR_CAPBSET_DROP, capability, 0, 0, 0)
    resource.setrlimit(resource.RLIMIT_RTPRIO, (0, 0))


def _cores() -> list[int]:
    return sorted(os.sched_getaffinity(0))
