"""Plots of a flexure: its drawing, its matrices, its workspace and its sweeps."""

import math
from html import escape
from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from flexhost.analysis.flexure_drawing import BLUE, ORANGE, drawing
from flexhost.analysis.flexure_sweep import series
from flexhost.analysis.flexure_tables import shown_unit, without_noise
from flexhost.models.flexure.network import AXES, LOADS
from flexhost.models.flexure.stage import Stage


def figures(stage: Stage, study: dict[str, Any]) -> list[go.Figure]:
    """`study` is the result of `flexhost.analysis.flexure.describe` for the same design."""
    drawn = [drawing(stage), _matrices(study), _workspace(study), _modes(study)]
    return [figure.update_layout(template="plotly_white") for figure in drawn if figure.data]


def _matrices(study: dict[str, Any]) -> go.Figure:
    """Colour is each entry against the largest, with rotations counted at the mechanism's rim."""
    scale, names = np.repeat([1.0, study["radius_m"]], 3), [escape(name) for name in study["actuators"]]
    panels = {
        "Compliance (SI)": (study["compliance"], LOADS, scale),
        f"Pose per {study['drive']} (SI)": (study["mapping"], names, 1.0),
    }
    figure = make_subplots(cols=2, subplot_titles=list(panels), column_widths=[0.58, 0.42])
    for column, (matrix, labels, column_scale) in enumerate(panels.values(), 1):
        values = without_noise(matrix, scale, column_scale)
        sizes = values * scale[:, None] * column_scale
        shade = np.cbrt(sizes / abs(sizes).max())
        text = [[f"{value:.3g}" if value else "" for value in row] for row in values]
        style = {"colorscale": [ORANGE, "white", BLUE], "zmin": -1.5, "zmax": 1.5, "showscale": False}
        figure.add_heatmap(
            z=shade,
            x=labels,
            y=AXES,
            text=text,
            texttemplate="%{text}",
            hoverinfo="x+y+text",
            row=1,
            col=column,
            **style,
        )
    return figure.update_yaxes(autorange="reversed").update_layout(title="Compliance and mapping")


def _workspace(study: dict[str, Any]) -> go.Figure:
    sections = study["workspace"]["sections"]
    figure, cells = _grid(len(sections))
    for (pair, outline), cell in zip(sections.items(), cells, strict=False):
        axes = pair.split()
        units, factors = zip(*map(shown_unit, axes), strict=True)
        x, y = np.multiply(outline, factors).T
        figure.add_scatter(x=x, y=y, fill="toself", mode="lines", line_color=BLUE, name=pair, **cell)
        figure.update_xaxes(title=f"{axes[0]} ({units[0]})", **cell)
        figure.update_yaxes(title=f"{axes[1]} ({units[1]})", **cell)
    return figure.update_layout(title="Workspace within stroke and stress, other axes at zero")


def _modes(study: dict[str, Any]) -> go.Figure:
    figure = go.Figure()
    for (name, modes), colour in zip(study["modes"].items(), (BLUE, ORANGE), strict=True):
        if modes:
            hertz, text = (
                [mode["frequency_hz"] for mode in modes],
                [mode["mostly"] or "links" for mode in modes],
            )
            figure.add_bar(
                x0=1,
                y=hertz,
                text=text,
                name=f"Actuators {name}",
                marker_color=colour,
                showlegend=True,
                textposition="outside",
                cliponaxis=False,
            )
    return figure.update_layout(title="Natural frequencies", xaxis_title="Mode", yaxis_title="Hz", height=380)


def sweep_figure(swept: dict[str, Any], family: str) -> go.Figure:
    """One panel a quantity: a curve over one key, or contours over two."""
    quantities = series(swept, family)
    keys, values = (
        [escape(key.removeprefix("mechanism.")) for key in swept["ranges"]],
        list(swept["ranges"].values()),
    )
    figure, cells = _grid(len(quantities), [escape(label) for label in quantities])
    for results, cell in zip(quantities.values(), cells, strict=False):
        if len(keys) == 1:
            figure.add_scatter(x=values[0], y=results, mode="lines+markers", line_color=BLUE, name="", **cell)
            figure.update_yaxes(exponentformat="e", **cell)
        else:
            grid = np.reshape(results, (len(values[0]), -1)).T
            style = {"colorscale": "Blues", "showscale": False, "name": "", "line_color": "black"}
            contours = {"showlabels": True, "labelformat": ".3~g", "labelfont": {"color": "black"}}
            figure.add_contour(
                x=values[0], y=values[1], z=grid, contours=contours, opacity=0.7, **style, **cell
            )
            figure.update_yaxes(title=keys[1], **cell)
    return figure.update_xaxes(title=keys[0]).update_layout(title=f"Sweep: {family}", template="plotly_white")


def _grid(count: int, titles: list[str] | None = None) -> tuple[go.Figure, list[dict[str, int]]]:
    columns, rows = min(max(count, 2), 3), max(math.ceil(count / 3), 1)
    figure = make_subplots(
        rows, columns, subplot_titles=titles, horizontal_spacing=0.1, vertical_spacing=0.36 / rows
    )
    figure.update_layout(height=110 + 330 * rows, showlegend=False)
    return figure, [{"row": i // columns + 1, "col": i % columns + 1} for i in range(count)]
