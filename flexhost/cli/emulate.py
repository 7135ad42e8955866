"""`emulate`."""

import contextlib
import json
import os
import select
import signal
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated

import typer

from flexhost.cli import common
from flexhost.cli.common import err, out, print_json, read_rig, showing_progress
from flexhost.controller.errors import InputError

if TYPE_CHECKING:
    from flexhost.hil.pty_server import PtyServer


def emulate(
    rig: common.RigArgument,
    factory: Annotated[
        bool, typer.Option("--factory", help="Start from factory settings, and take plug commands on stdin.")
    ] = False,
    overrides: common.Overrides = None,
    calibration: common.CalibrationFile = None,
    as_json: common.Json = False,
) -> None:
    """Serve the rig's emulated devices on ptys, until interrupted."""
    with showing_progress("Building the simulated rig (the first use compiles it)"):
        from flexhost.hil.emulator_process import open_ptys
        from flexhost.hil.factory import COMMANDS, carry_out, first_commands, unboxed
        from flexhost.hil.simulation import Simulation

        described = read_rig(rig, overrides, calibration)
        simulation = Simulation(*unboxed(described)) if factory else Simulation(described)
        for command in first_commands(described) if factory else ():
            carry_out(command, simulation)
    wake, waker = os.pipe()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: os.write(waker, b"."))
    with contextlib.closing(open_ptys(simulation)) as server:
        served = simulation.rig.on_ports(server.paths)
        ports = {"actuators": served.actuators.port, "sensor": served.sensor.port if served.sensor else None}
        if as_json:
            print_json(ports)
        else:
            tables = {name: port for name, port in ports.items() if port}
            for name, port in tables.items():
                out.print(f"[{name}]\nport = {json.dumps(port)}\n")
            options = [
                f"--set {name}.port={port if isinstance(port, str) else ','.join(port)}"
                for name, port in tables.items()
            ]
            options = [*(f"--set '{override}'" for override in overrides or ()), *options]
            out.print(
                f"In another terminal: flexhost {'setup' if factory else 'run'} {rig} {' '.join(options)}\n"
                "Ctrl-C ends the emulation."
            )
        if factory:
            err.print(f"Of any servos, only the first is plugged in. Type: {COMMANDS}")
            _take_commands(server, wake, lambda command: carry_out(command, simulation))
        server.serve([wake])


def _take_commands(server: "PtyServer", wake: int, carry_out: Callable[[str], None]) -> None:
    """Serve until standard input ends or `wake` is readable."""
    signal.signal(signal.SIGTTIN, signal.SIG_IGN)  # in the background, reading fails instead of suspending
    rest = b""
    while True:
        try:
            server.serve([wake, 0])
            data = b"" if select.select([wake], (), (), 0)[0] else os.read(0, 4096)
        except OSError:
            return
        *lines, rest = (rest + (data or b"\n")).split(b"\n")
        rest = rest[:256]
        for command in filter(None, (line.decode(errors="replace").strip() for line in lines)):
            try:
                carry_out(command)
                err.print(f"Done: {command}")
            except InputError as error:
                err.print(str(error))
        if not data:
            return
