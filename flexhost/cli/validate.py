"""`validate`."""

from dataclasses import asdict
from itertools import groupby
from typing import TYPE_CHECKING, Annotated

import typer

from flexhost.cli import common
from flexhost.cli.common import FAILED, out, print_json, showing_progress
from flexhost.cli.model import print_tables

if TYPE_CHECKING:
    from flexhost.models.published import Comparison


def validate(
    flexures: Annotated[
        bool, typer.Option("--flexures", help="Leave out the 3R, which takes longer.")
    ] = False,
    as_json: common.Json = False,
) -> None:
    """Compute the papers' tables afresh, and set them beside the published figures.

    Fails only if a figure that should reproduce does not. The others are shown with their reasons.
    """
    with showing_progress("Computing the papers' figures (the first use compiles the models)"):
        from flexhost.models.flexure.validation import comparisons

        rows = comparisons()
        if not flexures:
            from flexhost.models.cable import validation

            rows += validation.comparisons()
    unexplained = [row for row in rows if not (row.reproduces or row.reason)]
    if as_json:
        listed = [asdict(row) | {"error": row.error, "reproduces": row.reproduces} for row in rows]
        print_json({"ok": not unexplained, "comparisons": listed})
    else:
        for source, group in groupby(rows, lambda row: row.source):
            _print_source(source, list(group))
        missed = sum(not row.reproduces for row in rows)
        out.print(
            f"{len(rows) - missed} of {len(rows)} figures reproduce. {missed - len(unexplained)} do not, for "
            f"the reasons given, and {len(unexplained)} fail without one.",
            style=f"bold {'red' if unexplained else 'green'}",
        )
    if unexplained:
        raise typer.Exit(FAILED)


def _print_source(source: str, rows: list["Comparison"]) -> None:
    from flexhost.analysis.flexure_tables import text_table

    reasons = list(dict.fromkeys(row.reason for row in rows if row.reason and not row.reproduces))

    def verdict(row: "Comparison") -> str:
        return "yes" if row.reproduces else f"no [{reasons.index(row.reason) + 1}]" if row.reason else "FAILS"

    cells = (
        [
            f"{row.quantity}, {row.unit}" if row.unit else row.quantity,
            *(
                "-" if value is None else f"{value:.5g}"
                for value in (row.published, row.ours, row.finite_element)
            ),
            f"{row.error:+z.2%}",
            verdict(row),
        ]
        for row in rows
    )
    caption = "\n".join(f"[{number}] {reason}" for number, reason in enumerate(reasons, 1))
    headers = ["", "Published", "Ours", "Paper's FE", "Error", "Reproduces"]
    print_tables([text_table(source, headers, cells, caption and caption + "\n")])
