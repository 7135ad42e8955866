"""The last seconds of a run, in a fixed amount of memory, and what the page is told about them."""

import math
from typing import Any

import numpy as np

from flexhost.controller.loop.records import TICK, Mode, Phase, Record, Records, blank
from flexhost.controller.machine import Machine
from flexhost.live.sketch import sketch
from flexhost.models.base import Array
from flexhost.report.series import shown_unit

WINDOW = 10.0  # s
_BUCKETS = 250


class Feed:
    """`take` runs in the supervisor's thread and shares no lock with `frame`, so a reader cannot hold it up.

    The ring is twice the window: rows that are being read are not the ones being written.
    """

    def __init__(self, machine: Machine) -> None:
        self._machine, self._sketch = machine, sketch(machine)
        self._bucket = math.ceil(WINDOW * machine.rig.rate / _BUCKETS)
        self._window = self._bucket * _BUCKETS
        self._factors = np.tile([shown_unit(axis)[0] for axis in machine.axes], 3)
        self._rows = np.zeros((2 * self._window, 3 + len(self._factors)))
        self._count = self._missed = self._limited = 0
        self._lost_before: int | None = None
        self._latest: Record = blank(TICK)
        self._sketch.points(self._latest)  # its imports must not wait for the run

    def take(self, ticks: Records) -> None:
        axes, recent = len(self._machine.axes), ticks[-self._window :]
        aimed = (recent["mode"] >= Mode.FEEDFORWARD)[:, None]
        measured = recent["measured"][:, :axes]
        target = np.where(aimed, recent["target"][:, :axes], np.nan)
        error = np.where(aimed & np.isfinite(measured), recent["error"][:, :axes], np.nan)
        count = self._count + len(ticks)
        self._rows[np.arange(count - len(recent), count) % len(self._rows)] = np.column_stack(
            [recent["time"], recent["wake_late"], recent["cpu"], target, measured, error]
        )
        if self._lost_before is None:
            self._lost_before = _lost(ticks[0])
        self._missed += int(ticks["missed"].sum())
        self._limited += int(ticks["limited"].sum())
        self._count, self._latest = count, ticks[-1].copy()

    def scene(self) -> dict[str, Any]:
        """What does not change during a run."""
        drawn = self._sketch
        return {
            "axes": [{"name": axis, "unit": shown_unit(axis)[1]} for axis in self._machine.axes],
            "measured_by": self._machine.measured_by,
            "window_s": WINDOW,
            "strokes": drawn.strokes,
            "rest": _millimetres(drawn.rest),
            "up": drawn.up.tolist(),
            "caption": drawn.caption,
        }

    def frame(self) -> dict[str, Any]:
        """Each series holds the least and the greatest value of each bucket of ticks, so no spike is lost."""
        count, tick = self._count, self._latest
        if not count:
            return {}
        # Buckets keep their ticks from frame to frame, or the curves would shimmer as they scroll.
        first = max(math.ceil((count - self._window) / self._bucket), 0) * self._bucket
        rows = self._rows[np.arange(first, count) % len(self._rows)]
        starts = np.arange(0, len(rows), self._bucket)
        both = np.stack([np.fmin.reduceat(rows, starts), np.fmax.reduceat(rows, starts)], axis=1)
        both = both.reshape(-1, rows.shape[1])
        series = (both[:, 3:] * self._factors).round(6).T.reshape(3, len(self._machine.axes), -1)
        return {
            "t_s": float(tick["time"]),
            "phase": Phase(tick["phase"]).label,
            "time": both[:, 0].round(4).tolist(),
            **dict(zip(("target", "measured", "error"), series.tolist(), strict=True)),
            "points": _millimetres(self._sketch.points(tick)),
            "health": self._health(tick, count, late=rows[:, 1], cpu=rows[:, 2]),
        }

    def _health(self, tick: Record, count: int, late: Array, cpu: Array) -> list[tuple[str, str, str, bool]]:
        """A label, a value, a remark, and whether it deserves a look."""
        rig, envelope = self._machine.rig, self._machine.envelope
        lost, period = _lost(tick) - (self._lost_before or 0), 1 / rig.rate
        tiles = [
            (
                "Missed ticks",
                f"{self._missed}",
                f"{count} ran, at {rig.rate:g} Hz",
                self._missed > count / 100,
            ),
            ("Woke late", f"{late.max() * 1e6:.0f} µs", f"worst in {WINDOW:g} s", late.max() > period / 2),
            (
                "CPU a tick",
                f"{cpu.mean() * 1e6:.0f} µs",
                f"of {period * 1e6:.0f} µs",
                cpu.mean() > period / 2,
            ),
            ("Bad packets", f"{lost}", "lost, late or corrupt", lost > count / 100),
            ("Ticks at a limit", f"{self._limited}", "of stroke or speed", self._limited > 0),
        ]
        if rig.sensor is not None and tick["homed"]:
            share = tick["disagreement"] / envelope.disagreement
            tiles.append(("Disagreement", f"{share:.0%}", "of its limit", share > 0.5))
        if tick["temperature"]:
            tiles.append(("Temperature", f"{tick['temperature']:.0f} °C", f"hottest {envelope.noun}", False))
        if tick["supply"]:
            tiles.append(("Supply", f"{tick['supply']:.1f} V", "lowest", False))
        return [(label, value, remark, bool(notable)) for label, value, remark, notable in tiles]


def _lost(tick: Record) -> int:
    return int(tick["position_losses"] + tick["sensor_losses"])


def _millimetres(points: Array) -> Any:
    return (points * 1e3).round(3).tolist()
