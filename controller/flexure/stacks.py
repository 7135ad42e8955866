"""What compensating hysteresis asks of a rig: a homing that erases the past, and room in the range."""

from collections.abc import Sequence

import numpy as np

from flexhost.controller.errors import InputError
from flexhost.models.base import Array
from flexhost.models.piezo import Stack
from flexhost.models.piezo_kernel import STATE, least_slope, major_loop, settle, strain_at, strain_needed

# Turning points that die away, as in degaussing. Afterwards the real stack and its model are both in the
# middle of the loop, whatever either remembered.
PRIMING = (1.0, -1.0, 0.8, -0.62, 0.46, -0.32, 0.2, -0.1, 0.04)

LEAST_SLOPE = 0.1  # a flatter curve would turn the smallest move into a leap of voltage
_SPARE = 0.005  # of the stroke, for creep from before homing


class Stacks:
    """Calibrated stacks about their `home` drives. Travel is a share of the stroke, from home."""

    def __init__(self, stacks: Sequence[Stack], home: Array) -> None:
        if len(stacks) != len(home):
            raise InputError(f"The calibration has {len(stacks)} stacks for {len(home)} actuators.")
        self.packed = np.array([stack.packed for stack in stacks])
        slopes = [least_slope(stack) for stack in self.packed]
        self.least_slope = min(slopes)
        if self.least_slope < LEAST_SLOPE:
            raise InputError(
                f"The calibrated hysteresis of actuator {np.argmin(slopes) + 1} cannot be inverted: "
                "its travel does not keep rising with the voltage. Calibrate again."
            )
        reach, state = [], np.empty(STATE)
        for stack, drive in zip(self.packed, home, strict=True):
            settle(stack, state, 0.0)
            ends = major_loop(stack).rising[[0, -1]] - strain_at(stack, state, drive)
            reach.append(ends + np.array([_SPARE, -_SPARE]))
        self._low, self._high = np.transpose(reach)

    def room(self, travel: Array, period: float) -> Array:
        """How far each actuator could go at each tick of `travel`, on the side where it is."""
        columns = zip(self.packed, np.ascontiguousarray(travel.T), strict=True)
        crept = travel - np.column_stack([strain_needed(stack, path, period) for stack, path in columns])
        return np.asarray(np.where(travel > 0, self._high + crept, -self._low - crept))
