"""`init` and `check`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from flexhost.cli import common
from flexhost.cli.common import FAILED, err, out, prepare, print_json, read_rig
from flexhost.cli.motion import planned
from flexhost.controller.errors import InputError


def init(
    rig: common.RigArgument,
    file: Annotated[Path, typer.Argument(help="The rig file to write.")],
    overrides: common.Overrides = None,
    calibration: common.CalibrationFile = None,
    as_json: common.Json = False,
) -> None:
    """Write a commented rig file to edit."""
    from flexhost.controller.files import replacing
    from flexhost.controller.rig.load import parse_overrides, rig_document
    from flexhost.controller.rig.template import rig_text

    text = rig_text(
        read_rig(rig, overrides, calibration), rig_document(rig, parse_overrides(overrides or ()))
    )
    if file.exists():
        raise InputError(f"{file} exists and is left as it is. Choose another name.")
    with replacing(file) as draft:
        draft.write(text.encode())
    if as_json:
        print_json({"file": str(file)})
    else:
        out.print(f"Wrote {file}. To try it without hardware, run: flexhost run {file} --sim")


def check(
    rig: common.RigArgument,
    trajectory: common.TrajectoryArgument = None,
    columns: common.Columns = None,
    slow_to_fit: common.SlowToFit = False,
    html: Annotated[Path | None, typer.Option(help="Also plot the plan and the limits in this page.")] = None,
    overrides: common.Overrides = None,
    calibration: common.CalibrationFile = None,
    as_json: common.Json = False,
) -> None:
    """Check every sample of a trajectory against the rig's limits. No port is opened."""
    from flexhost.cli.tables import plain_table
    from flexhost.controller.plan import violations
    from flexhost.controller.preflight import peak_speed, show
    from flexhost.report.page import check_page_path

    check_page_path(html)
    machine = prepare(read_rig(rig, overrides, calibration))
    plan = planned(machine, trajectory, columns, slow_to_fit)
    found, poses = violations(machine, plan), plan.target[plan.track]
    axes = {
        axis: {"min": column.min(), "max": column.max()}
        for axis, column in zip(machine.axes, poses.T, strict=True)
    }
    if html is not None:
        from flexhost.report.plan_page import write_plan

        write_plan(machine, plan, found, html)
        err.print(f"Wrote {html}")
    if as_json:
        listed = [asdict(violation) for violation in found]
        print_json({"ok": not found, "duration_s": plan.duration, "axes": axes, "violations": listed})
    else:
        verdict = "refused" if found else "within the rig's limits"
        out.print(
            f"{plan.name}, {plan.duration:.4g} s: {verdict}\n", style=f"bold {'red' if found else 'green'}"
        )
        table = plain_table("Axis", "min", "max")
        for axis, span in axes.items():
            table.add_row(axis, show(axis, span["min"]), show(axis, span["max"]))
        out.print(table)
        speed, limit = peak_speed(machine, poses) * 1e3, machine.envelope.speed / machine.scale * 1e3
        lines = [violation.message for violation in found] or [f"Peak speed {speed:.3g} of {limit:.3g} mm/s."]
        out.print("", *lines, sep="\n")
    if found:
        raise typer.Exit(FAILED)
