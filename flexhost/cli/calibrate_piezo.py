"""`calibrate hysteresis`, which fits a recorded table and needs no rig."""

from pathlib import Path
from typing import Annotated

import typer

from flexhost.cli import common
from flexhost.cli.common import err, out, print_json, showing_progress

_Names = list[str]


def hysteresis(
    source: Annotated[Path, typer.Option("--from", help="A table of measurements, in the order of time.")],
    inputs: Annotated[_Names, typer.Option("--input", metavar="COLUMN", help="A drive. Repeatable.")],
    outputs: Annotated[_Names, typer.Option("--output", metavar="COLUMN", help="A position. Repeatable.")],
    holdout: Annotated[float, typer.Option(help="The share of rows, at the end, that only scores.")] = 0.5,
    predict: Annotated[Path | None, typer.Option(help="Write every row's prediction to this CSV.")] = None,
    rate: Annotated[float | None, typer.Option(help="Rows a second, if there is no time column.")] = None,
    html: Annotated[Path | None, typer.Option(help="Also write plots to this page.")] = None,
    columns: common.Columns = None,
    as_json: common.Json = False,
) -> None:
    """Fit hysteresis, creep and resonance to a recorded table, and score the fit on its last rows."""
    from flexhost.analysis.hysteresis import score_table, sentences, write_study_page
    from flexhost.calibration.hysteresis.table import check_prediction_path, study_table, write_predictions
    from flexhost.cli.tables import print_table
    from flexhost.controller.table import read_table
    from flexhost.report.page import check_page_path

    check_prediction_path(predict)
    check_page_path(html)
    table = read_table(source, columns)
    labels = {column.label for column in table.columns}

    def listed(names: list[str]) -> list[str]:
        return [part.strip() for name in names for part in ([name] if name in labels else name.split(","))]

    with showing_progress("Fitting"):
        study = study_table(table, listed(inputs), listed(outputs), holdout, rate)
    result = study.document()
    if predict is not None:
        write_predictions(predict, study)
        err.print(f"Wrote {predict}")
    if html is not None:
        write_study_page(html, study, result)
        err.print(f"Wrote {html}")
    if as_json:
        print_json(result)
        return
    out.print("\n".join(sentences(study)), end="\n\n")
    print_table(score_table(result))
