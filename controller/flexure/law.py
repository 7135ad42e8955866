"""A flexure stage's tick: the pose from its sensors, and piezo commands from the mapping matrices."""

import numpy as np

from flexhost.controller.loop.access import carrier
from flexhost.controller.loop.history import new_history, recall, remember
from flexhost.controller.loop.records import MAX_ACTUATORS, MAX_AXES, Mode, Record
from flexhost.models.base import Array
from flexhost.models.jit import kernel
from flexhost.models.piezo_kernel import PACKED, STATE, advance, drive_for, settle

_STATE = np.dtype(
    [
        ("axes", "i8"),
        ("count", "i8"),
        ("scale", "f8"),  # of the actuators' unit in a metre of travel
        ("lag", "f8"),
        ("forward", "f8", (MAX_AXES, MAX_ACTUATORS)),
        ("inverse", "f8", (MAX_ACTUATORS, MAX_AXES)),
        ("column", "i8", MAX_AXES),  # where the pose sensor gives each axis, or -1
        ("by_sensor", "i8"),
        ("by_actuators", "i8"),
        ("linear_home", "f8", MAX_ACTUATORS),
        ("position_home", "f8", MAX_ACTUATORS),
        ("sensor_home", "f8", MAX_AXES),
        ("compensated", "i8"),
        ("middle", "f8"),  # of the commands' range
        ("range", "f8"),
        ("stacks", "f8", (MAX_ACTUATORS, PACKED)),
        ("memory", "f8", (MAX_ACTUATORS, STATE)),
        ("running", "i8"),
        ("linear", "f8", MAX_ACTUATORS),  # the last command, as a stack without hysteresis would need it
        ("residual", "f8", MAX_AXES),  # of the last sample, from the pose that the commands explain
        ("pose", "f8", MAX_AXES),  # the rest is scratch
        ("gap", "f8", MAX_AXES),
    ]
)


class FlexureLaw:
    """`forward` is pose per metre of travel and `inverse` the reverse, over the commanded axes.

    With no pose sensor (`columns` is None), actuators that `measure_travel` give the pose through the model.
    """

    def __init__(
        self,
        forward: Array,
        inverse: Array,
        scale: float,
        lag: float,
        columns: list[int] | None,
        measure_travel: bool,
        rate: float,
    ) -> None:
        axes, count = forward.shape
        self._targets, self._commanded = new_history(rate), new_history(rate)
        state = self._state = np.zeros(1, _STATE)
        state["axes"], state["count"], state["scale"], state["lag"] = axes, count, scale, lag
        state["forward"][0, :axes, :count] = forward
        state["inverse"][0, :count, :axes] = inverse
        state["column"][0, :axes] = columns or -1
        state["by_sensor"], state["by_actuators"] = columns is not None, columns is None and measure_travel

    def compensate(self, stacks: Array, span: tuple[float, float]) -> None:
        """Command through the inverses of these packed stacks, whose voltage range is `span`."""
        state = self._state
        state["compensated"], state["middle"], state["range"] = True, sum(span) / 2, span[1] - span[0]
        state["stacks"][0, : len(stacks)] = stacks

    def zero(self, tick: Record) -> None:
        """`aim` holds the pose sensor's reading at home."""
        state = self._state
        state["position_home"], state["sensor_home"] = tick["position"], tick["aim"]
        self._targets[:] = self._commanded[:] = 0.0
        tick["measured"] = np.nan

    def estimate(self, tick: Record) -> None:
        _estimate(carrier(tick), self._state, self._targets, self._commanded)

    def invert(self, tick: Record) -> None:
        _invert(carrier(tick), self._state)


@kernel
def _estimate(ticks: Record, states: Record, targets: Array, commanded: Array) -> None:
    tick, state = ticks[0], states[0]
    _follow_commands(tick, state)
    if not tick.homed:
        return
    remember(targets, tick.time, tick.target)
    if state.by_sensor:
        _through_model(state, state.linear, state.linear_home)
        remember(commanded, tick.time - tick.elapsed + state.lag, state.pose)
        if not tick.sensor_fresh:
            return
        _read_sensor(tick, state, commanded)
    elif state.by_actuators and tick.position_fresh:
        _through_model(state, tick.position, state.position_home)
        for axis in range(state.axes):
            tick.measured[axis] = state.pose[axis]
        tick.measured_time = tick.position_time
    else:
        return
    recall(targets, tick.measured_time, state.pose)
    for axis in range(state.axes):
        if state.by_actuators or state.column[axis] >= 0:
            tick.error[axis] = tick.measured[axis] - state.pose[axis]


@kernel
def _follow_commands(tick: Record, state: Record) -> None:
    """The stacks remember what was sent, in any mode and after the limits, and not what was wanted."""
    for i in range(state.count):
        state.linear[i] = tick.command[i]
        if state.compensated:
            drive = (tick.command[i] - state.middle) / state.range
            if not state.running:
                settle(state.stacks[i], state.memory[i], drive)
            state.linear[i] = state.range * advance(state.stacks[i], state.memory[i], drive, tick.elapsed)
        if tick.mode == Mode.ZERO:
            state.linear_home[i] = state.linear[i]
    state.running = 1


@kernel
def _read_sensor(tick: Record, state: Record, commanded: Array) -> None:
    """`jump` and `disagreement` are the actuator travel that would explain them, so that axes compare.

    A jump is net of the commanded motion, which is large when samples between were lost or withheld.
    """
    recall(commanded, tick.sensor_time, state.pose)
    for axis in range(state.axes):
        column = state.column[axis]
        state.gap[axis] = 0.0
        if column >= 0:
            pose = tick.sensor[column] - state.sensor_home[column]
            residual = pose - state.pose[axis]
            if np.isfinite(tick.measured[axis]):
                state.gap[axis] = residual - state.residual[axis]
            tick.measured[axis], state.residual[axis] = pose, residual
    tick.measured_time = tick.sensor_time
    tick.jump = _travel_of_gap(state)
    for axis in range(state.axes):
        state.gap[axis] = state.residual[axis]
    tick.disagreement = _travel_of_gap(state)


@kernel
def _through_model(state: Record, values: Array, home: Array) -> None:
    for axis in range(state.axes):
        state.pose[axis] = 0.0
        for i in range(state.count):
            state.pose[axis] += state.forward[axis, i] * (values[i] - home[i]) / state.scale


@kernel
def _travel_of_gap(state: Record) -> float:
    largest = 0.0
    for i in range(state.count):
        travel = 0.0
        for axis in range(state.axes):
            travel += state.inverse[i, axis] * state.gap[axis]
        largest = max(largest, abs(travel))
    return largest


@kernel
def _invert(ticks: Record, states: Record) -> None:
    tick, state = ticks[0], states[0]
    for i in range(state.count):
        tick.wanted[i] = tick.offset[i]
        if tick.mode >= Mode.FEEDFORWARD:
            travel = 0.0
            for axis in range(state.axes):
                travel += state.inverse[i, axis] * (tick.aim[axis] + tick.correction[axis])
            command = state.linear_home[i] + travel * state.scale
            if state.compensated:
                drive = drive_for(state.stacks[i], state.memory[i], command / state.range)
                command = state.middle + state.range * drive
            tick.wanted[i] += command
