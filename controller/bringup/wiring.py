"""Nudges each actuator of a flexure, and compares what its pose sensor sees with the model.

Swapped channels, a reversed axis or a wrong unit would each make feedback run away.
"""

import json
import math
from itertools import permutations
from typing import TYPE_CHECKING

import numpy as np

from flexhost.controller.errors import Fault
from flexhost.controller.loop.records import Phase
from flexhost.controller.machine import Mover
from flexhost.controller.rig.tables import Rig
from flexhost.controller.units import axis_dimension, parse_quantity
from flexhost.drivers.ascii_pose import AXES, AsciiPoseSettings
from flexhost.drivers.piezo.settings import PiezoSettings
from flexhost.models.base import Array

if TYPE_CHECKING:
    from flexhost.controller.flexure.machine import FlexureMachine

_NUDGE = 0.03  # of the stroke, each way
_SPEED = 0.1  # of the speed limit
_SETTLING = 0.1  # s
_SAMPLES = 4
_ALIGNED = math.cos(math.radians(25.0))
# Of the model's travel. Small open-loop moves give 0.7 to 1.5, and the nearest wrong unit is 4.85 times out.
_GAINS = (0.35, 2.5)
_UNITS = {"length": ("m", "mm", "um", "nm"), "angle": ("rad", "mrad", "urad", "deg", "arcsec")}


def check_wiring(machine: "FlexureMachine", mover: Mover) -> str:
    """Ends at home, and says what was confirmed. Raises `Fault("miswired")` with the rig keys to change."""
    rig = machine.rig
    assert rig.sensor is not None
    axes = [axis for axis in rig.sensor.axes if axis in machine.axes]
    mapping = machine.stage.travel_mapping[[AXES.index(axis) for axis in axes]]
    count = mapping.shape[1]
    ways = np.eye(count)
    if count > len(machine.axes):  # one actuator alone would fight the others, with no telling the result
        ways = machine.stage.inverse().T
        ways = ways / np.abs(ways).max(axis=1, keepdims=True)
    seen, model = (
        _respond(machine, mover, ways)[[rig.sensor.axes.index(axis) for axis in axes]],
        mapping @ ways.T,
    )
    if _agree(seen, model):
        gains = ", ".join(f"{axis} {gain:.0%}" for axis, gain in zip(axes, _gains(seen, model), strict=True))
        return f"The sensor sees every actuator move as the model says. Share of the model's travel: {gains}."
    # A symmetric mechanism cannot tell two swapped channels from a mirrored sensor, so both are offered.
    fixes = [fix for fix in (_swapped(rig, seen, mapping, ways), _misread(rig, axes, seen, model)) if fix]
    advice = " Or: ".join(fixes) or _unexplained(axes, seen, model, alone=len(ways) == count)
    raise Fault("miswired", f"The sensor does not see the actuators move as the model says. {advice}")


def _respond(machine: "FlexureMachine", mover: Mover, ways: Array) -> Array:
    """The sensor's change for a metre of travel along each row of `ways`."""
    sensor, speed = machine.rig.sensor, _SPEED * machine.envelope.speed
    assert sensor is not None
    count, nudge = len(machine.home_command), _NUDGE * machine.stroke
    allowed = max(1.0, 1.01 * machine.stage.stress(machine.home_travel[None])[0][0])
    while machine.stage.stress(machine.home_travel + nudge * np.vstack([ways, -ways]))[0].max() > allowed:
        nudge /= 2

    def look(travel: Array) -> Array:
        mover.go_to(machine.home_command + travel * machine.scale, speed, Phase.HOME)
        ticks = mover.dwell(_SETTLING + sensor.delay_ms / 1e3 + _SAMPLES / sensor.rate_hz, Phase.HOME)
        return np.asarray(ticks["sensor"][-_SAMPLES:, : len(sensor.axes)].mean(axis=0))

    look(np.zeros(count))
    mover.dwell(5 * _SETTLING, Phase.HOME)  # the creep of the long way home would pass for coupling
    columns = []
    for way in ways:
        columns.append((look(nudge * way) - look(-nudge * way)) / (2 * nudge))
        look(np.zeros(count))
    return np.array(columns).T


def _cosines(seen: Array, model: Array) -> Array:
    """Between each row of `seen` and each row of `model`."""
    lengths = np.outer(np.linalg.norm(seen, axis=1), np.linalg.norm(model, axis=1))
    return np.asarray(seen @ model.T / np.maximum(lengths, np.finfo(float).tiny))


def _gains(seen: Array, model: Array) -> Array:
    return np.asarray((seen * model).sum(axis=1) / (model**2).sum(axis=1))


def _agree(seen: Array, model: Array) -> bool:
    gains = _gains(seen, model)
    aligned = _cosines(seen, model).diagonal() > _ALIGNED
    return bool((aligned & (gains > _GAINS[0]) & (gains < _GAINS[1])).all())


def _swapped(rig: Rig, seen: Array, mapping: Array, ways: Array) -> str | None:
    orders = np.array(list(permutations(range(mapping.shape[1]))))  # the output that each actuator is on
    models = np.einsum("ak,wok->oaw", mapping, ways[:, orders])
    misfits = ((models - seen) / np.linalg.norm(mapping, axis=1, keepdims=True)) ** 2
    # Where the sensor cannot tell two orders apart, the one with fewer swaps is the likelier.
    best = (misfits.sum(axis=(1, 2)) + 0.01 * (orders != orders[0]).sum(axis=1)).argmin()
    outputs = orders[best]
    if not _agree(seen, models[best]):
        return None
    assert isinstance(rig.actuators, PiezoSettings)
    layout = rig.actuators.layout(len(outputs))
    if len(layout) == 1 or len(layout) == len(outputs) == len(rig.actuators.ports):
        key, names = ("channels", layout[0]) if len(layout) == 1 else ("port", list(rig.actuators.ports))
        return f"The channels are swapped: set actuators.{key} = {json.dumps([names[i] for i in outputs])}."
    plugs = [f"actuator {k + 1} is in the socket of {i + 1}" for k, i in enumerate(outputs) if i != k]
    return f"The plugs are swapped: {', '.join(plugs)}."


def _misread(rig: Rig, axes: list[str], seen: Array, model: Array) -> str | None:
    """The columns that would make the sensor agree, if there are any."""
    cosines = np.abs(_cosines(seen, model))
    really = cosines.argmax(axis=1)
    if not isinstance(rig.sensor, AsciiPoseSettings) or len(set(really)) < len(axes):
        return None
    columns, mended = list(rig.sensor.columns), np.zeros_like(seen)
    gains = _gains(seen, model[really])
    for position, axis, unit in rig.sensor.layout:
        if axis not in axes:
            continue
        row = axes.index(axis)
        if not gains[row]:
            return None
        true_axis, true_unit = axes[really[row]], unit / gains[row]
        dimension = axis_dimension(true_axis)
        sizes = {name: parse_quantity(f"1 {name}", dimension) for name in _UNITS[dimension]}
        name = min(sizes, key=lambda name: abs(math.log(sizes[name] / abs(true_unit))))
        columns[position] = f"{'-' * int(true_unit < 0)}{true_axis}_{name}"
        mended[really[row]] = seen[row] / unit * math.copysign(sizes[name], true_unit)
    if not _agree(mended, model):
        return None
    return f"The sensor's axes or units differ: set sensor.columns = {json.dumps(columns)}."


def _unexplained(axes: list[str], seen: Array, model: Array, alone: bool) -> str:
    scale = np.linalg.norm(model, axis=1, keepdims=True)
    idle = np.linalg.norm(seen / scale, axis=0) < 0.2 * np.linalg.norm(model / scale, axis=0)
    if alone and idle.any() and not idle.all():
        return f"Actuator {idle.argmax() + 1} moves nothing. Check its plug and actuators.channels."
    gains = ", ".join(f"{axis} {gain:.0%}" for axis, gain in zip(axes, _gains(seen, model), strict=True))
    return (
        f"It sees this share of the expected travel: {gains}. Check how the sensor is aligned, its units, "
        "actuators.stroke_um and the order of the channels."
    )
