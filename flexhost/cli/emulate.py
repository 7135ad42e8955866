"""`emulate`."""

import contextlib
import json
import os
import signal

from flexhost.cli import common
from flexhost.cli.common import out, print_json, read_rig, showing_progress


def emulate(
    rig: common.RigArgument,
    overrides: common.Overrides = None,
    calibration: common.CalibrationFile = None,
    as_json: common.Json = False,
) -> None:
    """Serve the rig's emulated devices on ptys, until interrupted."""
    with showing_progress("Building the simulated rig (the first use compiles it)"):
        from flexhost.hil.emulator_process import open_ptys
        from flexhost.hil.simulation import Simulation

        simulation = Simulation(read_rig(rig, overrides, calibration))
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
                f"In another terminal: flexhost run {rig} {' '.join(options)}\nCtrl-C ends the emulation."
            )
        server.serve([wake])
