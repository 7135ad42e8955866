"""Feeds the loop its set-points, takes its ticks to the log, watches it, and latches how it ended."""

import contextlib
import math
import shlex
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from flexhost.controller.errors import Fault, Stopped
from flexhost.controller.log.writer import LogWriter
from flexhost.controller.loop.loop import Ending, Request
from flexhost.controller.loop.program import Program
from flexhost.controller.loop.records import SETPOINT, TICK, Mode, Phase, Record, Records, blank
from flexhost.controller.loop.ring import PRIVATE, Ring
from flexhost.controller.rig.tables import Rig
from flexhost.controller.runners import InlineRunner, ProcessRunner, Runner
from flexhost.controller.site import Site
from flexhost.controller.states import State
from flexhost.models.base import Array

_POLL = 0.02  # s
_STEPPED_POLL = 0.25  # s: nobody is waiting in real time, and longer strides are cheaper
_QUEUED = 2.0  # s of set-points: a supervisor that stalls for longer stops the rig
_QUEUED_WHILE_WATCHED = 0.08  # s: how far a watched move can run on after its end is seen
_KEPT = 5.0  # s of ticks that wait for the supervisor before any is dropped

_NEEDS_RESET = ("overload", "overheat", "supply-voltage", "servo-electrical", "servo-encoder", "servo-error")


class Supervisor:
    def __init__(self, rig: Rig, site: Site) -> None:
        self.state = State.NEW
        self.latest: Record = blank(TICK)
        self.home: Array | None = None  # the command at home
        self.fault: Fault | None = None
        self.ending: Ending | None = None
        self.observers: list[Callable[[Records], None]] = []
        self.truth_observers: list[Callable[[Array], None]] = []
        self._rig, self._site = rig, site
        memory = PRIVATE if site.stepped else None
        self._setpoints = Ring(SETPOINT, math.ceil(_QUEUED * rig.rate), memory)
        self._ticks = Ring(TICK, math.ceil(_KEPT * rig.rate), memory)
        self.runner: Runner = (
            InlineRunner(self._setpoints, self._ticks, *site.stepped)
            if site.stepped
            else ProcessRunner(self._setpoints, self._ticks, rig.loop)
        )
        self._log: LogWriter | None = None
        self._lock = threading.RLock()
        self._moves = self._collected = self._dropped = 0
        self._kept: list[Records] | None = None
        self._abort: Fault | None = None
        self._idler: threading.Thread | None = None

    def connect(self, program: Program, reset: bool) -> list[str]:
        self._count = program.count
        self._devices = self.runner.connect(program, reset)
        self.state = self.state.to(State.CONNECTED)
        return self._devices

    def start(self, log: LogWriter) -> dict[str, bool]:
        """Take control of the actuators where they stand. Returns which real-time requests were granted."""
        holding = self.state.to(State.HOLDING)
        self._log = log
        origin, granted = self.runner.start()
        self.state = holding
        if self._site.witness:
            self._site.witness.watch(origin, 1 / self._rig.rate)
        self.event("start", "; ".join(self._devices), realtime=granted)
        if not self._site.stepped:  # between moves the user's program has the main thread
            self._idler = threading.Thread(target=self._idle, name="flexhost-supervisor", daemon=True)
            self._idler.start()
        while not self._collected:
            self._wait(_POLL)
        return granted

    def play(
        self,
        count: int,
        rows: Callable[[slice], Records],
        until: Callable[[Records], bool] | None = None,
        keep: bool = True,
    ) -> Records:
        """Run `count` set-points, made on demand by `rows`, and return their ticks.

        `until` sees the ticks so far, and ends the move early by returning true. Such a move is fed only a
        little ahead, so the actuators never go far on the strength of an old look.
        """
        depth = math.ceil(_QUEUED_WHILE_WATCHED * self._rig.rate) + 2 if until else self._setpoints.capacity
        stride = _STEPPED_POLL if self._site.stepped and not until else _POLL
        fed = 0
        with self.moving(keep) as kept:
            while fed < count or len(self._setpoints):
                if (room := min(depth - len(self._setpoints), count - fed)) > 0:
                    block = rows(slice(fed, fed + room))
                    fed += room
                    block["move"], block["may_rest"] = self._moves, until is not None
                    block["may_rest"][-1] |= fed == count
                    self._setpoints.extend(block)
                self._wait(min(stride, len(self._setpoints) / self._rig.rate))
                if until and len(ticks := self._joined(kept)) and until(ticks):
                    count, until = fed, None
            last = self._ticks.offered + 1  # the tick that took the last row may still be under way
            while self._collected + self._dropped < last:
                self._wait(1 / self._rig.rate)
        return self._joined(kept)

    @contextlib.contextmanager
    def moving(self, keep: bool = False) -> Iterator[list[Records]]:
        """One move, and with `keep` its ticks so far. Any exception within it stops the rig."""
        kept = [np.zeros(0, TICK)]
        with self._lock:
            self._raise_if_ended()
            self.state = self.state.to(State.MOVING)
            self._moves += 1
            self._kept = kept if keep else None
        try:
            yield kept
        except BaseException as error:
            self.finish(error)
            raise self.fault if isinstance(error, Fault) and self.fault else error from None
        with self._lock:
            self._raise_if_ended()
            self.state, self._kept = self.state.to(State.HOLDING), None

    def post(self, row: Records) -> None:
        """Queue one row of the present move, after which the loop may rest."""
        self._raise_if_ended()
        while len(self._setpoints) == self._setpoints.capacity:
            self._wait(1 / self._rig.rate)
        row["move"], row["may_rest"] = self._moves, True
        self._setpoints.extend(row)

    def pause(self, seconds: float) -> None:
        """Let the loop run for this long, on the rig's clock."""
        strides = max(1, math.ceil(seconds / _STEPPED_POLL))
        for _ in range(strides):
            self._wait(seconds / strides)

    def request_stop(self) -> None:
        """Safe from a signal handler or another thread. The loop acts on it at its next tick."""
        self._setpoints.flag = Request.STOP

    def event(self, kind: str, message: str, **details: Any) -> None:
        if self._log is not None:
            self._log.event(float(self.latest["time"]), kind, message, details)

    def branch(self, log: Path) -> None:
        """In a fork of a stepped session: go on in a copy of the log."""
        assert self._log is not None
        self._log.continue_in(log)

    def finish(self, error: BaseException | None = None) -> None:
        """End the loop, as completed or because of `error`, and wait until the rig is safe."""
        if not self.state.live:
            return
        if isinstance(error, Fault):
            self._abort = self._abort or error
        if error is not None or self.state == State.MOVING:
            self.request_stop()
        elif self._setpoints.flag == Request.RUN:
            self._setpoints.flag = Request.FINISH
        while self.state.live:
            with contextlib.suppress(KeyboardInterrupt):  # impatience must not cut a stop short
                self.runner.wait(_POLL)
                self._collect()

    def close(self, error: BaseException | None = None) -> None:
        with contextlib.ExitStack() as rest:
            for resource in (self._setpoints, self._ticks, self._log, self.runner):
                if resource is not None:
                    rest.callback(resource.close)
            self.finish(error)
            if self._idler is not None:
                self._idler.join()

    def _wait(self, seconds: float) -> None:
        self.runner.wait(seconds)
        self._collect()
        self._raise_if_ended()

    def _idle(self) -> None:
        while self.state.live:
            self.runner.wait(_POLL * 2)
            self._collect()

    def _collect(self) -> None:
        with self._lock:
            if not self.state.live:
                return
            assert self._log is not None
            ending = self.runner.ending(self.home)  # asked first, so that its last ticks are in the ring
            if len(ticks := self._ticks.drain()):
                self._take(ticks)
            if self._site.witness:
                truth = self._site.witness.drain()
                self._log.truth(truth)
                self._tell(self.truth_observers, truth)
            if self._ticks.dropped > self._dropped:
                self._log.count_dropped(self._ticks.dropped - self._dropped)
                self._dropped = self._ticks.dropped
            if self._log.failure and not self._abort:
                self._abort = Fault("log-failed", self._log.failure)
                self.request_stop()
            if ending is not None:
                self._latch(ending)

    def _take(self, ticks: Records) -> None:
        assert self._log is not None
        self._log.ticks(ticks)
        self._collected += len(ticks)
        self.latest = ticks[-1]
        if (zeroed := ticks["mode"] == Mode.ZERO).any():
            self.home = ticks["command"][zeroed][-1, : self._count]
        if self._kept is not None:
            self._kept.append(ticks[(ticks["move"] == self._moves) & (ticks["phase"] != Phase.HOLD)])
        self._tell(self.observers, ticks)

    def _tell(self, observers: list[Callable[[Any], None]], news: Any) -> None:
        """An observer's failure stops the rig, and must not keep that stop from being seen and logged."""
        for observer in tuple(observers):
            try:
                observer(news)
            except Exception as error:
                problem = f"A display or recorder of the run failed: {type(error).__name__}: {error}."
                self._abort = self._abort or Fault("observer-failed", problem)
                self.request_stop()

    def _joined(self, kept: list[Records]) -> Records:
        with self._lock:
            # np.concatenate copies records field by field, and a watched move does this fifty times a second.
            kept[:] = [np.frombuffer(bytearray().join(part.view(np.uint8).data for part in kept), TICK)]
            return kept[0]

    def _latch(self, ending: Ending) -> None:
        assert self._log is not None
        self.ending = ending
        cause = Fault(ending.code, ending.cause) if ending.status == "fault" else self._abort
        if cause is not None:
            recover = (
                f"flexhost home {shlex.quote(self._rig.source)}{' --reset' * (cause.code in _NEEDS_RESET)}"
            )
            self.fault = Fault(
                cause.code,
                f"{cause.message} Stopped at t = {ending.time:.2f} s. {ending.left} Then run: {recover}",
            )
            self._log.event(ending.time, "fault", self.fault.message, {"code": cause.code})
        state = State.FAULT if cause else State(ending.status)
        self._log.event(
            ending.time, "end", ending.left, {"status": state.value, "health": self.runner.health}
        )
        self.state = self.state.to(state)

    def _raise_if_ended(self) -> None:
        if self.fault is not None:
            raise self.fault
        if self.ending is not None:
            raise Stopped(f"Stopped at t = {self.ending.time:.2f} s. {self.ending.left}")
