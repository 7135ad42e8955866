"""What a run rides through and what stops it. The checks are one kernel; the words are made on a trip."""

import math
from collections.abc import Callable
from enum import IntEnum

import numpy as np

from flexhost.controller.errors import Fault
from flexhost.controller.loop.access import carrier
from flexhost.controller.loop.program import Program
from flexhost.controller.loop.records import MAX_ACTUATORS, MAX_AXES, Mode, Phase, Record, blank
from flexhost.models.jit import kernel

_TOLERATED_MISSES = 0.1  # lasting share of ticks
_LOSS_MEMORY = 2.0  # s
_FROZEN_TRAVEL = 0.05  # s at the speed limit: any live sensor sees that much motion


class Guard(IntEnum):
    """In order of precedence. The fault code is the name in kebab case."""

    NON_FINITE = 0
    OVERRUNS = 1
    ACTUATORS_SILENT = 2
    SENSOR_SILENT = 3
    ACTUATOR_PACKET_LOSS = 4
    SENSOR_PACKET_LOSS = 5
    FOLLOWING_ERROR = 6
    SENSOR_JUMP = 7
    SENSOR_FROZEN = 8
    DISAGREEMENT = 9

    @property
    def code(self) -> str:
        return self.name.lower().replace("_", "-")


_GUARDS = len(Guard)
_STATE = np.dtype(
    [
        ("value", "f8", _GUARDS),
        ("limit", "f8", _GUARDS),
        ("count", "i8"),
        ("period", "f8"),
        ("sensor_period", "f8"),  # zero without a sensor
        ("following_floor", "f8"),
        ("following_lag", "f8"),
        ("worst", "i8"),  # the actuator that follows worst
        ("allowance", "f8", MAX_ACTUATORS),  # for speed, above the floor
        ("last_command", "f8", MAX_ACTUATORS),
        ("last_sensor", "f8", MAX_AXES),
        ("command_at_sensor_change", "f8", MAX_ACTUATORS),
        ("position_losses", "i8"),
        ("sensor_losses", "i8"),
    ]
)


class Guards:
    """Raises `Fault` on the tick that a value passes its limit. `first` is the tick before the first."""

    def __init__(self, program: Program, first: Record, silent_unit: Callable[[], str]) -> None:
        self._program = program
        self._silent_unit = silent_unit
        envelope = program.envelope
        state = self._state = blank(_STATE)
        self._states = carrier(state)
        state["count"] = program.count
        state["period"] = 1 / program.rate
        state["sensor_period"] = 1 / program.sensor.rate_hz if program.sensor else 0.0
        state["following_floor"] = envelope.following_error
        state["following_lag"] = max(envelope.following_lag, 3 / program.rate)
        state["last_command"] = first["command"]
        state["position_losses"] = first["position_losses"]
        state["sensor_losses"] = first["sensor_losses"]
        limits = {
            Guard.NON_FINITE: 0.0,
            Guard.OVERRUNS: program.overrun,
            Guard.ACTUATORS_SILENT: max(program.silence, 3 * state["period"]),
            Guard.SENSOR_SILENT: max(program.silence, 3 * state["sensor_period"]),
            Guard.ACTUATOR_PACKET_LOSS: program.packet_loss,
            Guard.SENSOR_PACKET_LOSS: program.packet_loss,
            Guard.FOLLOWING_ERROR: 1.0,
            Guard.SENSOR_JUMP: envelope.jump,
            Guard.SENSOR_FROZEN: envelope.speed * max(_FROZEN_TRAVEL, 3 * state["sensor_period"]),
            Guard.DISAGREEMENT: envelope.disagreement,
        }
        state["limit"] = [math.inf if guard.code in program.unguarded else limits[guard] for guard in Guard]

    def __call__(self, tick: Record) -> None:
        tripped = _check(carrier(tick), self._states)
        if tripped >= 0:
            raise Fault(Guard(tripped).code, self._explain(Guard(tripped), tick))

    def _explain(self, guard: Guard, tick: Record) -> str:
        program, state = self._program, self._state
        envelope = program.envelope
        value, limit = state["value"][guard], state["limit"][guard]
        actuators = f"the {program.actuators.driver} link ({', '.join(program.actuators.ports)})"
        sensor = f"{program.sensor.driver} sensor on {program.sensor.port}" if program.sensor else "actuators"
        match guard:
            case Guard.NON_FINITE:
                return "A reading, a set-point or the control law's output is not a finite number."
            case Guard.OVERRUNS:
                return (
                    f"The loop missed {value * 1e3:.0f} ms of ticks (limit {limit * 1e3:.0f} ms), "
                    f"{tick['missed']} just now; the last tick took {tick['cpu'] * 1e3:.2f} ms of CPU. "
                    "Close other programs or lower loop.rate_hz; flexhost doctor checks the timing."
                )
            case Guard.ACTUATORS_SILENT:
                who = self._silent_unit() or f"The {envelope.noun} controller"
                return f"{who} gave no answer for {value * 1e3:.0f} ms on {actuators}. Check power and cable."
            case Guard.SENSOR_SILENT:
                return f"The {sensor} sent nothing usable for {value * 1e3:.0f} ms. Check power and cable."
            case Guard.ACTUATOR_PACKET_LOSS | Guard.SENSOR_PACKET_LOSS:
                where = actuators if guard == Guard.ACTUATOR_PACKET_LOSS else f"the {sensor}"
                return (
                    f"More than {limit:.0%} of packets from {where} are lost, late or corrupt. "
                    "Check the cable, its shielding and the adapter's latency timer."
                )
            case Guard.FOLLOWING_ERROR:
                i = state["worst"]
                allowed = state["following_floor"] + state["allowance"][i]
                return (
                    f"{envelope.noun.capitalize()} {i + 1} is {envelope.travel(value * allowed)} from its "
                    f"command (limit {envelope.travel(allowed)}). It is jammed, overloaded or not driven."
                )
            case Guard.SENSOR_JUMP:
                return (
                    f"The {sensor} jumped by {envelope.deviation(value)} in one sample "
                    f"(limit {envelope.deviation(limit)}). Check its fixing, and that nothing has broken."
                )
            case Guard.SENSOR_FROZEN:
                return (
                    f"The {sensor} repeated one value while the actuators moved {envelope.travel(value)}. "
                    "Power it off and on."
                )
            case Guard.DISAGREEMENT:
                return (
                    f"The {sensor} is {envelope.deviation(value)} from where the actuators put the platform "
                    f"(limit {envelope.deviation(limit)}). {envelope.disagreement_cause}"
                )


@kernel
def _check(ticks: Record, states: Record) -> int:
    """The first guard whose value is over its limit, or -1."""
    tick, state = ticks[0], states[0]
    value = state.value
    posing = tick.mode >= Mode.FEEDFORWARD
    value[Guard.NON_FINITE.value] = 0.0 if _finite(tick) else 1.0
    lost = (tick.missed - _TOLERATED_MISSES) * state.period if tick.phase != Phase.HOLD else -state.period
    value[Guard.OVERRUNS.value] = max(value[Guard.OVERRUNS.value] + lost, 0.0)
    _watch_links(tick, state)
    _watch_following(tick, state)
    value[Guard.SENSOR_JUMP.value] = tick.jump
    value[Guard.SENSOR_FROZEN.value] = _travel_unseen(tick, state, posing)
    value[Guard.DISAGREEMENT.value] = tick.disagreement if posing else 0.0
    for guard in range(_GUARDS):
        if value[guard] > state.limit[guard]:
            return guard
    return -1


@kernel
def _finite(tick: Record) -> bool:
    total = tick.jump + tick.disagreement
    for i in range(MAX_ACTUATORS):
        total += tick.wanted[i] + tick.position[i]
    for axis in range(MAX_AXES):
        total += tick.target[axis] + tick.sensor[axis] + tick.error[axis] + tick.correction[axis]
    return math.isfinite(total)


@kernel
def _watch_links(tick: Record, state: Record) -> None:
    """Silence counts in ticks that ran: a device is not to blame while the host is not listening."""
    value, period = state.value, state.period
    silent = Guard.ACTUATORS_SILENT.value
    value[silent] = 0.0 if tick.position_fresh else value[silent] + period
    losses, loss = tick.position_losses - state.position_losses, Guard.ACTUATOR_PACKET_LOSS.value
    value[loss] += (min(losses, 1) - value[loss]) * period / _LOSS_MEMORY
    state.position_losses = tick.position_losses
    if state.sensor_period > 0:
        silent = Guard.SENSOR_SILENT.value
        value[silent] = 0.0 if tick.sensor_fresh else value[silent] + period
        losses, loss = tick.sensor_losses - state.sensor_losses, Guard.SENSOR_PACKET_LOSS.value
        value[loss] += (
            min(losses * state.sensor_period, max(period, state.sensor_period)) - value[loss] * period
        ) / _LOSS_MEMORY
        state.sensor_losses = tick.sensor_losses


@kernel
def _watch_following(tick: Record, state: Record) -> None:
    """The value is the worst error as a share of what is allowed: a floor, plus speed times a lag.

    Filtering the command's travel with that lag gives speed times lag in steady motion, and lets the
    allowance fade after a stop as the actuator catches up.
    """
    worst = 0.0
    for i in range(state.count):
        moved = abs(tick.command[i] - state.last_command[i])
        state.last_command[i] = tick.command[i]
        state.allowance[i] += moved
        if tick.position_fresh:  # an actuator that missed its commands has that much to catch up
            state.allowance[i] *= math.exp(-state.period / state.following_lag)
            share = abs(tick.command[i] - tick.position[i]) / (state.following_floor + state.allowance[i])
            if share > worst:
                worst, state.worst = share, i
    state.value[Guard.FOLLOWING_ERROR.value] = worst


@kernel
def _travel_unseen(tick: Record, state: Record, posing: bool) -> float:
    """How far the actuators have gone since the sensor last changed. At rest, a constant value is normal."""
    changed = not posing or state.sensor_period == 0
    for axis in range(MAX_AXES):
        changed = changed or tick.sensor[axis] != state.last_sensor[axis]
        state.last_sensor[axis] = tick.sensor[axis]
    unseen = 0.0
    for i in range(state.count):
        if changed:
            state.command_at_sensor_change[i] = tick.command[i]
        unseen = max(unseen, abs(tick.command[i] - state.command_at_sensor_change[i]))
    return unseen if tick.sensor_fresh else 0.0
