"""Turns goals that a user's program sends, at its own pace, into smooth set-points for every tick."""

import math
from dataclasses import dataclass

import numpy as np

from flexhost.controller.errors import Fault
from flexhost.controller.loop.records import MAX_AXES, TICK, Mode, Phase, Record, blank
from flexhost.models.base import Array
from flexhost.models.jit import kernel

_LAGS = 3  # in a row, which bounds acceleration and jerk


@dataclass(frozen=True)
class Smoothing:
    effort: Array  # (actuators, axes): seconds that a unit of each axis takes each actuator at full speed
    delay: float  # s: of all the lags together
    lead: float  # s
    timeout: float  # s
    mode: Mode  # of the set-points that are made


class Follower:
    """A point runs straight at the goal at limited speed, and a chain of lags trails it.

    Each lag is a weighted mean of where the point has been, so the target never overshoots a goal and is
    never faster than the point. The log and the control law see ordinary set-points.
    """

    def __init__(self, smoothing: Smoothing, period: float) -> None:
        self._smoothing, self._period = smoothing, period
        self._lag = max(smoothing.delay / _LAGS, smoothing.lead, period)
        self._chain = np.zeros((2 + _LAGS, MAX_AXES))  # the goal, the point, then the lags
        self._deadline, self._phase = math.inf, Phase.HOLD
        self.active = False
        _advance(blank(TICK), self._chain, smoothing.effort, period, self._lag, 0.0)  # compiles it

    def take_goal(self, tick: Record) -> None:
        """From a STREAM row: `aim` is the goal, and `target` where the stream began. HOLD marks the last."""
        if not self.active:
            self.active, self._chain[:] = True, tick["target"]
        self._chain[0], self._phase = tick["aim"], Phase(tick["phase"])
        self._deadline = math.inf if self._phase == Phase.HOLD else tick["time"] + self._smoothing.timeout

    def fill(self, tick: Record) -> None:
        smoothing = self._smoothing
        tick["mode"], tick["phase"] = smoothing.mode, self._phase
        _advance(tick, self._chain, smoothing.effort, self._period, self._lag, smoothing.lead)
        if tick["time"] > self._deadline:
            raise Fault(
                "stream-quiet",
                f"The program sent no set-point for {smoothing.timeout * 1e3:.0f} ms. "
                "Send more often, or raise safety.stream_timeout_ms.",
            )


@kernel
def _advance(tick: Record, chain: Array, effort: Array, period: float, lag: float, lead: float) -> None:
    needed = period
    for actuator in range(effort.shape[0]):
        seconds = 0.0
        for axis in range(effort.shape[1]):
            seconds += effort[actuator, axis] * (chain[0, axis] - chain[1, axis])
        needed = max(needed, abs(seconds))
    share = 1 - math.exp(-period / lag)
    for axis in range(MAX_AXES):
        chain[1, axis] += (chain[0, axis] - chain[1, axis]) * period / needed
        for stage in range(2, len(chain)):
            chain[stage, axis] += share * (chain[stage - 1, axis] - chain[stage, axis])
        tick.target[axis] = chain[-1, axis]
        tick.aim[axis] = chain[-1, axis] + (chain[-2, axis] - chain[-1, axis]) * lead / lag
