"""Plots of a 3R study: the counterparts of figures 7 and 9 in Pan et al. 2023."""

import math
from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from flexhost.models.base import Array

_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#777777"


def figures(study: dict[str, Any]) -> list[go.Figure]:
    """`study` is the result of `flexhost.analysis.cable.describe`."""
    space = {name: np.degrees(study["workspace"][name]) for name in ("yaws", "in_range", "taut", "usable")}
    directions = np.array(study["workspace"]["directions"])
    drawn = [_limits(space, study["singular_yaw"]), _slices(space, directions), _mobility(study["mobility"])]
    return [figure.update_layout(template="plotly_white") for figure in drawn]


def _limits(space: dict[str, Array], singular: dict[str, float]) -> go.Figure:
    figure = go.Figure()
    for limit, name, colour in (
        ("in_range", "A cable runs out", _GREY),
        ("taut", "A cable goes slack", _ORANGE),
        ("usable", "Usable", _BLUE),
    ):
        fill = "tozeroy" if limit == "usable" else None
        figure.add_scatter(
            x=space["yaws"], y=space[limit].min(axis=1), name=name, line_color=colour, fill=fill
        )
    for name, side in (("preload_lost", "top right"), ("cables_vertical", "top left")):
        label = f"Singular: {name.replace('_', ' ')}"
        figure.add_vline(
            np.degrees(singular[name]), line_dash="dot", annotation_text=label, annotation_position=side
        )
    edges = np.degrees([singular["preload_lost"], singular["cables_vertical"]]) + np.array([-5, 5])
    return figure.update_layout(
        title="Tilt that is possible in every direction",
        xaxis={"title": "Yaw (°)", "range": edges},
        yaxis_title="Tilt (°)",
    )


def _slices(space: dict[str, Array], directions: Array) -> go.Figure:
    """A panel for each yaw. Each region is drawn over the larger one that holds it."""
    reach = space["in_range"]
    regions = {
        "A cable is slack": (reach, _ORANGE, "#f6d9c4"),
        "Taut, but outside the tension limits": (np.minimum(reach, space["taut"]), _GREY, "#e0e0e0"),
        "Usable": (space["usable"], _BLUE, "#a6cee4"),
    }
    yaws = np.flatnonzero(reach.any(axis=1))
    rows = max(math.ceil(len(yaws) / 3), 1)
    titles = [f"Yaw {yaw:z.0f}°" for yaw in space["yaws"][yaws]]
    figure = make_subplots(rows, 3, subplot_titles=titles, vertical_spacing=0.3 / rows)
    closed, edge = np.append(np.arange(len(directions)), 0), reach.max() + 5
    for panel, yaw in enumerate(yaws):
        cell = {"row": panel // 3 + 1, "col": panel % 3 + 1}
        for name, (tilts, colour, fill) in regions.items():
            roll, pitch = (tilts[yaw] * np.array([np.cos(directions), np.sin(directions)]))[:, closed]
            style = {"mode": "lines", "line": {"color": colour, "width": 1}, "fillcolor": fill}
            legend = {"name": name, "legendgroup": name, "showlegend": panel == 0}
            figure.add_scatter(x=roll, y=pitch, fill="toself", **style, **legend, **cell)
        figure.update_xaxes(title="Roll (°)", scaleanchor=f"y{panel + 1 if panel else ''}", **cell)
    figure.update_xaxes(range=[-edge, edge], constrain="domain")
    figure.update_yaxes(range=[-edge, edge], constrain="domain").update_yaxes(title="Pitch (°)", col=1)
    return figure.update_layout(
        title="Workspace at each yaw, out to where a cable runs out",
        height=170 + 330 * rows,
        legend={"orientation": "h", "y": -0.25 / rows},
    )


def _mobility(study: dict[str, Any]) -> go.Figure:
    figure = make_subplots(cols=2)
    yaws = np.degrees(np.reshape(study["angles"], (-1, 3))[:, 2])
    measures = {
        "Rotation radius (mm)": np.array(study["radii"]),
        "Centre's offset from home (mm)": np.linalg.norm(np.reshape(study["centres"], (-1, 3)), axis=1),
    }
    for column, (name, metres) in enumerate(measures.items(), start=1):
        figure.add_scatter(
            x=yaws, y=metres * 1e3, mode="markers", marker_color=_BLUE, name=name, row=1, col=column
        )
        figure.update_yaxes(title=name, col=column)
    figure.update_xaxes(title="Yaw (°)")
    return figure.update_layout(title="Mobility: taut poses at random cable lengths", showlegend=False)
