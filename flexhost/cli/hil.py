"""`hil`: run scenarios."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.console import Console
from rich.table import Table

from flexhost.cli import common
from flexhost.cli.common import BAD_INPUT, FAILED, err, out, print_json
from flexhost.controller.errors import InputError

if TYPE_CHECKING:
    from flexhost.hil.scenario.verdict import Verdict

_STYLES = {"passed": "green", "failed": "bold red", "could-not-run": "yellow"}
_PEAKS = {"tension_n": "{:.1f} N", "stress_percent": "{:.0f} % stress"}


def hil(
    scenarios: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[SCENARIO]...", help="Files, folders or shipped names. Default: all shipped."
        ),
    ] = None,
    junit: Annotated[Path | None, typer.Option(help="Write JUnit XML here.")] = None,
    logs: Annotated[Path, typer.Option(help="Where to keep the logs of failures.")] = Path("runs/hil"),
    seeds: Annotated[
        int | None, typer.Option(min=1, max=10_000, help="Run each on this many plants.")
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Processes in virtual time. Default: all cores.")
    ] = None,
    real: Annotated[
        list[str] | None,
        typer.Option(metavar="DEVICE=PORT", help="Use the real actuators or sensor, and emulate the rest."),
    ] = None,
    unguard: Annotated[
        list[str] | None, typer.Option(metavar="CODE", help="Ignore this fault, to see a scenario fail.")
    ] = None,
    only_list: Annotated[bool, typer.Option("--list", help="Describe the scenarios, and run none.")] = False,
    overrides: common.Overrides = None,
    calibration: common.CalibrationFile = None,
    sim: common.Sim = False,
    virtual: common.Virtual = False,
    yes: common.Yes = False,
    as_json: common.Json = False,
) -> None:
    """Inject faults into emulated rigs, and judge how they stop. Runs in virtual time by default."""
    from flexhost.cli.driving import site_from
    from flexhost.controller.files import replacing
    from flexhost.controller.rig.load import parse_overrides
    from flexhost.hil.scenario.family import Options
    from flexhost.hil.scenario.junit import junit_xml
    from flexhost.hil.scenario.schema import find_scenarios, shipped_scenarios
    from flexhost.hil.scenario.sweep import run_scenarios

    paths = [path for source in scenarios or () for path in find_scenarios(source)] or shipped_scenarios()
    if only_list:
        _list(paths, as_json)
        return
    if real and (site_from(sim, virtual) == "virtual" or not scenarios):
        raise InputError("--real runs in real time, and only scenarios that you name.")
    if junit is not None and (junit.is_dir() or junit.resolve() in [path.resolve() for path in paths]):
        raise InputError(f"--junit {junit} is a folder or a scenario. Name a file for the report.")
    options = Options(
        sim=site_from(sim, virtual) == "sim",
        real=_real_ports(real or []),
        confirm=None if yes else _ask,
        overrides=parse_overrides(overrides or ()),
        calibration=calibration,
        seeds=range(seeds or 0),
        unguarded=frozenset(unguard or ()),
        logs=logs,
        jobs=jobs or os.cpu_count() or 1,
    )

    def say(done: int, total: int) -> None:  # a spinner is a thread, and threads do not mix with forks
        if done < total:
            err.print(f"{done} of {total} runs done", end="\r" if err.is_terminal else "\n")

    err.print(f"Running {len(paths)} scenario{'s' * (len(paths) > 1)} (the first use compiles the models)")
    verdicts = run_scenarios(paths, options, say)
    outcomes: list[str] = [verdict.outcome for verdict in verdicts]
    counts = {outcome: outcomes.count(outcome) for outcome in _STYLES}
    if not as_json:
        _print(verdicts, counts)
    if junit is not None:
        with replacing(junit) as file:
            file.write(junit_xml(verdicts).encode())
    if as_json:
        totals = {outcome.replace("-", "_"): count for outcome, count in counts.items()}
        print_json({"ok": counts["passed"] == len(verdicts), **totals, "runs": [*map(_plain, verdicts)]})
    if counts["passed"] < len(verdicts):
        raise typer.Exit(FAILED if counts["failed"] else BAD_INPUT)


def _real_ports(assignments: list[str]) -> dict[str, list[str]]:
    ports: dict[str, list[str]] = {}
    for assignment in assignments:
        device, _, names = assignment.partition("=")
        if device not in ("actuators", "sensor") or not names:
            raise InputError(f"--real {assignment}: write actuators=PORT or sensor=PORT.")
        ports.setdefault(device, []).extend(names.split(","))
    return ports


def _ask(devices: str) -> None:
    from flexhost.cli.driving import confirm

    err.print(devices)
    confirm("home and follow the scenario's trajectory, with faults injected")


def _list(paths: Sequence[Path], as_json: bool) -> None:
    from flexhost.hil.scenario.schema import load_scenario

    described = {one.name: one.table.description for one in map(load_scenario, paths)}
    if as_json:
        print_json(described)
        return
    for name, description in described.items():
        out.print(f"{name:{max(map(len, described))}}  {description}")


def _print(verdicts: Sequence["Verdict"], counts: dict[str, int]) -> None:
    from rich.text import Text

    table = Table("Scenario", "Seed", "Result", "Ended", "Seen in", "Stop", "Peak", box=None, pad_edge=False)
    for verdict in verdicts:
        measured = verdict.measurements
        cells = [
            verdict.name,
            "" if verdict.seed is None else str(verdict.seed),
            verdict.outcome.replace("-", " "),
            verdict.fault.code if verdict.fault else "completed" * bool(measured),
            f"{measured['detect_ms']:.0f} ms" if "detect_ms" in measured else "",
            f"{measured['stop_ticks']:.1f} ticks" if "stop_ticks" in measured else "",
            "".join(form.format(measured[name]) for name, form in _PEAKS.items() if name in measured),
        ]
        table.add_row(*(Text(cell, _STYLES[verdict.outcome] * (at == 2)) for at, cell in enumerate(cells)))
    Console(width=None if out.is_terminal else 200).print(table)
    for verdict in verdicts:
        if not verdict.passed:
            seed = "" if verdict.seed is None else f", seed {verdict.seed}"
            lines = [*verdict.problems, *([f"flexhost report {verdict.log}"] if verdict.log else [])]
            out.print("\n  ".join([f"\n{verdict.name}{seed}: {verdict.outcome.replace('-', ' ')}", *lines]))
    out.print("\n" + ", ".join(f"{count} {outcome.replace('-', ' ')}" for outcome, count in counts.items()))


def _plain(verdict: "Verdict") -> dict[str, Any]:
    """Measurements keep the units in their names, as scenario files give their limits."""
    fault = verdict.fault
    return {
        "scenario": verdict.name,
        "seed": verdict.seed,
        "outcome": verdict.outcome,
        "problems": verdict.problems,
        "fault": fault and {"code": fault.code, "message": fault.message},
        "measurements": verdict.measurements,
        "log": verdict.log and str(verdict.log),
    }
