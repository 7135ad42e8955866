"""`run`, `home` and `demo`."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flexhost.cli import common
from flexhost.cli.common import err, out, prepare, print_json, read_rig

if TYPE_CHECKING:
    from flexhost.controller.machine import Machine
    from flexhost.controller.plan import Plan
    from flexhost.live.view import LiveView
    from flexhost.opening import Where


def run(
    rig: common.RigArgument,
    trajectory: common.TrajectoryArgument = None,
    log: common.LogFile = None,
    learned: Annotated[
        Path | None, typer.Option(help="A correction from learn, for this trajectory.")
    ] = None,
    columns: common.Columns = None,
    slow_to_fit: common.SlowToFit = False,
    live: Annotated[bool, typer.Option("--live", help="Serve a page that shows the run, with Stop.")] = False,
    overrides: common.Overrides = None,
    calibration: common.CalibrationFile = None,
    sim: common.Sim = False,
    virtual: common.Virtual = False,
    yes: common.Yes = False,
    as_json: common.Json = False,
) -> None:
    """Home the rig, follow a trajectory, and report the tracking error."""
    from flexhost.controller.loop.head_start import EMULATORS, LOOP, head_start

    with head_start(*([] if virtual else [EMULATORS, LOOP] if sim else [LOOP])):  # before the slow imports
        from flexhost.cli.driving import site_from

        where = site_from(sim, virtual)
        machine = prepare(read_rig(rig, overrides, calibration))
        plan = planned(machine, trajectory, columns, slow_to_fit)
        if learned is not None:
            from flexhost.calibration.learned import apply_learned

            plan = apply_learned(learned, machine, plan)
        _finish(_follow(machine, plan, where, log, yes, live), as_json)


def home(
    rig: common.RigArgument,
    reset: Annotated[bool, typer.Option("--reset", help="First restart servos that have shut down.")] = False,
    log: common.LogFile = None,
    overrides: common.Overrides = None,
    calibration: common.CalibrationFile = None,
    sim: common.Sim = False,
    virtual: common.Virtual = False,
    yes: common.Yes = False,
    as_json: common.Json = False,
) -> None:
    """Bring the mechanism to its home pose from wherever it stands, and leave it there."""
    from flexhost.cli.driving import driving, outcome, showing_run, site_from

    where = site_from(sim, virtual)
    machine = prepare(read_rig(rig, [*(overrides or ()), "safety.on_finish=hold"], calibration))
    with (
        driving(machine, where, log, yes, "move to its home pose", reset) as session,
        showing_run(session, 0),
    ):
        session.home()
    _finish(outcome(session), as_json)


def demo(virtual: common.Virtual = False, as_json: common.Json = False) -> None:
    """Run the cable-driven 3R and the 3-PSS piezo stage on emulated devices."""
    from flexhost.cli.driving import exit_for
    from flexhost.cli.tables import print_summary

    summaries = {}
    for name in ("cable-3r", "3pss"):
        err.print(f"\nflexhost run {name} --{'virtual' if virtual else 'sim'}", style="bold")
        machine = prepare(read_rig(name, None))
        summary = summaries[name] = _follow(machine, planned(machine), "virtual" if virtual else "sim")
        summary["report"] = _report_beside(Path(summary["log"]))
        if not as_json:
            print_summary(summary)
        if summary["status"] != "completed":
            break
    if as_json:
        print_json(summaries)
    elif summary["status"] == "completed":
        out.print("\nTo describe your own rig, run: flexhost init cable-3r rig.toml")
    if not as_json:
        out.print("\nOpen the reports in a browser:", *(s["report"] for s in summaries.values()), sep="\n  ")
    exit_for(summary["status"])


def planned(
    machine: "Machine", source: str | None = None, columns: str | None = None, slow_to_fit: bool = False
) -> "Plan":
    from flexhost.controller.plan import find_trajectory, make_plan, slowed_to_fit

    trajectory = find_trajectory(machine, source, columns)
    if slow_to_fit:
        trajectory, factor = slowed_to_fit(machine, trajectory)
        if factor > 1:
            err.print(f"Slowed {factor:.3g} times, to {trajectory.duration:.3g} s, to meet the speed limit.")
    return make_plan(machine, trajectory)


def _follow(
    machine: "Machine",
    plan: "Plan",
    where: "Where",
    log: Path | None = None,
    yes: bool = False,
    live: bool = False,
) -> dict[str, Any]:
    from flexhost.cli.driving import driving, outcome, showing_run
    from flexhost.controller.plan import require_safe

    require_safe(machine, plan)
    intent = f"home, then follow {plan.name} for {plan.duration:.3g} s"
    with (
        _live_view(machine, plan, where) if live else contextlib.nullcontext() as view,
        driving(machine, where, log, yes, intent) as session,
        showing_run(session, len(plan.target)),
    ):
        if view is not None:
            view.watch(session.supervisor)
        session.follow(plan, keep=False)
    return outcome(session)


def _live_view(machine: "Machine", plan: "Plan", where: "Where") -> "LiveView":
    from flexhost.live.view import LiveView

    view = LiveView(machine, f"{machine.rig.name}: {plan.name}", simulated=where != "hardware")
    err.print(f"Live page: {view.url}")
    return view


def _report_beside(log: Path) -> str:
    from flexhost.controller.log.reader import read_log
    from flexhost.report.run import Run
    from flexhost.report.run_page import write_report

    page = log.with_suffix(".html")
    write_report(Run.of(read_log(log)), page)
    return str(page)


def _finish(summary: dict[str, Any], as_json: bool) -> None:
    from flexhost.cli.driving import exit_for
    from flexhost.cli.tables import print_summary

    if as_json:
        print_json(summary)
        if summary["fault"]:
            err.print(summary["fault"]["message"])
    else:
        print_summary(summary)
    exit_for(summary["status"])
