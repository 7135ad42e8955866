"""A run as arrays."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from flexhost.controller.log.reader import RunLog, read_log
from flexhost.controller.log.tracking import tracking
from flexhost.models.base import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """One row for each tick of the trajectory itself, without homing or ramps.

    Poses have a column for each of `axes` and count from home. A cell that nothing measured is NaN.
    """

    axes: tuple[str, ...]
    time: Array
    """Seconds from the trajectory's start."""
    target: Array
    measured: Array | None
    """What the sensors saw, at the ticks' own instants. None on a rig without a position sensor."""
    error: Array | None
    """`measured` minus `target`. For the 3R it is the rotation vector between them."""
    true: Array | None
    """The simulated plant's own pose. None on hardware."""
    true_error: Array | None
    command: Array
    """A column for each actuator: winch angle in radians, or piezo travel in metres, or volts."""
    status: Literal["completed", "stopped", "fault", "incomplete"]
    log: Path

    @property
    def rms(self) -> dict[str, float]:
        """RMS of `error` for each axis that was measured."""
        if self.error is None:
            return {}
        known = {
            axis: column[np.isfinite(column)] for axis, column in zip(self.axes, self.error.T, strict=True)
        }
        return {axis: float(np.sqrt(np.mean(column**2))) for axis, column in known.items() if len(column)}


def read_run(log: str | Path) -> Result:
    """Every trajectory in a run log, whole or cut short, one after the other."""
    run = read_log(log)
    return result_of(run, run.status)


def result_of(run: RunLog, status: str) -> Result:
    poses = tracking(run)
    rows = poses.on_track
    time = poses.time[rows]

    def tracked(pose: Array | None, as_error: bool = False) -> Array | None:
        return None if pose is None else (poses.error(pose) if as_error else pose)[rows]

    return Result(
        axes=poses.axes,
        time=time - time[:1],
        target=poses.target[rows],
        measured=tracked(poses.measured),
        error=tracked(poses.measured, as_error=True),
        true=tracked(poses.true),
        true_error=tracked(poses.true, as_error=True),
        command=run.ticks["command"][rows],
        status=status,  # type: ignore[arg-type]
        log=run.path,
    )
