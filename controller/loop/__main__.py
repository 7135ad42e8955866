"""The loop's process: connect, wait for the word to start, tick until the end, and report it."""

import contextlib
import os
import signal
from multiprocessing.connection import Connection

from flexhost.controller.child import parent_connection
from flexhost.controller.loop.controller import compile_kernels
from flexhost.controller.loop.devices import Devices
from flexhost.controller.loop.loop import Loop, Request, start_loop
from flexhost.controller.loop.realtime import enter_realtime, freeze_garbage
from flexhost.drivers.clock import WallClock
from flexhost.drivers.errors import DeviceError
from flexhost.drivers.port import SerialPort


def serve(supervisor: Connection) -> None:
    parent = os.getppid()
    program, timing, setpoints, ticks, reset = supervisor.recv()
    clock = WallClock(min(timing.spin_us / 1e6, 0.5 / program.rate))
    with contextlib.closing(Devices(program, SerialPort, clock)) as devices:
        found = devices.connect(reset)
        compile_kernels(program)
        supervisor.send(found)
        supervisor.recv()

        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, lambda *_: setattr(setpoints, "flag", Request.STOP))
        freeze_garbage()
        granted = enter_realtime(core=timing.core) if timing.realtime else {}
        loop = start_loop(program, devices, clock, setpoints, ticks)
        with contextlib.suppress(OSError):  # if the supervisor has gone, the first tick finds out
            supervisor.send((loop.origin, granted))
        _run(loop, parent)
    supervisor.send((loop.ending, devices.health()))


def _run(loop: Loop, parent: int) -> None:
    while loop.step():
        if os.getppid() != parent:
            loop.end("fault", "supervisor-died", "The supervising process died.")
            return


if __name__ == "__main__":
    with parent_connection() as connection, contextlib.suppress(EOFError, ConnectionError):
        try:
            serve(connection)
        except DeviceError as error:
            connection.send(error)
    os._exit(0)  # the ports are closed, and tearing numba down would only keep the supervisor waiting
