"""Runs that differ only in their faults and expectations, and so are one run until the first fault.

In virtual time that common part is computed once. The process forks at each run's first fault, so sixty
scenarios cost little more than one homing, and each ends exactly as it would have alone.
"""

import contextlib
import math
import shutil
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from flexhost.controller.errors import Fault, InputError, Stopped
from flexhost.controller.log.reader import read_log
from flexhost.controller.log.writer import new_log_path
from flexhost.controller.loop.user_law import ControlLaw, UserFeedback
from flexhost.controller.machine import Machine
from flexhost.controller.plan import Plan
from flexhost.controller.runners import ProcessRunner
from flexhost.controller.session import Session
from flexhost.controller.signals import stopping_on_signals
from flexhost.drivers.errors import DeviceError
from flexhost.hil.benches import Bench, MixedBench, PtyBench, SteppedBench
from flexhost.hil.scenario.forks import Forks
from flexhost.hil.scenario.injection import Probe, suspending
from flexhost.hil.scenario.measurements import of_log, of_plant
from flexhost.hil.scenario.schema import FaultTable, Scenario
from flexhost.hil.scenario.verdict import Verdict, problems_of
from flexhost.hil.simulation import Simulation, Variant

_AFTERMATH = 0.3  # s for which the plant is watched once the host has let go


@dataclass(frozen=True)
class Options:
    """How to run scenarios. The default is virtual time."""

    sim: bool = False
    real: Mapping[str, Sequence[str]] = field(default_factory=dict)  # ports of "actuators" or "sensor"
    confirm: Callable[[str], None] | None = None  # asked before real devices move, and raises to refuse
    overrides: Mapping[str, Any] = field(default_factory=dict)
    calibration: Path | None = None
    seeds: Sequence[int] = ()
    unguarded: frozenset[str] = frozenset()
    law: ControlLaw | None = None
    logs: Path = Path("runs/hil")
    jobs: int = 1

    @property
    def stepped(self) -> bool:
        return not (self.sim or self.real)


@dataclass(frozen=True)
class Family:
    machine: Machine
    plan: Plan
    variant: Variant
    members: dict[int, Scenario]  # by their place in the whole sweep; in real time, only one


def run_family(family: Family, options: Options) -> dict[int, Verdict]:
    forks = Forks(options.jobs)
    run = _Run(family, options, forks)
    verdicts = None
    try:
        with tempfile.TemporaryDirectory(prefix="flexhost-hil-") as scratch:
            try:
                verdicts = run.verdicts(Path(scratch))
            finally:
                if forks.in_copy:
                    forks.leave(verdicts)
            forks.collect()
    finally:
        forks.abandon()
    for theirs in forks.results.values():
        verdicts |= theirs or {}
    return verdicts


class _Run:
    """One session. `_members` are those that it still stands for."""

    def __init__(self, family: Family, options: Options, forks: Forks) -> None:
        self._family, self._options, self._forks = family, options, forks
        self._rig = family.machine.rig
        self._members = dict(family.members)
        self._origins: dict[str, float] = {}
        self._armed: list[FaultTable] | None = None  # the faults of the one member that is left
        self._began = time.monotonic()

    def verdicts(self, scratch: Path) -> dict[int, Verdict]:
        self._log = scratch / "shared.mcap"
        if not self._options.stepped:  # evidence of a real-time run has to outlast an interruption
            self._log = new_log_path(next(iter(self._members.values())).name, self._options.logs)
        try:
            with contextlib.closing(self._open_bench()) as self._bench:
                self._drive()
                return self._judge()
        except (InputError, DeviceError, OSError) as error:
            seed, problem = self._rig.simulation.seed, str(error)
            return {
                key: Verdict(one.name, seed, "could-not-run", [problem]) for key, one in self._members.items()
            }

    def _open_bench(self) -> Bench:
        if self._options.real:
            return MixedBench(self._rig, self._options.real, self._family.variant)
        return (PtyBench if self._options.sim else SteppedBench)(self._rig, self._family.variant)

    def _drive(self) -> None:
        machine, plan, options, bench = self._family.machine, self._family.plan, self._options, self._bench
        site = replace(bench.site, unguarded=options.unguarded)
        law = options.law and UserFeedback(options.law, machine.correction_bound)
        with contextlib.ExitStack() as signals, Session(machine, site, self._log) as session:
            supervisor = self._supervisor = session.supervisor
            found = session.connect(feedback=law) if law else session.connect()
            self._attach_probe()
            if isinstance(bench, MixedBench):
                supervisor.observers.append(bench.mirror)
                if options.confirm:
                    options.confirm("\n".join(found))
            if not options.stepped:
                signals.enter_context(stopping_on_signals(supervisor.request_stop))
            with contextlib.suppress(Fault):
                session.start()
                self._reach("start", 0.0)
                session.home()
                self._reach("track", (plan.track.start + 1) / plan.rate)
                session.follow(plan, keep=False)
        if supervisor.state == "stopped":
            raise Stopped("The scenario was interrupted.")

    def _attach_probe(self) -> None:
        bench, runner, real = self._bench, self._supervisor.runner, tuple(self._options.real)
        if isinstance(bench, SteppedBench):
            bench.simulation.probe = Probe(bench.simulation, bench.clock.stall)
        elif isinstance(runner, ProcessRunner):
            pid = runner.pid
            bench.call(lambda it: setattr(it, "probe", Probe(it, suspending(it, pid), real)))

    def _reach(self, mark: str, ahead: float) -> None:
        """Faults that count from `mark` now have a time."""
        origin = self._origins[mark] = self._bench.call(lambda simulation: simulation.timeline.now) + ahead
        if self._armed is not None:
            self._arm(mark)
        elif len(self._members) == 1:
            self._become(next(iter(self._members)))
        else:
            assert isinstance(self._bench, SteppedBench)
            for key, scenario in self._members.items():
                first = min((f.at_s for f in scenario.table.fault if f.after == mark), default=math.inf)
                if first < math.inf:
                    self._bench.simulation.timeline.at(origin + first, partial(self._branch, key))

    def _branch(self, key: int) -> None:
        if self._armed is not None or key not in self._members:
            return
        if len(self._members) > 1:
            copy = self._log.with_name(f"{key}.mcap")
            shutil.copyfile(self._log, copy)  # here, because this process goes on writing
            if not self._forks.fork(key):
                del self._members[key]
                self._forks.make_room()
                return
            self._log, self._began = copy, time.monotonic()
            self._supervisor.branch(copy)
        self._become(key)

    def _become(self, key: int) -> None:
        self._members = {key: self._members[key]}
        self._armed = self._members[key].table.fault
        for mark in self._origins:
            self._arm(mark)

    def _arm(self, mark: str) -> None:
        faults, origin = [fault for fault in self._armed or () if fault.after == mark], self._origins[mark]
        self._bench.call(lambda simulation: [simulation.probe.arm(fault, origin) for fault in faults])

    def _judge(self) -> dict[int, Verdict]:
        supervisor, rig, bench = self._supervisor, self._rig, self._bench
        if isinstance(bench, SteppedBench):
            self._armed = []  # a fault that is due only now is too late to branch for
            bench.clock.sleep_until(bench.clock.now() + _AFTERMATH)
        else:
            time.sleep(_AFTERMATH)
        fault, last = supervisor.fault, float(supervisor.latest["time"])
        if supervisor.ending and fault and fault.code in ("loop-died", "loop-hung"):
            last = supervisor.ending.time
        measured, struck = bench.call(partial(_measure, last=last, tripped=fault is not None))
        log = read_log(self._log)
        measured |= of_log(log)
        verdicts, seconds = {}, (time.monotonic() - self._began) / len(self._members)
        for key, scenario in self._members.items():
            outcome, problems = problems_of(scenario.table, rig, fault, measured, struck)
            if log.status != supervisor.state:
                outcome, problems = (
                    "failed",
                    [*problems, f"The log says {log.status}, not {supervisor.state}."],
                )
            seed = rig.simulation.seed
            kept = None if outcome == "passed" else self._keep(f"{scenario.name}-seed{seed}")
            verdicts[key] = Verdict(scenario.name, seed, outcome, problems, fault, measured, kept, seconds)
        if self._log not in [verdict.log for verdict in verdicts.values()]:
            self._log.unlink()
        return verdicts

    def _keep(self, name: str) -> Path:
        if not self._options.stepped:
            return self._log
        self._options.logs.mkdir(parents=True, exist_ok=True)
        return shutil.copyfile(self._log, new_log_path(name, self._options.logs))


def _measure(simulation: Simulation, last: float, tripped: bool) -> tuple[dict[str, float], bool]:
    """The figures that only the simulation has, and whether a fault struck by `last`, the final tick."""
    probe, period, detected = simulation.probe, 1 / simulation.rig.rate, simulation.first_tick + last
    struck = bool(probe.struck) and probe.struck[0] < detected + period
    measured = of_plant(simulation)
    if tripped and struck:
        measured["detect_ms"] = max(detected - probe.struck[0], 0.0) * 1e3
    if tripped and simulation.mirror is None:
        measured |= probe.stopping(detected, period, simulation.rig.safety.on_fault == "park")
    return measured, struck
