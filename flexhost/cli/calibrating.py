"""The dialogue of `calibrate`: show the plan, ask once, record, and tell what was found and saved."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import typer

from flexhost.analysis.calibration import (
    comparison_table,
    parameter_table,
    remarks,
    verdict,
    write_calibration_page,
)
from flexhost.calibration.file import check_destination, plain_parameters, save_calibration
from flexhost.calibration.guided import Outcome, Workbook, motions, steps_for
from flexhost.calibration.held_out import held_out_trajectory
from flexhost.calibration.procedure import Step, calibrated
from flexhost.calibration.recording import read_recording
from flexhost.cli.common import FAILED, err, out, print_json
from flexhost.cli.driving import driving, showing_run
from flexhost.cli.tables import print_table
from flexhost.controller.errors import Fault, InputError, Stopped
from flexhost.controller.machine import Machine
from flexhost.controller.session import Session
from flexhost.opening import Where
from flexhost.report.page import check_page_path

_RESUME = "Run the same command again to carry on from this step."


@dataclass(frozen=True)
class Request:
    machine: Machine
    step: str | None  # None is all of them
    out: Path | None
    builds_on: Path | None
    as_json: bool
    html: Path | None = None


def guide(request: Request, where: Where, yes: bool, held_out: str | None, restart: bool) -> None:
    machine, steps = request.machine, _checked_steps(request)
    trajectory = held_out_trajectory(machine, held_out) if request.out or held_out else None
    planned = motions(machine, steps, trajectory)
    total = sum(motion.seconds for motion in planned.values())
    err.print("The mechanism will home before each of these, and then:")
    for name, motion in planned.items():
        err.print(f"  {name:10} {motion.seconds:4.0f} s  {motion.what}")
    asked = yes

    def record(machine: Machine, log: Path, move: Callable[[Session], None]) -> None:
        nonlocal asked
        intent = f"move as listed above, for about {total:.0f} s"
        with driving(machine, where, log, asked, intent) as session, showing_run(session, 0):
            asked = True
            move(session)
        if fault := session.supervisor.fault:
            raise Fault(fault.code, f"{fault.message}\n{_RESUME}")
        if session.supervisor.state.value != "completed":
            raise Stopped(f"Stopped. {_RESUME}")

    root = request.out.with_name(f"{request.out.name}.data") if request.out else Path("runs", "calibration")
    book = Workbook(root, where, record, err.print, restart)
    outcome = book.run(machine, steps, trajectory)
    result = _conclude(request, outcome, request.html or book.folder / "report.html", where != "hardware")
    book.close(result)
    _tell(request, outcome, result | {"data": str(book.folder)})


def refit(request: Request, source: Path, columns: str | None) -> None:
    machine, (step,) = request.machine, _checked_steps(request)
    recording = read_recording(source, machine.rig, columns)
    fit = step.fit(machine, recording)
    outcome = Outcome(calibrated(machine.rig, fit.calibration), {step.name: fit})
    _tell(
        request,
        outcome,
        _conclude(request, outcome, request.html, recording.simulated) | {"data": str(source)},
    )


def _checked_steps(request: Request) -> list[Step]:
    rig = request.machine.rig
    if request.out:
        check_destination(request.out)
    check_page_path(request.html)
    steps = steps_for(rig) if request.machine.measured_by else []
    if not steps:
        raise InputError(f"Rig {rig.source} measures nothing to calibrate against. Add a [sensor].")
    chosen = [step for step in steps if request.step in (None, step.name)]
    if not chosen:
        raise InputError(
            f"Rig {rig.source} has no {request.step} step: its mechanism or devices do not suit it. "
            f"Its steps are {', '.join(step.name for step in steps)}."
        )
    if request.step and request.out and request.out.exists() and not request.builds_on:
        err.print(
            f"{request.out} will hold the {request.step} step alone. "
            f"To keep its other steps, add: --calibration {request.out}"
        )
    return chosen


def _conclude(request: Request, outcome: Outcome, page: Path | None, simulated: bool) -> dict[str, Any]:
    """Save, unless the held-out motion spoke against it."""
    comparison, saved, previous = outcome.comparison, None, None
    held_out = comparison.document() if comparison else None
    parameters = {name: fit.parameters for name, fit in outcome.fits.items()}
    ok = comparison is None or comparison.improved
    if request.out and ok:
        saved = request.out
        previous = save_calibration(saved, outcome.rig, parameters, held_out, request.builds_on)
    if page:
        write_calibration_page(page, outcome, simulated)
    paths = {"file": saved, "previous": previous, "page": page}
    return {
        "ok": ok,
        "simulated": simulated,
        **{key: str(path) if path else None for key, path in paths.items()},
        "held_out": held_out,
        "parameters": plain_parameters(parameters),
        "undetermined": [item.name for found in parameters.values() for item in found if not item.determined],
        "notes": [note for fit in outcome.fits.values() for note in fit.notes],
    }


def _tell(request: Request, outcome: Outcome, result: dict[str, Any]) -> None:
    if request.as_json:
        print_json(result)
    else:
        for name, fit in outcome.fits.items():
            out.print(f"\n{name}{' (simulated)' * result['simulated']}", style="bold")
            print_table(parameter_table(fit))
            out.print("\n".join(remarks(fit)))
        if outcome.comparison:
            judged = verdict(outcome.comparison)
            out.print(f"\n{judged.headline}", style="bold")
            out.print(*judged.lines)
            print_table(comparison_table(outcome.comparison))
        if result["file"]:
            untried = "" if outcome.comparison else ", not yet tried on the rig"
            out.print(f"\nSaved{untried}. To use it, add to any command: --calibration {result['file']}")
        for label, key in (("The previous file", "previous"), ("Plots", "page"), ("Raw data", "data")):
            if result[key]:
                out.print(f"{label}: {result[key]}")
    if not result["ok"]:
        raise typer.Exit(FAILED)
