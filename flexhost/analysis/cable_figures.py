"""Plots of a 3R study: the counterparts of figures 7 and 9 in Pan et al. 2023."""

from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.colors import sample_colorscale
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
    titles = ["Usable", "Within the cables' range (shaded: a cable is slack)"]
    figure = make_subplots(cols=2, shared_yaxes=True, subplot_titles=titles)
    closed = np.append(np.arange(len(directions)), 0)

    def outline(tilts: Array) -> Array:
        return np.asarray((tilts * np.array([np.cos(directions), np.sin(directions)]))[:, closed])

    colours = sample_colorscale("Viridis", np.linspace(0, 0.9, len(space["yaws"])))
    for row, (yaw, colour) in enumerate(zip(space["yaws"], colours, strict=True)):
        reach = space["in_range"][row]
        if not reach.any():
            continue
        style = {"name": f"Yaw {yaw:z.0f}°", "legendgroup": str(row), "mode": "lines", "line_color": colour}
        roll, pitch = outline(space["usable"][row])
        figure.add_scatter(x=roll, y=pitch, row=1, col=1, **style)
        roll, pitch = outline(reach)
        figure.add_scatter(x=roll, y=pitch, row=1, col=2, showlegend=False, **style)
        roll, pitch = np.hstack([outline(reach), outline(np.minimum(reach, space["taut"][row]))[:, ::-1]])
        shade = {"fill": "toself", "fillcolor": colour, "opacity": 0.35, "line_width": 0}
        figure.add_scatter(x=roll, y=pitch, row=1, col=2, showlegend=False, **style, **shade)
    edge = space["in_range"].max() + 5
    figure.update_xaxes(title="Roll (°)", range=[-edge, edge], scaleanchor="y", constrain="domain")
    figure.update_yaxes(range=[-edge, edge], constrain="domain")
    return figure.update_layout(title="Workspace at each yaw", yaxis_title="Pitch (°)", height=560)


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
