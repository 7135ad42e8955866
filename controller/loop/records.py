"""The fixed-size records that cross between the supervisor and the loop.

Poses are in metres and radians, ordered as the mechanism's axes. Commands and positions are in the
actuators' unit. Times count from the first tick.
"""

from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

MAX_AXES = 6
MAX_ACTUATORS = 8

Record: TypeAlias = Any  # one row of a structured array; kernels read its fields as attributes
Records: TypeAlias = NDArray[np.void]


class Phase(IntEnum):
    """What a tick belongs to. Tracking error is taken over TRACK alone."""

    HOLD = 0
    HOME = 1
    RAMP_IN = 2
    TRACK = 3
    RAMP_OUT = 4
    DRIVE = 5

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", "-")


class Mode(IntEnum):
    """How the loop turns a set-point into a command."""

    DIRECT = 0  # `offset` is the command
    ZERO = 1  # as DIRECT, and this is home; `aim` carries what the law needs to know about it
    FEEDFORWARD = 2  # the inverse model of `aim`, plus `offset`
    FEEDBACK = 3  # the same, with `aim` corrected by the error between `target` and the measured pose
    STREAM = 4  # `aim` is a goal, from which the loop makes set-points of the two modes above


_POSE = ("f8", MAX_AXES)
_ACTUATORS = ("f8", MAX_ACTUATORS)

_SETPOINT: list[Any] = [
    ("move", "i8"),  # rows of one move share a number; a missed tick never skips into the next move
    ("may_rest", "i8"),  # whether it is harmless for no row to follow this one
    ("phase", "i8"),
    ("mode", "i8"),
    ("target", *_POSE),  # where the platform should be now
    ("aim", *_POSE),  # what to ask for so that it is: the target, led, shaped and corrected
    ("offset", *_ACTUATORS),
]
SETPOINT = np.dtype(_SETPOINT)

TICK = np.dtype(
    [
        *_SETPOINT,
        ("time", "f8"),
        ("elapsed", "f8"),  # since the last tick that ran
        ("missed", "i8"),  # ticks skipped just before this one
        ("wake_late", "f8"),
        ("cpu", "f8"),
        ("position", *_ACTUATORS),
        ("position_time", "f8"),
        ("position_fresh", "i8"),
        ("position_losses", "i8"),  # bad packets so far
        ("sensor", *_POSE),  # raw, in the sensor's own axes and zero
        ("sensor_time", "f8"),
        ("sensor_fresh", "i8"),
        ("sensor_losses", "i8"),
        ("homed", "i8"),
        ("measured", *_POSE),  # from home; NaN on an axis that nothing measures
        ("measured_time", "f8"),
        ("error", *_POSE),  # measured minus the target of the same instant; the 3R's is a rotation vector
        ("jump", "f8"),  # between the sensor's last two samples, net of the actuators' motion
        ("disagreement", "f8"),  # between the sensor and the model of the actuators
        ("correction", *_POSE),
        ("wanted", *_ACTUATORS),  # the law's output
        ("command", *_ACTUATORS),  # after the limits
        ("limited", "i8"),
        ("temperature", "f8"),  # °C of the hottest actuator; zero if none reports it
        ("supply", "f8"),  # V, the lowest; likewise
    ]
)


def blank(dtype: np.dtype[Any]) -> Record:
    """One zeroed record that can be written in place."""
    return np.zeros(1, dtype)[0]
