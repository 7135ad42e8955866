"""Where the loop runs: in its own process on the wall clock, or in this one on a stepped clock."""

import contextlib
import time
from typing import Protocol

from flexhost.controller.loop.devices import Devices, OpenPort, halt, longest_parking
from flexhost.controller.loop.head_start import LOOP, start_child
from flexhost.controller.loop.loop import HALTING, Ending, Loop, Request, start_loop, stop_requested_from_now
from flexhost.controller.loop.program import Program
from flexhost.controller.loop.ring import Ring
from flexhost.controller.rig.tables import LoopTable
from flexhost.drivers.clock import Clock, WallClock
from flexhost.drivers.errors import DeviceError
from flexhost.drivers.port import Port, SerialPort, UnpluggedPort
from flexhost.models.base import Array

HANG_LIMIT = 0.5  # s without a tick
_HALT_LIMIT = 30.0  # s for taking control, or for stopping without parking


class Runner(Protocol):
    @property
    def health(self) -> dict[str, float]:
        """The devices' slow figures, as they stood at the end."""

    def connect(self, program: Program, reset: bool) -> list[str]:
        """Open the ports and identify the devices, moving nothing."""

    def start(self) -> tuple[float, dict[str, bool]]:
        """Start ticking. Returns the clock's time of the first tick, and the real-time grants."""

    def wait(self, seconds: float) -> None:
        """Let the loop run for about this long."""

    def ending(self, home: Array | None) -> Ending | None:
        """None while the loop is alive and well. `home` lets a rig be parked without its loop."""

    def close(self) -> None: ...


class InlineRunner:
    """For a clock that only moves while the loop waits on it."""

    def __init__(self, setpoints: Ring, ticks: Ring, open_port: OpenPort, clock: Clock) -> None:
        self._rings = setpoints, ticks
        self._open_port, self._clock = open_port, clock
        self._devices: Devices | None = None
        self._loop: Loop | None = None

    @property
    def health(self) -> dict[str, float]:
        return self._devices.health() if self._devices else {}

    def connect(self, program: Program, reset: bool) -> list[str]:
        self._program = program
        self._devices = Devices(program, self._open_port, self._clock)
        return self._devices.connect(reset)

    def start(self) -> tuple[float, dict[str, bool]]:
        assert self._devices is not None
        self._loop = start_loop(self._program, self._devices, self._clock, *self._rings)
        return self._loop.origin, {}

    def wait(self, seconds: float) -> None:
        assert self._loop is not None
        for _ in range(max(1, round(seconds * self._program.rate))):
            if self._loop.ending or not self._loop.step():
                return

    def ending(self, home: Array | None) -> Ending | None:
        return self._loop.ending if self._loop else None

    def close(self) -> None:
        if self._devices:
            self._devices.close()


class ProcessRunner:
    """Watches the loop's process, and takes the ports and stops the rig if it dies or hangs."""

    def __init__(self, setpoints: Ring, ticks: Ring, timing: LoopTable) -> None:
        self._setpoints, self._ticks, self._timing = setpoints, ticks, timing
        self._child = start_child(LOOP, (setpoints.descriptor, ticks.descriptor))
        self._ending: Ending | None = None
        self._starting = False
        self._halt_limit = _HALT_LIMIT
        self.health: dict[str, float] = {}

    @property
    def pid(self) -> int:
        return self._child.process.pid

    def connect(self, program: Program, reset: bool) -> list[str]:
        self._program = program
        self._halt_limit = _HALT_LIMIT + longest_parking(program)
        try:
            self._child.send((program, self._timing, self._setpoints, self._ticks, reset))
            found: list[str] = self._child.receive()
        except EOFError:
            raise DeviceError("The loop's process ended while connecting. Nothing has moved.") from None
        return found

    def start(self) -> tuple[float, dict[str, bool]]:
        self._starting = True
        try:
            self._child.send("start")
            if not self._child.poll(_HALT_LIMIT):
                raise EOFError
            self._origin, granted = self._child.receive()
        except EOFError:
            raise DeviceError(f"The loop's process failed to start. {self._take_over(None)}") from None
        self._seen, self._quiet, self._looked = 0, 0.0, time.monotonic()
        return self._origin, granted

    def wait(self, seconds: float) -> None:
        time.sleep(seconds)

    def ending(self, home: Array | None) -> Ending | None:
        if self._ending is None:
            try:
                if self._child.poll():
                    self._ending, self.health = self._child.receive()
                elif self._hung():
                    self._rescue("loop-hung", f"The loop made no tick for {self._quiet:.1f} s.", home)
            except EOFError:
                self._rescue("loop-died", "The loop's process died.", home)
        return self._ending

    def close(self) -> None:
        """A loop that nobody has ended, as after an interrupted start, still gets to stop its rig."""
        self._setpoints.flag = Request.STOP
        self._child.close(patience=self._halt_limit if self._starting and self._ending is None else 1.0)

    def _hung(self) -> bool:
        now, offered = time.monotonic(), self._ticks.offered
        # Time that this process slept through is no evidence: the whole machine may have been paused.
        self._quiet = self._quiet + min(now - self._looked, HANG_LIMIT / 4) if offered == self._seen else 0.0
        self._seen, self._looked = offered, now
        return self._quiet > (self._halt_limit if self._ticks.flag == HALTING else HANG_LIMIT)

    def _rescue(self, code: str, cause: str, home: Array | None) -> None:
        when = time.monotonic() - self._origin
        # A loop that was already stopping may have seen a fault after which it is not safe to park.
        parking = self._program.park_on_fault and self._ticks.flag != HALTING
        left = self._take_over(home if parking else None)
        self._ending = Ending("fault", when, left, code, f"{cause} The supervisor took the ports.")

    def _take_over(self, home: Array | None) -> str:
        self._child.close()  # its locks on the ports go with it
        program, clock = self._program, WallClock()
        with contextlib.ExitStack() as stack:
            ports: list[Port] = []
            for name in program.actuators.ports:
                try:
                    ports.append(
                        stack.enter_context(contextlib.closing(SerialPort(name, program.actuators.baud)))
                    )
                except DeviceError:
                    ports.append(UnpluggedPort(name, program.actuators.baud))
            actuators = program.actuators.build(ports, clock, program.count)
            park = None if home is None else home + program.envelope.park
            return halt(actuators, program, clock, park, interrupted=stop_requested_from_now(self._setpoints))
