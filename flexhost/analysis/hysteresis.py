"""A fit to a recorded table, in words, a table and plots."""

from pathlib import Path
from typing import Any

import numpy as np

from flexhost.calibration.hysteresis.table import Study
from flexhost.report.page import COLOURS, Part, Table, figure_text, write_page

_MOST_POINTS = 6000
_SCORES = {
    "fitted_rms_fraction": "fitted",
    "heldout_rms_fraction": "held out",
    "line_rms_fraction": "a line, held out",
}


def score_table(result: dict[str, Any]) -> Table:
    scores = dict(_SCORES)
    if result["heldout_rms_fraction_without_spikes"] < result["heldout_rms_fraction"]:
        scores["heldout_rms_fraction_without_spikes"] = "held out, without spikes"
    rows = [
        (label, *(f"{100 * own[name]:.2f} %" if np.isfinite(own[name]) else "none" for name in scores))
        for label, own in result["outputs"].items()
    ]
    return Table(("RMS error of range", *scores.values()), rows)


def sentences(study: Study) -> list[str]:
    structure, cycles = study.fit.structure, study.fit.resonances
    parts = {
        "a cubic" if structure.cubic else "a line": True,
        "play operators with an asymmetric term": structure.hysteresis,
        f"accommodation {structure.accommodation:g}": structure.accommodation,
        "creep": structure.creep,
        f"an impulse response of {structure.taps + 1} rows": structure.taps,
    }
    model = ", ".join(part for part, used in parts.items() if used)
    lines = [f"Fitted to the first {study.fitted} of {len(study.inputs)} rows: {model}."]
    if len(cycles):
        listed = ", ".join(f"{value:.4g}" for value in cycles * (study.rate or 1.0))
        lines.append(f"Resonances, the strongest first: {listed} {'Hz' if study.rate else 'cycles a row'}.")
    return lines + study.notes


def write_study_page(path: Path, study: Study, result: dict[str, Any]) -> None:
    import plotly.graph_objects as go

    def figure(title: str, x: str, y: str, lines: list[go.Scatter]) -> go.Figure:
        titles = {"title_text": title, "xaxis_title": figure_text(x), "yaxis_title": figure_text(y)}
        return go.Figure(lines).update_layout(**titles, height=380, margin={"t": 50, "b": 60})

    def line(x: Any, y: Any, name: str, colour: int) -> go.Scatter:
        return go.Scatter(x=x, y=y, name=name, mode="lines", line={"width": 1, "color": COLOURS[colour]})

    fit, rows = study.fit, np.arange(len(study.inputs))
    parts: list[Part] = [*sentences(study), score_table(result)]
    if len(fit.gain):
        curve = line(fit.frequency * (study.rate or 1.0), 20 * np.log10(fit.gain), "gain", 0)
        parts.append(figure("Largest gain", "Hz" if study.rate else "Cycles a row", "dB", [curve]))
    some, last = rows[:: len(rows) // _MOST_POINTS + 1], rows[study.fitted % len(rows) :][-_MOST_POINTS:]
    for label, measured, predicted in zip(study.output_labels, study.outputs.T, fit.predicted.T, strict=True):
        if len(study.input_labels) == 1:
            drive = study.inputs[last, 0]
            loops = [line(drive, measured[last], "measured", 0), line(drive, predicted[last], "predicted", 1)]
            parts.append(figure("The last loops", study.input_labels[0], label, loops))
        halves = {"fitted": some[some < study.fitted], "held out": some[some >= study.fitted]}
        misses = [
            line(at + 1, (measured - predicted)[at], name, n) for n, (name, at) in enumerate(halves.items())
        ]
        parts.append(figure("Measured minus predicted", "Row", label, misses))
    write_page(path, "Hysteresis fit", parts, subtitle=study.source)
