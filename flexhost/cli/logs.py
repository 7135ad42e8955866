"""`report` and `export`."""

from pathlib import Path
from typing import Annotated

import typer

from flexhost.cli import common
from flexhost.cli.common import out, print_json

Log = Annotated[Path, typer.Argument(help="A run log (.mcap), whole or cut short.")]


def report(log: Log, as_json: common.Json = False) -> None:
    """Summarise a run from its log."""
    from flexhost.cli.tables import print_summary
    from flexhost.controller.log.reader import read_log
    from flexhost.controller.log.summary import summarise

    (print_json if as_json else print_summary)(summarise(read_log(log)))


def export(
    log: Log,
    file: Annotated[Path, typer.Argument(help="The file to write: .csv, .npz or .mat.")],
    as_json: common.Json = False,
) -> None:
    """Write a log as one row a tick, in SI units."""
    from flexhost.controller.log import export as exporting
    from flexhost.controller.log.reader import read_log

    run = read_log(log)
    rows = exporting.export(run, file)
    if as_json:
        print_json({"file": str(file), "rows": rows, "status": run.status})
    else:
        out.print(f"Wrote {rows} rows to {file}.{' The log is incomplete.' * (run.status == 'incomplete')}")
