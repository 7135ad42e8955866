"""What the drivers reported during a run, from its log or from a table. Never the simulation's truth."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flexhost.controller.calibration import identity, require_same_rig
from flexhost.controller.errors import InputError
from flexhost.controller.log.reader import read_log
from flexhost.controller.loop.records import Phase
from flexhost.controller.rig.load import build_rig
from flexhost.controller.rig.tables import Rig
from flexhost.controller.table import Table, read_table
from flexhost.controller.units import axis_dimension
from flexhost.models.base import Array

_DIMENSIONS = {"rad": "angle", "m": "length", "V": "voltage"}


@dataclass(frozen=True)
class Samples:
    """A device's readings, each once, at the instant that it describes."""

    time: Array  # (N,)
    values: Array  # (N, channels)

    def at(self, times: Array) -> Array:
        return np.column_stack([np.interp(times, self.time, column) for column in self.values.T])


@dataclass(frozen=True)
class Recording:
    """In SI units. `time`, `phase` and `command` have one row a tick."""

    source: Path
    time: Array
    phase: NDArray[np.int8]  # a table is all `Phase.TRACK`, so a fit must not depend on it
    command: Array  # (ticks, actuators)
    positions: Samples  # as the actuators reported them
    sensor: Samples  # raw, in the sensor's own axes and zero; empty without a sensor
    sensor_delay: float  # s: the rig's sensor.delay_ms, which has already been taken off the sensor's times
    timestamped: bool = True  # if not, the samples' times are only known to within a tick
    simulated: bool = False  # only to label the results


def read_recording(path: Path, rig: Rig, columns: str | None = None) -> Recording:
    """A log of this rig, or a table with the columns that `flexhost export` writes."""
    recording = _from_log(path, rig) if path.suffix.lower() == ".mcap" else _from_table(path, rig, columns)
    if len(recording.time) < 2 or not len(recording.positions.time):
        raise InputError(f"{path} holds no motion.")
    return recording


def _from_log(path: Path, rig: Rig) -> Recording:
    log = read_log(path)
    recorded, ticks = build_rig(log.header.rig, str(path)), log.ticks
    require_same_rig(identity(recorded), rig, f"{path} was recorded on another rig:")

    def samples(name: str) -> Samples:
        fresh = (ticks[f"{name}_fresh"] == 1) & np.isfinite(ticks[name]).all(axis=1)
        time, first = np.unique(ticks[f"{name}_time"][fresh], return_index=True)
        return Samples(time, ticks[name][fresh][first])

    positions = samples("position")
    if not len(positions.time):  # an amplifier in open loop may report only now and then
        positions = Samples(ticks["time"], ticks["position"])
    sensor = samples("sensor")
    sensor = replace(sensor, time=sensor.time + _delay(recorded) - _delay(rig))
    each_tick, simulated = (ticks["time"], ticks["phase"], ticks["command"]), log.header.site != "hardware"
    return Recording(path, *each_tick, positions, sensor, _delay(rig), simulated=simulated)


def _from_table(path: Path, rig: Rig, columns: str | None) -> Recording:
    table = read_table(path, columns)
    time = _column(table, "t", "time")
    if len(back := np.flatnonzero(np.diff(time) <= 0)):
        raise InputError(f"{table.place(int(back[0]) + 1)}: time does not increase. Sort the rows by time.")
    tick = float(np.median(np.diff(time))) if len(time) > 1 else 0.0
    dimension, numbers = _DIMENSIONS[rig.actuators.unit], range(1, rig.mechanism.actuator_count + 1)
    command, positions = (
        np.column_stack([_column(table, f"{name}_{number}", dimension) for number in numbers])
        for name in ("command", "position")
    )
    sensor = Samples(np.zeros(0), np.zeros((0, 0)))
    if rig.sensor is not None:
        values = np.column_stack([_column(table, f"sensor_{a}", axis_dimension(a)) for a in rig.sensor.axes])
        # A row repeats the last sample until a new one has come, on average half a tick ago.
        new: Any = np.concatenate([[True], np.diff(values, axis=0).any(axis=1)])
        sensor = Samples(time[new] - tick / 2 - _delay(rig), values[new])
    phase = np.full(len(time), Phase.TRACK, np.int8)
    # Positions are the reply to the tick before.
    return Recording(path, time, phase, command, Samples(time - tick, positions), sensor, _delay(rig), False)


def _column(table: Table, name: str, dimension: str) -> Array:
    column = table.column(name)
    return column.values * column.scale(dimension)


def _delay(rig: Rig) -> float:
    return rig.sensor.delay_ms / 1e3 if rig.sensor else 0.0
