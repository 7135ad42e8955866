"""The fixed-rate loop. It does no file or console I/O, and never waits past its deadline."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal

import numpy as np

from flexhost.controller.errors import Fault
from flexhost.controller.loop.access import fields
from flexhost.controller.loop.controller import Controller
from flexhost.controller.loop.devices import Devices, halt
from flexhost.controller.loop.pacing import Pacer
from flexhost.controller.loop.program import Program
from flexhost.controller.loop.records import SETPOINT, TICK, Mode, Phase
from flexhost.controller.loop.ring import Ring
from flexhost.controller.loop.stream import Follower
from flexhost.drivers.clock import Clock
from flexhost.drivers.errors import DeviceError, DeviceFault

HALTING = 1  # the flag of the tick ring, once the loop has left its ticks to stop the actuators
_DEAF = 0.15  # of a period before each tick, in which no sample may keep the loop from waking on time


class Request(IntEnum):
    """The flag of the set-point ring: what the supervisor asks of the loop."""

    RUN = 0
    FINISH = 1
    STOP = 2


_RUN, _STREAM = int(Request.RUN), int(Mode.STREAM)  # an enum is slow to look in


@dataclass(frozen=True)
class Ending:
    """Why a loop ended, and how it left the rig."""

    status: Literal["completed", "stopped", "fault"]
    time: float
    left: str
    code: str = ""
    cause: str = ""


class Loop:
    """Takes control of connected devices where they stand, and follows the set-points in a ring."""

    def __init__(
        self, program: Program, devices: Devices, clock: Clock, setpoints: Ring, ticks: Ring
    ) -> None:
        self._program, self._clock = program, clock
        self._actuators, self._sensor = devices.actuators, devices.sensor
        self._setpoints, self._ticks = setpoints, ticks
        self._period = 1 / program.rate
        storage = np.zeros(1, TICK)
        tick = self._record = storage[0]
        self._tick = fields(tick)
        self._bytes = memoryview(storage.view(np.uint8))  # type: ignore[arg-type]
        self._setpoint_bytes = self._bytes[: SETPOINT.itemsize]
        self._command = tick["command"][: program.count]
        # Between memoryviews, a copy touches far less code than between arrays, and each tick starts cold.
        self._position = tick["position"][: program.count].data
        self._sensed = tick["sensor"][: len(program.sensor.axes) if program.sensor else 0].data
        self._new_position = self._actuators.reading.values.data
        self._new_sensed = self._sensor.reading.values.data if self._sensor else self._sensed
        # One look a tick cannot date the samples of a sensor at about the loop's rate to better than a tick.
        in_step = program.sensor is not None and 2 / 3 < program.sensor.rate_hz / program.rate <= 2
        self._listener = self._sensor if in_step else None
        self._follower = Follower(program.smoothing, self._period)
        self.ending: Ending | None = None

        self._command[:] = tick["offset"][: program.count] = self._actuators.enable()
        self._position[:] = self._new_position
        tick["may_rest"] = True
        tick["position_losses"] = self._actuators.reading.bad_packets
        if self._sensor is not None:
            self._sensor.read()  # whatever piled up while nobody listened
            self._sensed[:] = self._new_sensed
            tick["sensor_losses"] = self._sensor.reading.bad_packets
        self._controller = Controller(program, tick, devices.silent_unit)
        self._actuators.write(self._command)
        self.origin = clock.now() + self._period
        self._pacer = Pacer(clock, self._period, self.origin)

    def step(self) -> bool:
        """Run one tick, or stop the rig. False once the loop has ended."""
        try:
            request = self._tick_once()
            if request != _RUN:
                self.end("completed" if request == Request.FINISH else "stopped")
        except (Fault, DeviceFault) as fault:
            self._ticks.push(self._bytes)  # the readings that tripped are evidence
            self.end("fault", fault.code, fault.message)
        except Exception as error:
            self.end("fault", "loop-error", f"The loop failed: {type(error).__name__}: {error}.")
        return self.ending is None

    def _tick_once(self) -> int:
        if self._listener is not None:
            self._listener.listen(self.origin + (self._pacer.tick + 1 - _DEAF) * self._period)
        missed = self._pacer.wait()
        request = self._setpoints.flag
        if request == _RUN:
            began = time.thread_time()
            self._stamp(missed)
            self._read()
            self._take_setpoint(missed)
            self._controller.update()
            self._actuators.write(self._command)
            self._tick.cpu = time.thread_time() - began
            self._ticks.push(self._bytes)
        return request

    def end(self, status: Literal["completed", "stopped", "fault"], code: str = "", cause: str = "") -> None:
        """Stop every actuator by the rig's policy. Nothing runs after this: a fault is latched."""
        self._ticks.flag = HALTING
        program, home = self._program, self._controller.home
        when = max(self._clock.now() - self.origin, 0.0)
        parking = program.park_on_finish if status == "completed" else program.park_on_fault
        park = home + program.envelope.park if parking and home is not None else None
        interrupted = stop_requested_from_now(self._setpoints)
        left = halt(self._actuators, program, self._clock, park, code, interrupted)
        self.ending = Ending(status, when, left, code, cause)

    def _stamp(self, missed: int) -> None:
        tick, pacer = self._tick, self._pacer
        tick.time = pacer.tick * self._period
        tick.elapsed = (1 + missed) * self._period
        tick.missed = missed
        tick.wake_late = pacer.lateness
        if pacer.tick % 128 <= missed:  # slow figures, for the live page
            health = self._actuators.reading.health.items()
            tick.temperature = max((v for key, v in health if key.endswith("_temperature_c")), default=0.0)
            tick.supply = min((v for key, v in health if key.endswith("_supply_v")), default=0.0)

    def _read(self) -> None:
        tick, origin = self._tick, self.origin
        reading = self._actuators.reading
        tick.position_fresh = fresh = self._actuators.read(origin + (self._pacer.tick + 0.5) * self._period)
        tick.position_losses = reading.bad_packets
        if fresh:
            self._position[:] = self._new_position
            tick.position_time = reading.time - origin
        if self._sensor is not None:
            reading = self._sensor.reading
            tick.sensor_fresh = fresh = self._sensor.read()
            tick.sensor_losses = reading.bad_packets
            if fresh:
                self._sensed[:] = self._new_sensed
                tick.sensor_time = reading.time - origin

    def _take_setpoint(self, missed: int) -> None:
        """The row that is due now. With none queued, hold the last."""
        tick, ring = self._tick, self._setpoints
        if ring.pop(self._setpoint_bytes):
            while missed and ring.peek("move") == tick.move and not tick.may_rest:
                ring.pop(self._setpoint_bytes)
                missed -= 1
            if tick.mode == _STREAM:
                while ring.peek("mode") == _STREAM:  # only the newest goal counts
                    ring.pop(self._setpoint_bytes)
                self._follower.take_goal(self._record)
            else:
                self._follower.active = False
        elif not tick.may_rest:
            raise Fault("supervisor-stalled", "The supervising process stopped sending set-points.")
        else:
            tick.phase = Phase.HOLD
            if tick.mode == Mode.ZERO:
                tick.mode = Mode.DIRECT
        if self._follower.active:
            self._follower.fill(self._record)


def stop_requested_from_now(setpoints: Ring) -> Callable[[], bool]:
    """Such a request ends the parking. One that was made before is what began it."""
    asked = setpoints.flag
    return lambda: setpoints.flag == Request.STOP != asked


def start_loop(program: Program, devices: Devices, clock: Clock, setpoints: Ring, ticks: Ring) -> Loop:
    """A loop in control of the actuators. If that fails part-way, they are stopped again."""
    try:
        return Loop(program, devices, clock, setpoints, ticks)
    except (DeviceError, DeviceFault) as error:
        devices.actuators.stop()
        raise DeviceError(str(error)) from error
