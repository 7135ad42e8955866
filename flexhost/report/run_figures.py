"""The plots of one run. Each is None if the log holds nothing for it."""

import numpy as np
import plotly.graph_objects as go

from flexhost.controller.log.format import Bounds
from flexhost.controller.loop.records import Mode
from flexhost.models.base import Array
from flexhost.report.page import COLOURS, INK
from flexhost.report.plots import Line, Marks, Panel, against_frequency, against_time, limit_lines, path
from flexhost.report.run import Run
from flexhost.report.series import shown_unit, stretches

_COLOURS = {"measured": COLOURS[0], "true": COLOURS[1]}
_NAMES = {"measured": "Measured", "true": "True (simulated)"}


def poses(run: Run) -> go.Figure | None:
    time, rows, panels = run.tracking.time, _aimed(run), []
    for i, axis in enumerate(run.tracking.axes):
        factor, unit = shown_unit(axis)
        lines = [_line(kind, time[rows], pose[rows, i] * factor) for kind, pose in run.poses.items()]
        target = Line("Target", time[rows], run.tracking.target[rows, i] * factor, INK, "dot")
        panels.append(Panel(f"{axis} ({unit})", [*lines, target]))
    return against_time(panels, _marks(run))


def errors(run: Run) -> go.Figure | None:
    time, rows, panels = run.tracking.time, _aimed(run), []
    for i, axis in enumerate(run.tracking.axes):
        factor, unit = shown_unit(axis)
        lines = [_line(kind, time[rows], error[rows, i] * factor) for kind, error in run.errors.items()]
        panels.append(Panel(f"{axis} ({unit})", lines))
    return against_time(panels, _marks(run))


def travelled(run: Run) -> go.Figure | None:
    rows = run.tracking.on_track
    others = [(_NAMES[kind], pose[rows], _COLOURS[kind]) for kind, pose in run.poses.items()]
    return path(run.tracking.axes, run.tracking.target[rows], others)


def spectra(run: Run) -> go.Figure | None:
    def panel(axis: str) -> Panel:
        lines = [_line(kind, *run.error_spectrum(kind, axis)) for kind in run.errors]
        return Panel(f"{axis} ({shown_unit(axis)[1]}/√Hz)", lines)

    return against_frequency([panel(axis) for axis in run.tracking.axes])


def commands(run: Run) -> go.Figure | None:
    """A winch's angle has an arbitrary zero, so once homed its travel and limits count from home."""
    ticks, time, bounds = run.log.ticks, run.tracking.time, _bounds(run)
    homes = np.flatnonzero(ticks["mode"] == Mode.ZERO)
    span, reach = np.array([bounds.span, bounds.reach], dtype=float)
    panels = []
    for i, (command, position) in enumerate(zip(ticks["command"].T, ticks["position"].T, strict=True)):
        zero, limited, (low, high) = 0.0, time, span
        if len(homes) and np.isfinite(reach).any():
            zero, limited = command[homes[-1]], time[homes[-1] :]
            low, high = np.fmax(low - zero, reach[0]), np.fmin(high - zero, reach[1])
        lines = [
            Line("Reported", time, (position - zero) * bounds.factor, COLOURS[0]),
            Line("Command", time, (command - zero) * bounds.factor, INK, "dot"),
            *limit_lines(limited, low * bounds.factor, high * bounds.factor),
        ]
        panels.append(Panel(f"{bounds.noun} {i + 1} ({bounds.unit})", lines))
    return against_time(panels, _marks(run))


def speeds(run: Run) -> go.Figure | None:
    time, bounds = run.tracking.time, _bounds(run)
    with np.errstate(divide="ignore", invalid="ignore"):  # a fault's record may repeat a time
        rates = np.diff(run.log.ticks["command"], axis=0) / np.diff(time)[:, None] * bounds.factor
    limits = limit_lines(time[1:], -bounds.speed * bounds.factor, bounds.speed * bounds.factor)
    panels = [
        Panel(f"{bounds.noun} {i} ({bounds.unit}/s)", [Line("Command", time[1:], rate, COLOURS[0]), *limits])
        for i, rate in enumerate(rates.T, 1)
    ]
    return against_time(panels, _marks(run))


def sensor(run: Run) -> go.Figure | None:
    panels = []
    for axis, values in zip(run.log.header.sensor_axes, run.log.ticks["sensor"].T, strict=True):
        factor, unit = shown_unit(axis)
        values = np.unwrap(values) if unit == "°" else values  # an IMU's yaw can sit on ±180°
        panels.append(
            Panel(f"{axis} ({unit})", [Line("Raw", run.tracking.time, values * factor, COLOURS[0])])
        )
    return against_time(panels, _marks(run))


def timing(run: Run) -> go.Figure | None:
    ticks, time = run.log.ticks, run.tracking.time
    panels = [Panel("CPU (µs)", [Line("CPU a tick", time, ticks["cpu"] * 1e6, COLOURS[0])], logarithmic=True)]
    if run.log.header.site != "virtual":
        panels.append(Panel("Late (µs)", [Line("Woke late", time, ticks["wake_late"] * 1e6, COLOURS[1])]))
    counts = {
        "Missed ticks": np.cumsum(ticks["missed"]),
        "Ticks at a limit": np.cumsum(ticks["limited"]),
        "Bad actuator packets": ticks["position_losses"] - ticks["position_losses"][:1],
        "Bad sensor packets": ticks["sensor_losses"] - ticks["sensor_losses"][:1],
    }
    coloured = zip(counts.items(), COLOURS[2:], strict=False)
    lines = [
        Line(name, time, count.astype(float), colour) for (name, count), colour in coloured if count.any()
    ]
    return against_time([*panels, Panel("Count so far", lines)], _marks(run))


def _line(kind: str, x: Array, y: Array) -> Line:
    return Line(_NAMES[kind], x, y, _COLOURS[kind])


def _aimed(run: Run) -> slice:
    """From the first tick that had a target to the last."""
    rows = np.flatnonzero(run.log.ticks["mode"] >= Mode.FEEDFORWARD)
    return slice(rows[0], rows[-1] + 1) if len(rows) else slice(0)


def _marks(run: Run) -> Marks:
    time, on_track = run.tracking.time, run.tracking.on_track
    outside = stretches(~on_track) if _aimed(run).stop else []
    instants = [(event.t_s, event.details["code"]) for event in run.log.events if event.kind == "fault"]
    return Marks(instants, [(time[rows.start], time[rows.stop - 1]) for rows in outside])


def _bounds(run: Run) -> Bounds:
    header, none = run.log.header, (None, None)
    return header.limits or Bounds("actuator", 1.0, header.actuator_unit, none, none, np.inf)
