"""A 3-D drawing of a flexure: hinges to scale, bodies as skeletons, actuators as arrows."""

import math
from collections import defaultdict
from html import escape

import numpy as np
import plotly.graph_objects as go
from numpy.typing import NDArray

from flexhost.models.base import Array
from flexhost.models.flexure.hinges import Notch
from flexhost.models.flexure.network import Network
from flexhost.models.flexure.parts import GROUND, PLATFORM, Joint, Z, unit
from flexhost.models.flexure.stage import Stage
from flexhost.models.flexure.stiffness import hinge_axes

BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#777777"
_GAP = np.full((1, 3), np.nan)


def drawing(stage: Stage) -> go.Figure:
    figure, gravity = go.Figure(), stage.network.load.gravity
    _add_hinges(figure, stage)
    _add_bodies(figure, stage.network)
    _add_actuators(figure, stage)
    points = np.concatenate([[trace.x, trace.y, trace.z] for trace in figure.data], axis=1)
    spans = np.nanmax(points, axis=1) - np.nanmin(points, axis=1)
    middles, spans = np.nanmin(points, axis=1) + spans / 2, 1.05 * spans.clip(spans.max() / 4)
    up = -np.sign(gravity) if np.count_nonzero(gravity) == 1 else Z
    scene = {
        f"{axis}axis": {"title": f"{axis} (mm)", "range": [middle - span / 2, middle + span / 2]}
        for axis, middle, span in zip("xyz", middles, spans, strict=True)
    }
    return figure.update_layout(
        title="Mechanism",
        scene=scene | {"aspectmode": "manual", "aspectratio": _named(1.9 * spans / np.linalg.norm(spans))},
        scene_camera={"up": _named(up), "eye": _named(np.where(up, 1.2 * up, [1.9, 1.0, 1.0]))},
        height=640,
        margin={"l": 0, "r": 0, "b": 0, "t": 50},
    )


def _add_hinges(figure: go.Figure, stage: Stage) -> None:
    parts = stage.network.parts
    points, faces, labels = [], [], list[str]()
    for joint, frame in zip(parts.joints, hinge_axes(parts)[:, :3, :3], strict=True):
        skin, triangles = _skin(joint, stage.radius)
        faces.append(triangles + len(labels))
        points.append(joint.centre + skin @ frame)
        labels += [escape(joint.name)] * len(skin)
    i, j, k = np.concatenate(faces).T
    style = {"color": ORANGE, "flatshading": True, "showlegend": True, "hoverinfo": "text"}
    figure.add_mesh3d(**_xyz(points), i=i, j=j, k=k, text=labels, name="Hinges", **style)


def _add_bodies(figure: go.Figure, network: Network) -> None:
    """A line from the middle of each body to each of its hinges and drive points."""
    ends: dict[str, list[Array]] = defaultdict(list)
    centres: dict[str, list[Array]] = defaultdict(list)
    for joint in network.parts.joints:
        for body in joint.between:
            centres[body].append(np.asarray(joint.centre))
    for actuator in network.parts.actuators:
        for points in (centres, ends):
            points[actuator.body].append(np.asarray(actuator.at))
    middles = {body: np.mean(each, axis=0) for body, each in centres.items()} | {PLATFORM: network.point}
    for joint in network.parts.joints:
        # The sign of `along` is free, so each body takes the end that is nearer to it.
        first, second = (joint.centre if body == GROUND else middles[body] for body in joint.between)
        along = unit(joint.along, joint.name)
        half = along * math.copysign(joint.hinge.length / 2, along @ np.subtract(second, first))
        for body, sign in zip(joint.between, (-1, 1), strict=True):
            ends[body].append(joint.centre + sign * half)
    fixed, links = ends.pop(GROUND, []), [body for body in ends if body != PLATFORM]
    for name, colour, bodies in (("Platform", BLUE, [PLATFORM]), ("Bodies", GREY, links)):
        if bones := [np.vstack([middles[body], end, _GAP]) for body in bodies for end in ends[body]]:
            line = {"color": colour, "width": 7}
            figure.add_scatter3d(**_xyz(bones), mode="lines", line=line, name=name, hoverinfo="name")
    if fixed:
        marker = {"symbol": "square", "color": "black", "size": 4}
        figure.add_scatter3d(**_xyz([np.array(fixed)]), mode="markers", marker=marker, name="Ground")


def _add_actuators(figure: go.Figure, stage: Stage) -> None:
    arrows, labels = [], []
    for number, actuator in enumerate(stage.network.parts.actuators, 1):
        tip, shaft = np.asarray(actuator.at), 0.3 * stage.radius * unit(actuator.direction, actuator.name)
        barb = 0.1 * np.cross(shaft, np.eye(3)[abs(shaft).argmin()])
        arrows.append(
            np.vstack([tip - shaft, tip, tip - shaft / 4 + barb, tip - shaft / 4 - barb, tip, _GAP])
        )
        style = {
            "showarrow": False,
            "bgcolor": GREEN,
            "font_color": "white",
            "hovertext": escape(actuator.name),
        }
        labels.append({**_named((tip - shaft) * 1e3), "text": str(number), **style})
    figure.add_scatter3d(**_xyz(arrows), mode="lines", line={"color": GREEN, "width": 6}, name="Actuators")
    figure.update_layout(scene_annotations=labels)


def _named(vector: Array) -> dict[str, float]:
    return dict(zip("xyz", vector, strict=True))


def _xyz(pieces: list[Array]) -> dict[str, Array]:
    return dict(zip("xyz", np.concatenate(pieces).T * 1e3, strict=True))


def _skin(joint: Joint, size: float) -> tuple[Array, NDArray[np.int64]]:
    """Points and triangles of a hinge's surface, in its own axes. A measured hinge is a small diamond."""
    hinge, width = joint.hinge, None
    if isinstance(hinge, Notch):
        distance, added, _ = hinge.profile.trace(np.linspace(0, 1, 6))
        stations, width = np.append(-distance[::-1], distance), hinge.width
        radii = (hinge.neck + np.append(added[::-1], added)) / 2
    else:
        stations, radii = size / 30 * np.array([[-1, 0, 1], [0, 1, 0]])
    stations, radii = np.pad(stations, 1, "edge"), np.pad(radii, 1)  # End caps.
    if width is None:
        angles = np.linspace(0, 2 * np.pi, 10, endpoint=False)
        y, z = np.outer(radii, np.cos(angles)), np.outer(radii, np.sin(angles))
    else:
        y, z = np.outer(radii, [1, -1, -1, 1]), np.outer(np.ones_like(radii), [1, 1, -1, -1]) * width / 2
    points = np.stack([np.broadcast_to(stations[:, None], y.shape), y, z], axis=2).reshape(-1, 3)
    here = np.arange(y.size).reshape(y.shape)
    a, b, c, d = here[:-1], np.roll(here, 1, axis=1)[:-1], np.roll(here, 1, axis=1)[1:], here[1:]
    return points, np.stack([a, b, c, a, c, d], axis=2).reshape(-1, 3)
