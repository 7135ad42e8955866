"""`model`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer
from rich.console import Console

from flexhost.cli import common
from flexhost.cli.common import err, out, print_json, read_rig, showing_progress
from flexhost.controller.errors import InputError

if TYPE_CHECKING:
    from rich.table import Table

    from flexhost.controller.machine import Progress
    from flexhost.controller.rig.tables import Rig
    from flexhost.models.cable.design import CableDesign
    from flexhost.models.flexure.design import FlexureDesign

Sweeps = Annotated[
    list[str] | None,
    typer.Option(
        "--sweep",
        metavar="TABLE.KEY=START:STOP:COUNT",
        help="Vary a key; or list its values, A,B,C. Up to two.",
    ),
]
StudyName = Annotated[
    str | None, typer.Option("--study", help="A sweep from the mechanism's paper, by name.")
]
Families = Annotated[
    list[str] | None,
    typer.Option(
        "--show",
        help="What a sweep shows: compliance, mapping, stiffness, parasitic, workspace, frequency, travel, "
        "stress or fidr. Repeatable.",
    ),
]


class _Outcome(NamedTuple):
    data: dict[str, Any]
    tables: list["Table"]
    figures: Callable[[], list[Any]]


def model(
    rig: common.RigArgument,
    sweeps: Sweeps = None,
    study: StudyName = None,
    families: Families = None,
    html: Annotated[Path | None, typer.Option(help="Also write the drawing and plots to this page.")] = None,
    overrides: common.Overrides = None,
    calibration: common.CalibrationFile = None,
    as_json: common.Json = False,
) -> None:
    """Analyse the mechanism: compliance, mappings, workspace, frequencies and sweeps."""
    from flexhost.report.page import check_page_path, write_page

    check_page_path(html)
    if families and not (sweeps or study):
        raise InputError("--show chooses what a sweep shows. Add --sweep or --study.")
    with showing_progress("Analysing (the first use compiles the model)") as progress:
        from flexhost.models.cable.design import CableDesign

        loaded = read_rig(rig, overrides, calibration)
        if sweeps or study:
            outcome = _swept(loaded, sweeps or [], study, families or [])
        elif isinstance(loaded.mechanism, CableDesign):
            outcome = _cable(loaded.mechanism, progress)
        else:
            outcome = _flexure(loaded)
    if html is not None:
        write_page(html, f"Model of {loaded.name}", [*outcome.figures(), *outcome.tables])
        err.print(f"Wrote {html}")
    if as_json:
        print_json(outcome.data)
    else:
        print_tables(outcome.tables)


def print_tables(tables: list["Table"]) -> None:
    """A pipe has no width to respect, so there numbers are never folded."""
    console = out if out.is_terminal else Console(width=200, markup=False, emoji=False, highlight=False)
    for table in tables:
        console.print(table, soft_wrap=False)


def _cable(design: "CableDesign", progress: "Progress") -> _Outcome:
    from flexhost.analysis.cable import describe, tables
    from flexhost.analysis.cable_figures import figures
    from flexhost.controller.cable.cache import cached_surrogate
    from flexhost.models.base import ModelError

    try:
        surrogate = cached_surrogate(design, progress)
    except ModelError:
        surrogate = None  # The study then says why there is none.
    data = describe(design, surrogate)
    return _Outcome(data, tables(data), lambda: figures(data))


def _flexure(rig: "Rig") -> _Outcome:
    from flexhost.analysis.flexure import describe
    from flexhost.analysis.flexure_figures import figures
    from flexhost.analysis.flexure_tables import tables

    design, stroke = _on_piezos(rig)
    data = describe(design, stroke)
    return _Outcome(data, tables(data), lambda: figures(design.build(), data))


def _swept(rig: "Rig", sweeps: list[str], study: str | None, families: list[str]) -> _Outcome:
    from flexhost.analysis.flexure_figures import sweep_figure
    from flexhost.analysis.flexure_sweep import FAMILIES, parse_values, series, sweep, sweep_table
    from flexhost.controller.rig.load import build_rig, overridden, suggest
    from flexhost.models.flexure.studies import STUDIES

    kind = _on_piezos(rig)[0].kind
    if study is not None:
        known = STUDIES.get(kind, {})
        if study not in known:
            offer = f"Choose from {', '.join(known)}." if known else "Use --sweep."
            raise InputError(f"{kind} has no study called {study!r}. {offer}")
        sweeps = [*(f"mechanism.{key}={values}" for key, values in known[study].ranges.items()), *sweeps]
        families = families or [known[study].shows]
    families = families or ["compliance"]
    for family in set(families) - set(FAMILIES):
        raise InputError(f"--show {family}:{suggest(family, FAMILIES)} Choose from {', '.join(FAMILIES)}.")
    ranges = {}
    for text in sweeps:
        key, _, values = (part.strip() for part in text.partition("="))
        if not (key and values) or key in ranges:
            raise InputError(f"--sweep {text}: give each key once, as in mechanism.neck_mm=0.3:0.7:5.")
        ranges[key] = parse_values(values)
    document = rig.document()
    data = sweep(lambda setting: _on_piezos(build_rig(overridden(document, setting), rig.source)), ranges)
    tables = [sweep_table(data, family) for family in families]
    return _Outcome(
        data, tables, lambda: [sweep_figure(data, each) for each in families if series(data, each)]
    )


def _on_piezos(rig: "Rig") -> tuple["FlexureDesign", float]:
    """The design, and its actuators' stroke in metres."""
    from flexhost.drivers.piezo.settings import PiezoSettings
    from flexhost.models.flexure.design import FlexureDesign

    if not (isinstance(rig.mechanism, FlexureDesign) and isinstance(rig.actuators, PiezoSettings)):
        raise InputError(
            "Sweeps are for flexures on piezos. To vary this rig, repeat the command with --set."
        )
    return rig.mechanism, rig.actuators.stroke_um / 1e6
