"""A calibration's outcome as tables and as one page."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from flexhost.calibration.guided import Outcome
from flexhost.calibration.held_out import Comparison
from flexhost.calibration.procedure import Chart, Fit, Parameter
from flexhost.controller.preflight import show
from flexhost.controller.units import axis_dimension
from flexhost.report.page import (
    COLOURS,
    FREQUENCY_AXIS,
    Part,
    Section,
    Table,
    Verdict,
    figure_text,
    write_page,
)

if TYPE_CHECKING:
    import plotly.graph_objects as go

_SHOWN = {
    "mm": 1e3,
    "µm": 1e6,
    "ms": 1e3,
    "%": 100.0,
    "g": 1e3,
    "°": 180 / math.pi,
    "°/min": 10_800 / math.pi,
}
_MOST_POINTS = 4000


def parameter_table(fit: Fit) -> Table:
    rows = [(item.name, *_rounded(item), item.unit) for item in fit.parameters if item.determined]
    return Table(("Parameter", "value", "± 1 sd", "unit"), rows)


def remarks(fit: Fit) -> list[str]:
    unknown = ", ".join(item.name for item in fit.parameters if not item.determined)
    return fit.notes + [f"Not determined by the data, and left nominal: {unknown}."] * bool(unknown)


def comparison_table(comparison: Comparison) -> Table:
    rows = [
        (mode, axis, show(axis, before, 3), show(axis, after, 3))
        for mode in comparison.before
        for axis, before, after in zip(
            comparison.axes, comparison.before[mode].rms, comparison.after[mode].rms, strict=True
        )
        if math.isfinite(before + after)
    ]
    return Table(("Control", "axis", "before", "after"), rows, "Measured RMS error", names=2)


def verdict(comparison: Comparison) -> Verdict:
    ratios = {mode: max(comparison.ratio(mode), 1e-9) for mode in comparison.before}
    changes = "; ".join(
        f"{mode} {max(ratio, 1 / ratio):.3g} times {'lower' if ratio < 1 else 'higher'}"
        for mode, ratio in ratios.items()
    )
    line = f"Measured error on {comparison.trajectory}, which no fit has seen: {changes}."
    line += " Each axis counts by the actuator travel that it takes."
    if comparison.improved:
        return Verdict("good", "The calibration improves this rig.", [line])
    return Verdict("warning", "The calibration does not improve this rig, so it was not saved.", [line])


def write_calibration_page(path: Path, outcome: Outcome, simulated: bool) -> None:
    parts: list[Part] = []
    if comparison := outcome.comparison:
        shown = [comparison_table(comparison), _before_and_after(comparison)]
        parts += [verdict(comparison), Section("Before and after", shown)]
    for name, fit in outcome.fits.items():
        table = parameter_table(fit)
        found = [*remarks(fit), *map(_figure, fit.charts)]
        parts.append(Section(name.capitalize(), [*found, table if table.rows else None]))
    write_page(path, f"Calibration of {outcome.rig.name}", parts, badge="Simulated" if simulated else "")


def _rounded(item: Parameter) -> tuple[str, str]:
    """Both to the second digit of the deviation."""
    value, deviation = (number * _SHOWN.get(item.unit, 1.0) for number in (item.value, item.deviation))
    if not 0 < deviation < math.inf:
        return f"{value:.4g}", ""
    decimals = min(max(1 - math.floor(math.log10(deviation)), 0), 9)
    return f"{value:.{decimals}f}", f"{deviation:.{decimals}f}"


def _before_and_after(comparison: Comparison) -> "go.Figure":
    from plotly.subplots import make_subplots

    modes = list(comparison.before)
    axes = np.flatnonzero(np.isfinite(comparison.after[modes[0]].rms))
    figure = make_subplots(len(axes), len(modes), shared_xaxes=True, shared_yaxes=True, column_titles=modes)
    runs = (("before", comparison.before, COLOURS[1]), ("after", comparison.after, COLOURS[0]))
    for row, index in enumerate(axes, 1):
        axis = comparison.axes[index]
        unit = "µm" if axis_dimension(axis) == "length" else "°"
        figure.update_yaxes(title_text=f"{axis} error ({unit})", row=row, col=1)
        for column, mode in enumerate(modes, 1):
            for name, traces, colour in runs:
                trace = traces[mode]
                some = slice(None, None, len(trace.time) // _MOST_POINTS + 1)
                figure.add_scatter(
                    x=trace.time[some],
                    y=trace.error[some, index] * _SHOWN[unit],
                    name=name,
                    legendgroup=name,
                    showlegend=row == column == 1,
                    line={"color": colour, "width": 1},
                    row=row,
                    col=column,
                )
    figure.update_xaxes(title_text="Time (s)", row=len(axes))
    return figure.update_layout(height=120 + 150 * len(axes), margin={"t": 40, "b": 40})


def _figure(chart: Chart) -> "go.Figure":
    import plotly.graph_objects as go

    mode = "markers" if chart.dots else "lines"
    figure = go.Figure(
        [
            go.Scatter(x=x, y=y, name=figure_text(name), mode=mode, line={"width": 1.2})
            for name, (x, y) in chart.lines.items()
        ]
    )
    figure.update_xaxes(title_text=figure_text(chart.x_label), **(FREQUENCY_AXIS if chart.log_x else {}))
    figure.update_yaxes(title_text=figure_text(chart.y_label))
    return figure.update_layout(title_text=figure_text(chart.title), height=340, margin={"t": 50, "b": 40})
