"""The seam between the calibration session and its steps.

A step moves the rig and fits what was recorded. The two halves meet only in a `Recording`, so a step also
runs on an old log or on a table. Each step records into its own log, in its own session, on a machine that
already has the calibration of the steps before it.

To add a step, return it from `steps(rig)` in `calibration/cable/steps.py`, `calibration/flexure/steps.py`
or, if it suits both families, `calibration/response/step.py`, and give its name and one line of help in
`STEPS` of `flexhost/cli/calibrate.py`. `flexhost calibrate rig` then runs it in that order, and
`flexhost calibrate NAME` runs it alone. A `steps` function leaves out what the rig cannot do.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from flexhost.calibration.recording import Recording
from flexhost.controller.calibration import Calibration
from flexhost.controller.machine import Machine
from flexhost.controller.rig.tables import Rig
from flexhost.controller.session import Session
from flexhost.models.base import Array


@dataclass(frozen=True)
class Parameter:
    """A fitted value and its standard deviation, in SI. If not `determined`, `value` is the nominal one."""

    name: str
    value: float
    deviation: float
    unit: str  # for people: mm, µm, °, °/min, ms, %, g; any other is shown as it is, without scaling
    determined: bool = True


@dataclass(frozen=True)
class Chart:
    """Lines over one x axis, in the units that the labels name."""

    title: str
    x_label: str
    y_label: str
    lines: dict[str, tuple[Array, Array]]
    log_x: bool = False
    dots: bool = False


@dataclass(frozen=True)
class Fit:
    calibration: Calibration  # the machine's own, with this step's values put in: see `amended`
    parameters: list[Parameter]
    notes: list[str] = field(default_factory=list)  # sentences for people, such as the outliers left out
    charts: list[Chart] = field(default_factory=list)


@dataclass(frozen=True)
class Motion:
    """What a step will do, to be shown before it does."""

    what: str  # completes "The mechanism will ..."
    seconds: float  # homing included


@dataclass(frozen=True)
class Step:
    name: str  # also its command and the stem of its log
    motion: Callable[[Machine], Motion]
    """Raises `InputError` if the move would not pass preflight."""
    record: Callable[[Session], None]
    """Given a started session that is not yet homed."""
    fit: Callable[[Machine, Recording], Fit]
    """Raises `InputError`, naming `recording.source`, if the data cannot serve."""


def amended(rig: Rig, **parts: Any) -> Calibration:
    """The rig's calibration with some parts replaced."""
    return (rig.calibration or Calibration()).model_copy(update=parts)


def calibrated(rig: Rig, calibration: Calibration | None) -> Rig:
    return replace(rig, calibration=calibration)


def homing_time(rig: Rig) -> float:
    """Roughly, in seconds."""
    return 300 / rig.homing.speed_mm_s if rig.actuators.unit == "rad" else 1.0
