"""A log's recorded inputs through today's controller, up to the first command that differs."""

from dataclasses import dataclass, replace

import numpy as np

from flexhost.controller.errors import Fault, InputError
from flexhost.controller.log.reader import RunLog
from flexhost.controller.loop.controller import Controller
from flexhost.controller.loop.guards import Guard
from flexhost.controller.loop.program import Program
from flexhost.controller.loop.records import TICK, Mode, Record, Records
from flexhost.controller.machine import Machine
from flexhost.controller.precompute import build_program

TOLERANCE = 1e-6  # of the travel that the speed limit allows in a second: rounding differs between computers

_INPUTS = (
    *("time", "missed", "phase", "mode", "target", "aim", "offset"),
    *("position", "position_time", "position_fresh", "position_losses"),
    *("sensor", "sensor_time", "sensor_fresh", "sensor_losses"),
)


@dataclass(frozen=True)
class Difference:
    tick: int  # counted in the log, from 0
    time: float
    message: str
    actuator: int | None = None  # from 1; None if the difference is a trip
    logged: float | None = None
    replayed: float | None = None


@dataclass(frozen=True)
class Replay:
    ticks: int  # that came out the same
    difference: Difference | None
    notes: list[str]  # what could not be replayed


def replay(log: RunLog, machine: Machine) -> Replay:
    program, notes = build_program(machine), []
    header = log.header
    if (program.rate, program.count, machine.axes) != (header.rate_hz, header.actuator_count, header.axes):
        raise InputError(f"{log.path} was recorded with another loop rate or mechanism.")
    records = _records(log)
    if not len(records):
        raise InputError(f"{log.path} holds no tick to replay.")
    steps = np.diff(records["time"], prepend=-1 / program.rate) * program.rate
    if (gaps := np.flatnonzero(np.round(steps) != 1 + records["missed"])).size:
        records = records[: gaps[0]]
        notes.append(
            f"Ticks before t = {log.ticks['time'][gaps[0]]:.2f} s were dropped, so replay ends there."
        )
    if log.event("control-law"):
        program = replace(program, feedback=_LoggedCorrection(records))
        notes.append("A user's control law ran. Its logged corrections stand in for it.")
    fault = log.event("fault")
    tripped = fault.details["code"] if fault and not gaps.size else None
    difference = _compare(program, records, tripped) if len(records) else None
    return Replay(difference.tick if difference else len(records), difference, notes)


def _compare(program: Program, records: Records, tripped: str | None) -> Difference | None:
    count, envelope, last = program.count, program.envelope, len(records) - 1
    storage = records[:1].copy()
    tick, inputs = storage[0], [*_INPUTS, "elapsed"]
    tick["correction"] = tick["limited"] = 0
    controller, given, taken = Controller(program, tick), records[inputs], storage[inputs]
    by_guard = tripped in [guard.code for guard in Guard]
    for index, logged in enumerate(records["command"][:, :count]):
        taken[0] = given[index]
        now, final = float(tick["time"]), index == last and tripped is not None
        try:
            controller.update()
        except Fault as fault:
            if final and (fault.code == tripped or not by_guard):
                return None
            return Difference(index, now, f"Today's controller trips on {fault.code}: {fault}")
        if final:  # a tick that tripped sent no command
            # A driver raises non-finite too, for a value that never became a reading.
            missed = by_guard and tripped != Guard.NON_FINITE.code
            return (
                Difference(index, now, f"Today's controller does not trip on {tripped}.") if missed else None
            )
        gaps = np.abs(tick["command"][:count] - logged)
        if not gaps.max() <= TOLERANCE * envelope.speed:
            i = int(gaps.argmax())
            was, today = float(logged[i]), float(tick["command"][i])
            message = (
                f"{envelope.noun.capitalize()} {i + 1} was sent to {envelope.travel(was)}. "
                f"Today's command differs by {envelope.travel(today - was)}."
            )
            return Difference(index, now, message, i + 1, was, today)
    return None


def _records(log: RunLog) -> Records:
    records = np.zeros(len(log.ticks["time"]), TICK)
    for field in (*_INPUTS, "command", "correction"):
        values = log.ticks[field]
        (records[field] if values.ndim == 1 else records[field][:, : values.shape[1]])[:] = values
    records["elapsed"] = (1 + records["missed"]) * (1 / log.header.rate_hz)
    homes = {event.t_s: event.details["reference"] for event in log.events if event.kind == "home"}
    for index in np.flatnonzero(records["mode"] == Mode.ZERO):
        if (reference := homes.get(records["time"][index])) is None:  # the log was cut just there
            return records[:index]
        records["aim"][index] = reference
    return records


class _LoggedCorrection:
    def __init__(self, records: Records) -> None:
        self._corrections = iter(records["correction"])

    def __call__(self, tick: Record) -> None:
        tick["correction"] = next(self._corrections)
