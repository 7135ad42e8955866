"""The two kinds of plot that reports are made of: panels over one shared axis, and a path."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import plotly.graph_objects as go

from flexhost.models.base import Array
from flexhost.report.page import FREQUENCY_AXIS, INK, RED, figure_text
from flexhost.report.series import extremes, shown_unit

_PANEL = 135  # px
_GAP = 20  # px
_MOST_SHADES = 100
_MOST_DECADES = 7
_PATH_POINTS = 8000
_STILL = 1e-3  # of the largest motion: an axis that moves less is not part of the path
_DECIMAL = {"exponentformat": "none"}
_FRAME = {
    "margin": {"l": 70, "r": 8, "t": 30, "b": 44},
    "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
    "showlegend": True,
}


@dataclass(frozen=True)
class Line:
    name: str
    x: Array
    y: Array
    colour: str
    dash: str = "solid"


@dataclass(frozen=True)
class Panel:
    label: str
    lines: Sequence[Line]
    logarithmic: bool = False


@dataclass(frozen=True)
class Marks:
    """Drawn across every panel: labelled instants in red, and grey stretches."""

    instants: Sequence[tuple[float, str]] = ()
    shaded: Sequence[tuple[float, float]] = ()


def limit_lines(time: Array, *levels: float) -> list[Line]:
    """A dashed line for each finite level, for as long as `time` lasts."""
    finite = [level for level in levels if np.isfinite(level) and len(time)]
    return [Line("Limit", time[[0, -1]], np.full(2, level), RED, "dash") for level in finite]


def against_time(panels: Sequence[Panel], marks: Marks, title: str = "Time (s)") -> go.Figure | None:
    """None if there is nothing to draw."""
    figure = _stack(panels, title)
    if figure is None:
        return None
    start, end = min(trace.x[0] for trace in figure.data), max(trace.x[-1] for trace in figure.data)
    across = {"xref": "x", "yref": "paper", "y0": 0, "y1": 1}
    shade = {"type": "rect", "fillcolor": INK, "opacity": 0.06, "line_width": 0, "layer": "below"}
    stretches = [(max(a, start), min(b, end)) for a, b in marks.shaded if b > start and a < end]
    shapes = [{"x0": a, "x1": b, **across, **shade} for a, b in stretches[:_MOST_SHADES]]
    labels: list[dict[str, Any]] = []
    for when, text in marks.instants:
        shapes.append(
            {"type": "line", "x0": when, "x1": when, "line": {"color": RED, "width": 1.5}, **across}
        )
        place = {"x": when, "xanchor": "right" if when > (start + end) / 2 else "left", "yanchor": "top"}
        look = {"showarrow": False, "bgcolor": RED, "font_color": "white", "yshift": -20 * len(labels)}
        labels.append({"text": figure_text(text), "yref": "paper", "y": 1, **place, **look})
    return figure.update_layout(shapes=shapes, annotations=labels, meta="time")


def against_frequency(panels: Sequence[Panel]) -> go.Figure | None:
    figure = _stack([replace(panel, logarithmic=True) for panel in panels], "Frequency (Hz)", thin=False)
    return None if figure is None else figure.update_xaxes(**FREQUENCY_AXIS)


def path(axes: Sequence[str], target: Array, others: Sequence[tuple[str, Array, str]]) -> go.Figure | None:
    """Over the two or three axes on which `target` moves most. `others` are a name, poses and a colour."""
    if len(axes) < 2 or len(target) < 2:
        return None
    factors, units = (np.array(each) for each in zip(*map(shown_unit, axes), strict=True))
    spans = np.nan_to_num(np.ptp(target, axis=0))
    moving = sum(
        span > _STILL * spans[units == unit].max() + 1e-12 for span, unit in zip(spans, units, strict=True)
    )
    chosen = np.sort(np.argsort(-spans, kind="stable")[: np.clip(moving, 2, 3)])
    titles = [{"title": f"{axes[i]} ({units[i]})", **_DECIMAL} for i in chosen]
    figure = go.Figure(layout={**_FRAME, "height": 3 * _PANEL + 74})
    add = figure.add_scatter3d if len(chosen) == 3 else figure.add_scatter
    for name, poses, colour in (("Target", target, INK), *others):
        points = poses[:, chosen] * factors[chosen]
        if not np.isfinite(points).all(axis=1).any():
            continue
        style = {"mode": "lines", "line": {"color": colour, "width": 3 if len(chosen) == 3 else 1.3}}
        if len(points) > _PATH_POINTS:
            # Lines between distant samples would cut corners that the platform never cut.
            style = {"mode": "markers", "marker": {"color": colour, "size": 2}}
            scattered = np.random.default_rng(0).integers(len(points), size=_PATH_POINTS // 4)
            points = points[np.concatenate([scattered, *(extremes(column, 100) for column in points.T)])]
        add(name=figure_text(name), **dict(zip("xyz", points.T.astype(np.float32), strict=False)), **style)
    frame = dict(zip(("xaxis", "yaxis", "zaxis"), titles, strict=False))
    if len(chosen) == 3:
        view = {
            "aspectmode": "cube",
            "camera": {"eye": {"x": 1.5, "y": 1.5, "z": 0.9}, "center": {"z": -0.15}},
        }
        return figure.update_layout(scene=frame | view, margin={"l": 0, "r": 0, "b": 0})
    same_unit = units[chosen[0]] == units[chosen[1]]
    return figure.update_layout(frame, yaxis_scaleanchor="x" if same_unit else None)


def _stack(panels: Sequence[Panel], title: str, thin: bool = True) -> go.Figure | None:
    panels = [panel for panel in panels if any(np.isfinite(line.y).sum() > 1 for line in panel.lines)]
    if not panels:
        return None
    height = _PANEL * max(len(panels), 1.6)
    traces, layout, named = [], dict[str, Any](), set[str]()
    for row, panel in enumerate(panels):
        number = str(row + 1) if row else ""
        bottom, top = 1 - (row + 1) / len(panels), 1 - row / len(panels) - (_GAP / height if row else 0)
        layout[f"yaxis{number}"] = {"domain": [bottom, top], "title": figure_text(panel.label), **_DECIMAL}
        if panel.logarithmic:
            layout[f"yaxis{number}"] |= _decades(np.concatenate([line.y for line in panel.lines]))
        layout["xaxis"] = {"title": title, "anchor": f"y{number}"}
        for line in panel.lines:
            if not np.isfinite(line.y).any():
                continue
            kept = extremes(line.y) if thin else slice(None)
            dash = line.dash if len(line.y) <= _PATH_POINTS else "solid"  # dense dashes are slow to draw
            # plotly's own simplification could drop the peaks that were kept.
            style = {"color": line.colour, "dash": dash, "width": 1.3, "simplify": False}
            name = figure_text(line.name)
            legend = {"name": name, "legendgroup": name, "showlegend": name not in named}
            points = {"x": line.x[kept], "y": line.y[kept].astype(np.float32), "yaxis": f"y{number}"}
            traces.append(go.Scatter(**points, **legend, mode="lines", line=style, yhoverformat=".5~g"))
            named.add(name)
    return go.Figure(traces, {**_FRAME, **layout, "height": round(height) + 74, "hovermode": "x"})


def _decades(values: Array) -> dict[str, Any]:
    """A logarithmic axis over whole decades, with few enough labels for a low panel."""
    positive = values[np.isfinite(values) & (values > 0)]
    if not len(positive):
        return {}
    high = int(np.log10(positive.max()) // 1) + 1
    low = max(int(np.log10(positive.min()) // 1), high - _MOST_DECADES)
    return {"type": "log", "range": [low, high], "dtick": 1 + (high - low > 4), "exponentformat": "power"}
