"""The frame around every command that moves a rig: connect, ask, start, show progress, and report."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import typer
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from flexhost.cli.common import FAILED, INTERRUPTED, err, showing_progress
from flexhost.controller.errors import Fault, InputError, Stopped
from flexhost.controller.log.reader import read_log
from flexhost.controller.log.summary import summarise
from flexhost.controller.loop.records import Mode, Phase, Records
from flexhost.controller.machine import Machine
from flexhost.controller.preflight import describe_pose
from flexhost.controller.session import Session
from flexhost.controller.signals import stopping_on_signals
from flexhost.opening import Where, open_session


def site_from(sim: bool, virtual: bool) -> Where:
    if sim and virtual:
        raise InputError("--sim runs in real time and --virtual does not. Choose one.")
    return "sim" if sim else "virtual" if virtual else "hardware"


@contextlib.contextmanager
def driving(
    machine: Machine, where: Where, log: Path | None, yes: bool, intent: str, reset: bool = False
) -> Iterator[Session]:
    """A started session. A fault or a stop ends the block quietly: `outcome` then tells what happened."""
    with contextlib.ExitStack() as signals, contextlib.ExitStack() as stack:
        with showing_progress("Connecting (the first run compiles the loop)"):
            session = stack.enter_context(open_session(machine, where, log))
            found = session.connect(reset)
        for line in found:
            err.print(f"{'Found' if where == 'hardware' else 'Emulating'}: {line}")
        if where == "hardware" and not yes:
            confirm(intent)
        signals.enter_context(stopping_on_signals(session.supervisor.request_stop))
        with contextlib.suppress(Fault, Stopped):  # it is latched, so the block's first move raises it again
            if refused := ", ".join(name for name, given in session.start().items() if not given):
                err.print(f"Running without real-time {refused}. For the fix, run: flexhost doctor")
        try:
            yield session
        except (Fault, Stopped) as error:
            session.supervisor.finish(error)


def outcome(session: Session) -> dict[str, Any]:
    """The summary of a closed session. It knows how the run ended even if the log could not record that."""
    supervisor = session.supervisor
    summary = summarise(read_log(session.log)) | {"status": supervisor.state.value}
    if supervisor.fault is not None:
        summary["fault"] = {"code": supervisor.fault.code, "message": supervisor.fault.message}
    return summary


def exit_for(status: str) -> None:
    if status != "completed":
        raise typer.Exit(INTERRUPTED if status == "stopped" else FAILED)


@contextlib.contextmanager
def showing_run(session: Session, ticks_planned: int) -> Iterator[None]:
    """A bar with the phase and the live error. Without a terminal, a line every few seconds."""
    machine = session.machine
    columns = TextColumn("{task.description:8}"), BarColumn(20), TimeElapsedColumn()
    bar = Progress(
        *columns,
        TextColumn("{task.fields[error]}", markup=False),
        console=err,
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task("", total=ticks_planned or None, error="")
    done, next_look = 0, 0.0

    def show(ticks: Records) -> None:
        nonlocal done, next_look
        done += int(((ticks["phase"] >= Phase.RAMP_IN) & (ticks["phase"] <= Phase.RAMP_OUT)).sum())
        tick = ticks[-1]
        if tick["time"] < next_look or tick["phase"] == Phase.HOLD:
            return
        next_look = tick["time"] + (0.2 if err.is_terminal else 5.0)
        phase, error = Phase(tick["phase"]).label, ""
        known = np.flatnonzero(np.isfinite(tick["measured"][: len(machine.axes)]))
        if tick["mode"] >= Mode.FEEDFORWARD and len(known):
            error = f"error: {describe_pose(tuple(machine.axes[i] for i in known), tick['error'][known], 2)}"
        bar.update(task, completed=done, description=phase, error=error)
        if not err.is_terminal and not session.site.stepped:
            share = f"{done / ticks_planned:4.0%}" if done else ""
            with contextlib.suppress(OSError):
                err.print(f"{tick['time']:6.1f} s  {phase:8} {share}  {error}".rstrip())

    session.supervisor.observers.append(show)
    terminal = err.is_terminal  # asked once, because it stops being one when it is closed
    if terminal:
        bar.start()
    try:
        yield
    finally:
        session.supervisor.observers.remove(show)
        if terminal:
            with contextlib.suppress(OSError):
                bar.stop()


def confirm(intent: str) -> None:
    err.print(f"The mechanism will {intent}. Keep clear of it; Ctrl-C stops it.\nGo ahead? [y/N] ", end="")
    answer = sys.stdin.readline()
    if not answer:
        raise InputError("\nNobody answered, so nothing has moved. To run unattended, add --yes.")
    if answer.strip().lower() not in ("y", "yes"):
        raise Stopped("Nothing has moved.")
