"""The report of one run."""

import json
from pathlib import Path
from typing import Any

import tomli_w

from flexhost.controller.preflight import describe_pose, show
from flexhost.report import run_figures as draw
from flexhost.report.page import Beside, Folded, Part, Section, Table, Tiles, Verdict, write_page
from flexhost.report.run import Run

_MOST_EVENTS = 200
_SIMULATED = "These figures come from emulated devices and a simulated plant, not from hardware."


def write_report(run: Run, file: Path) -> None:
    header = run.log.header
    subtitle = f"{run.log.path.name} · {header.started.replace('T', ' ')} · flexhost {header.version}"
    parts: list[Part] = [
        verdict(run),
        _tiles(run),
        Section("Tracking", _tracking(run)),
        Section("Path and spectrum", _beside({"Path": draw.travelled(run), "Error": draw.spectra(run)})),
        Section("Commands", _beside({"Travel": draw.commands(run), "Speed": draw.speeds(run)})),
        Section("Sensor", [] if run.tracking.on_track.any() else [draw.sensor(run)]),
        Section("Timing", [Table([], list(timing_rows(run).items()), names=2), draw.timing(run)]),
        Section("Events", _events(run)),
        Section("Rig", _rig(run)),
    ]
    write_page(file, run.title, parts, subtitle, "Simulated" * run.simulated)


def verdict(run: Run) -> Verdict:
    summary, status = run.summary, run.summary["status"]
    headline = f"{status.capitalize()}{f' ({run.site})' * run.simulated}"
    ending = summary["fault"]["message"] if summary["fault"] else summary["left"]
    limited = run.log.ticks["limited"][run.tracking.on_track].sum()
    missed, dropped = summary["missed_ticks"], summary["dropped_records"]
    cautions = {
        "The log stops short of the end of the run. This page covers what it holds.": status == "incomplete",
        f"A stroke or speed limit changed the command in {limited} ticks of the trajectory.": limited,
        f"The loop missed {missed} ticks.": missed > summary["ticks"] / 100,
        f"{dropped} ticks ran but are not in the log.": dropped,
    }
    raised = [text for text, applies in cautions.items() if applies]
    lines = [ending or "", *raised, _SIMULATED * run.simulated]
    if summary["fault"]:
        return Verdict("bad", f"{headline}: {summary['fault']['code']}", lines)
    return Verdict("good" if status == "completed" and not raised else "warning", headline, lines)


def timing_rows(run: Run) -> dict[str, str]:
    def microseconds(figures: dict[str, float | None]) -> str:
        return ", ".join(f"{name} {s * 1e6:.0f} µs" for name, s in figures.items() if s is not None) or "–"

    summary, paced = run.summary, run.log.header.site != "virtual"
    granted = ", ".join(name for name, given in summary["realtime"].items() if given) or "none"
    return {
        "Ticks": f"{summary['ticks']} at {summary['rate_hz']:g} Hz, {summary['missed_ticks']} missed",
        "CPU a tick": microseconds(summary["tick_cpu_s"]),
        "Woke late": microseconds(summary["wake_late_s"]) if paced else "never, in virtual time",
        "Real-time grants": granted if paced else "not asked for",
        "Bad packets": ", ".join(f"{name} {count}" for name, count in summary["bad_packets"].items()),
    }


def _tiles(run: Run) -> Tiles:
    """The true error leads where there is one, because a sensor can flatter a run."""
    summary, tiles = run.summary, []
    for axis in run.tracking.axes:
        known = {kind: axes[axis] for kind, axes in summary["error"].items() if axes and axis in axes}
        rms = {kind: show(axis, figures["rms"], 3) for kind, figures in known.items()}
        if "true" in rms:
            tiles.append(
                (f"{axis}: true RMS error", rms["true"], f"measured: {rms.get('measured', 'no sensor')}")
            )
        elif rms:
            tiles.append(
                (f"{axis}: RMS error", rms["measured"], f"max {show(axis, known['measured']['max'], 3)}")
            )
    time = run.tracking.time
    on_track = (run.tracking.on_track * (1 + run.log.ticks["missed"])).sum() / summary["rate_hz"]
    return Tiles(
        [
            *tiles,
            ("Duration", f"{time[-1] if len(time) else 0:.1f} s", f"{on_track:.1f} s on the trajectory"),
            (
                "Missed ticks",
                str(summary["missed_ticks"]),
                f"{summary['ticks']} ran, at {summary['rate_hz']:g} Hz",
            ),
        ]
    )


def _tracking(run: Run) -> list[Part]:
    summary, figures = run.summary, _beside({"Pose": draw.poses(run), "Error": draw.errors(run)})
    homing = summary["homing_error"]
    homed = homing and f"Homing's own error (simulated): {describe_pose(tuple(homing), homing.values(), 2)}."
    if not figures:
        return ["This log holds no trajectory, so there is no tracking error.", homed]
    source = "This rig has no position sensor, so there is no measured error."
    if summary["measured_by"]:
        source = f"Measured by {summary['measured_by']}."
    errors = {kind: axes for kind, axes in summary["error"].items() if axes}
    columns = [(kind, figure) for kind in errors for figure in ("rms", "max")]
    rows = [
        [
            axis,
            *(show(axis, errors[k][axis][f], 3) if axis in errors[k] else "not measured" for k, f in columns),
        ]
        for axis in run.tracking.axes
    ]
    table = Table(["Error", *(f"{kind} {figure.replace('rms', 'RMS')}" for kind, figure in columns)], rows)
    scope = "Poses count from home. Grey stretches (homing, ramps and holds) do not count towards the error."
    return [*figures, table if errors else None, f"{source} {scope}", homed]


def _events(run: Run) -> list[Part]:
    rows = [[f"{event.t_s:.2f} s", event.kind, event.message] for event in run.log.events]
    if (hidden := len(rows) - _MOST_EVENTS) > 0:
        rows[_MOST_EVENTS // 2 : -_MOST_EVENTS // 2] = [["…", "", f"{hidden} more are in the log."]]
    end = run.log.event("end")
    health = end.details.get("health", {}) if end else {}
    figures = ", ".join(f"{name} {value:.4g}" for name, value in health.items())
    return [
        Table(["Time", "Event", "Message"], rows, names=3) if rows else None,
        f"The devices at the end: {figures}." if health else None,
    ]


def _rig(run: Run) -> list[Part]:
    rig, calibration = run.log.header.rig, run.log.header.calibration
    rows = [
        ["Mechanism", rig["mechanism"]["kind"]],
        ["Actuators", f"{run.log.header.actuator_count} on {rig['actuators']['driver']}"],
        ["Sensor", rig["sensor"]["driver"] if "sensor" in rig else "none"],
        ["Control", run.control],
        ["Calibration", "applied" if calibration else "none"],
    ]
    return [
        Table([], rows, names=2),
        Folded("Every key, as a rig file", tomli_w.dumps(rig)),
        Folded("The calibration", json.dumps(calibration, indent=1)) if calibration else None,
    ]


def _beside(figures: dict[str, Any]) -> list[Part]:
    return [Beside(figures)] if any(figure is not None for figure in figures.values()) else []
