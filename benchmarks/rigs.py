"""Whole rigs for the comparisons: the loop's process, the supervisor, the log, and emulators on ptys."""

import contextlib
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flexhost.controller.loop.devices import Devices
from flexhost.controller.loop.records import SETPOINT, Mode, Phase, Records
from flexhost.controller.machine import Machine
from flexhost.controller.plan import find_trajectory, make_plan
from flexhost.controller.precompute import build_machine, build_program
from flexhost.controller.rig.load import load_rig
from flexhost.controller.rig.tables import Rig
from flexhost.controller.runners import ProcessRunner
from flexhost.controller.session import Session
from flexhost.drivers.clock import WallClock
from flexhost.drivers.port import SerialPort
from flexhost.hil.benches import Bench, PtyBench
from flexhost.hil.simulation import Variant

CABLE, FLEXURE = "cable-3r", "3pss"
UNPACED = Variant(paced=False, latency=0.0)


def machine_for(name: str, **overrides: Any) -> Machine:
    """`loop__rate_hz=500` sets `loop.rate_hz`."""
    return build_machine(load_rig(name, {key.replace("__", "."): value for key, value in overrides.items()}))


def bench_for(machine: Machine, variant: Variant, kind: type[Bench] = PtyBench) -> Bench:
    """A 3R starts at home, which saves each measurement twenty seconds of homing."""
    return kind(machine.rig, replace(variant, plant={"start": "home"}) if _is_cable(machine) else variant)


@contextlib.contextmanager
def connected(
    machine: Machine, variant: Variant | None = None, kind: type[Bench] = PtyBench
) -> Iterator[Session]:
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.closing(bench_for(machine, variant or Variant(), kind)) as bench,
        Session(machine, bench.site, Path(folder, "run.mcap")) as session,
    ):
        session.connect()
        yield session


def take_home(session: Session) -> None:
    """Home a flexure. Tell a 3R, which `bench_for` has put there, that it is at home."""
    if not _is_cable(session.machine):
        session.home()
        return
    attitude = session.dwell(0.2, Phase.HOME)["sensor"][-1, :3]
    row = np.zeros(1, SETPOINT)
    row["phase"], row["mode"], row["aim"] = Phase.HOME, Mode.ZERO, np.tile(attitude, 2)
    row["offset"][0, :3] = session.command
    session.supervisor.play(1, lambda _: row)


@contextlib.contextmanager
def running(machine: Machine, variant: Variant | None = None) -> Iterator[Session]:
    with connected(machine, variant) as session:
        session.start()
        take_home(session)
        yield session


def track(session: Session, seconds: float) -> Records:
    """Follow that much of the rig's own trajectory, with ramps from and to home."""
    trajectory = replace(find_trajectory(session.machine, None), duration=seconds)
    return session.follow(make_plan(session.machine, trajectory))


@contextlib.contextmanager
def configured(machine: Machine, variant: Variant | None = None) -> Iterator[Rig]:
    """The rig on ptys, for another client. Its devices are set up as for a run, and its ports are free."""
    with contextlib.closing(bench_for(machine, variant or Variant())) as bench:
        rig = machine.rig.on_ports(bench.site.ports)
        program = replace(build_program(machine), actuators=rig.actuators, sensor=rig.sensor)
        with contextlib.closing(Devices(program, SerialPort, WallClock())) as devices:
            devices.connect()
            devices.actuators.enable()
            time.sleep(0.1)  # a reply that is still on its way would put the next client one ahead
        yield rig


def loop_process(session: Session) -> Path:
    """Its folder under /proc."""
    assert isinstance(session.supervisor.runner, ProcessRunner)
    return Path("/proc", str(session.supervisor.runner.pid))


def loop_cpu(session: Session) -> float:
    """All the CPU time that the loop has used so far, spinning and the kernel's share included."""
    return int((loop_process(session) / "schedstat").read_text().split()[0]) / 1e9


def _is_cable(machine: Machine) -> bool:
    return machine.rig.actuators.driver == "dynamixel"
