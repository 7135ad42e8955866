"""`report` and `export`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flexhost.cli import common
from flexhost.cli.common import err, out, print_json, showing_progress
from flexhost.controller.errors import InputError

if TYPE_CHECKING:
    from flexhost.report.run import Run

Log = Annotated[Path, typer.Argument(help="A run log (.mcap), whole or cut short.")]


def report(
    logs: Annotated[
        list[Path],
        typer.Argument(metavar="LOG...", help="A run log (.mcap), whole or cut short. Several are compared."),
    ],
    html: Annotated[
        Path | None, typer.Option(help="Also write a page of plots, which opens offline.")
    ] = None,
    as_json: common.Json = False,
) -> None:
    """Summarise a run from its log, or compare several."""
    from flexhost.cli.tables import print_summary
    from flexhost.controller.log.reader import read_log
    from flexhost.report.comparison import MOST_RUNS, write_comparison
    from flexhost.report.page import check_page_path
    from flexhost.report.run import Run
    from flexhost.report.run_page import write_report

    check_page_path(html)
    if len(logs) > MOST_RUNS:
        raise InputError(f"These are {len(logs)} logs, and a report compares up to {MOST_RUNS}. Name fewer.")
    with showing_progress("Reading"):
        first, *others = runs = [Run.of(read_log(log)) for log in logs]
    if html is not None:
        if others:
            write_comparison(runs, html)
        else:
            write_report(first, html)
    if as_json:
        print_json({"runs": [run.summary for run in runs]} if others else first.summary)
    elif others:
        _print_comparison(runs)
    else:
        print_summary(first.summary)
    if html is not None:
        err.print(f"Wrote {html}")


def export(
    log: Log,
    file: Annotated[Path, typer.Argument(help="The file to write: .csv, .npz or .mat.")],
    as_json: common.Json = False,
) -> None:
    """Write a log as one row a tick, in SI units."""
    from flexhost.controller.log import export as exporting
    from flexhost.controller.log.reader import read_log

    with showing_progress("Exporting"):
        run = read_log(log)
        rows = exporting.export(run, file)
    if as_json:
        print_json({"file": str(file), "rows": rows, "status": run.status})
    else:
        out.print(f"Wrote {rows} rows to {file}.{' The log is incomplete.' * (run.status == 'incomplete')}")


def _print_comparison(runs: "list[Run]") -> None:
    from flexhost.cli.tables import print_table
    from flexhost.report.comparison import caveat, error_tables

    for number, run in enumerate(runs, 1):
        out.print(f"Run {number}: {run.log.path} ({run.title}; {run.control}; {run.site}): {run.log.status}")
    for errors in error_tables(runs):
        out.print()
        print_table(errors)
    if warning := caveat(runs):
        out.print(f"\n{warning}")
