"""The feedback law that every mechanism shares: PI on the pose error, added to the feedforward's aim."""

import math

import numpy as np

from flexhost.controller.loop.access import carrier
from flexhost.controller.loop.records import MAX_AXES, Mode, Record
from flexhost.models.base import Array
from flexhost.models.jit import kernel

_FADE = 0.1  # s: how fast a correction dies away once feedback is switched off
_STALE = 0.1  # s: an older error is not integrated

_STATE = np.dtype(
    [
        ("proportional", "f8"),
        ("integral_gain", "f8"),
        ("bound", "f8", MAX_AXES),
        ("integral", "f8", MAX_AXES),
    ]
)


def default_integral_gain(delay: float) -> float:
    """For an integrator around a total delay in seconds: 64° of phase margin and a gain margin of 3.5."""
    return 0.45 / delay


class PiFeedback:
    """Fills `correction` from `error`. Each axis's correction stays within its `bound`."""

    def __init__(self, proportional: float, integral_gain: float, bound: Array) -> None:
        self._state = np.zeros(1, _STATE)
        self._state["proportional"] = proportional
        self._state["integral_gain"] = integral_gain
        self._state["bound"][0, : len(bound)] = bound

    def __call__(self, tick: Record) -> None:
        _update(carrier(tick), self._state)


@kernel
def _update(ticks: Record, states: Record) -> None:
    tick, state = ticks[0], states[0]
    for axis in range(MAX_AXES):
        bound = state.bound[axis]
        if tick.mode < Mode.FEEDFORWARD:
            state.integral[axis] = tick.correction[axis] = 0.0
        elif tick.mode == Mode.FEEDFORWARD:
            tick.correction[axis] *= math.exp(-tick.elapsed / _FADE)
            state.integral[axis] = tick.correction[axis]
        else:
            error = tick.error[axis]
            # After a stall the error is one sample, not the whole gap's worth.
            step = -state.integral_gain * error * tick.elapsed / (1 + tick.missed)
            # Anti-windup: while a limit holds the actuators back, the integral may only shrink.
            unwinding = step * state.integral[axis] < 0
            if tick.time - tick.measured_time < _STALE and (unwinding or not tick.limited):
                state.integral[axis] = min(max(state.integral[axis] + step, -bound), bound)
            tick.correction[axis] = min(max(state.integral[axis] - state.proportional * error, -bound), bound)
