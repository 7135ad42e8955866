"""The 3R's shape, from standstills: IMU mounting and drift, spools, zeros, backlash, anchors and a residual.

The rod model is fitted first, because it extrapolates. A polynomial then learns what it leaves unexplained,
if that predicts left-out stations better.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from flexhost.calibration.cable.signals import standstills
from flexhost.calibration.procedure import Chart, Fit, Parameter, amended
from flexhost.calibration.recording import Recording
from flexhost.controller.cable.applied import cable_calibration
from flexhost.controller.cable.calibration import Geometry, Residual
from flexhost.controller.cable.machine import CableMachine
from flexhost.controller.errors import InputError
from flexhost.models.base import Array, ModelError
from flexhost.models.cable.design import draw_in_box
from flexhost.models.cable.identify import PRIORS, Identified, Stations, identify
from flexhost.models.cable.rod_model import RodModel
from flexhost.models.cable.surrogate_kernel import monomials

DETERMINED = 0.7  # the data must shrink a parameter's standard deviation to this share of its prior
_APPLIED = ("spool_radii", "backlash", "mounting", "drift")  # the rest act only through the residual
_FEWEST = 12  # stations with taut cables
_LEAST_NOISE = math.radians(0.01)
_WORST_MISFIT = math.radians(1.0)
_DEGREE, _SAMPLES = 4, 160
_LEARNED_DEGREE, _LEARNED_REACH = 2, math.radians(20.0)


def fit_geometry(machine: CableMachine, recording: Recording) -> Fit:
    stations = standstills(machine, recording)
    if stations is None or len(stations.times) <= _FEWEST:
        raise _too_few(recording)
    try:
        found, deviations = _identified(machine, stations)
        model = RodModel(machine.design, found.parts)
        rest, home = model.rest(), model.inverse(np.zeros(3), pushing=True)
    except ModelError as error:
        raise InputError(f"The rod model cannot explain {recording.source}. {error}") from None
    held, slack = found.trusted & found.taut.all(axis=1), ~found.taut.any(axis=1)
    if held.sum() < _FEWEST or not slack.any():
        raise _too_few(recording)
    misfit = float(np.sqrt(np.mean(found.misfits[held] ** 2)))
    if misfit > _WORST_MISFIT:
        raise InputError(
            f"The best model still misses the poses in {recording.source} by {math.degrees(misfit):.1f}°. "
            "Check the [mechanism] table against the prototype, and look for a loose IMU or a slipping cable."
        )
    weights, gain = _learned(machine, found, held)
    values = found.values
    geometry = Geometry(
        mounting=values["mounting"].tolist(),
        drift=values["drift"][0],
        rest_angles=np.median(found.poses[slack], axis=0).tolist(),
        cable_zeros=(rest.lengths - home.lengths).tolist(),
        spool_errors=values["spool_radii"].tolist(),
        backlash=np.maximum(values["backlash"], 0.0).tolist(),
        residual=_residual(machine, model, weights),
        misfit=min(1.0, 3 * misfit / float(np.linalg.norm(found.poses[held], axis=1).mean())),
    )
    notes = [
        f"{found.trusted.sum()} standstills fit to {math.degrees(misfit):.3f}° RMS; "
        f"{(~found.trusted).sum()} more were left out as outliers.",
        f"A learned term cuts the error at left-out standstills by a further {gain:.0%}."
        if gain
        else "The fitted rod model leaves nothing that a learned term could predict.",
        "Single anchors, holes and rods are hard to tell apart. Only their joint effect is applied.",
    ]
    cable = cable_calibration(machine.rig).model_copy(update={"geometry": geometry})
    parameters = _parameters(machine, geometry, values, deviations)
    return Fit(amended(machine.rig, cable=cable), parameters, notes, [_chart(machine, stations, found, held)])


def _identified(machine: CableMachine, stations: Stations) -> tuple[Identified, dict[str, Array]]:
    """The fit with what it cannot determine held nominal, and the uncertainties with nothing held."""
    found = identify(machine.design, stations, _LEAST_NOISE, iterations=12)
    held = {name: ~_determined(name, found.deviations[name]) for name in _APPLIED}
    if any(mask.any() for mask in held.values()):
        return identify(machine.design, stations, _LEAST_NOISE, 12, held), found.deviations
    return found, found.deviations


def _determined(name: str, deviations: Array) -> NDArray[np.bool_]:
    return deviations < DETERMINED * PRIORS[name][1]


def _learned(machine: CableMachine, found: Identified, held: NDArray[np.bool_]) -> tuple[Array, float]:
    """Ridge regression of the misfit in cable length, and the share of leave-one-out error that it saves."""
    poses = found.poses[held]
    # Where the model turns too far, the prototype needs the lengths that the model has for that further pose.
    further = Rotation.from_rotvec(found.misfits[held]) * Rotation.from_euler("xyz", poses)
    errors = machine.drawn.lengths(further.as_euler("xyz")) - machine.drawn.lengths(poses)
    basis = _basis(poses)
    weights, gain = np.zeros((basis.shape[1], 3)), 0.0
    for ridge in (10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01):
        solver = np.linalg.solve(basis.T @ basis + ridge * np.eye(basis.shape[1]), basis.T)
        left_out = (errors - basis @ solver @ errors) / (1 - np.diag(basis @ solver))[:, None]
        saved = 1 - float(np.linalg.norm(left_out) / np.linalg.norm(errors))
        if saved > max(gain, 0.05):
            weights, gain = solver @ errors, saved
    return weights, gain


def _basis(poses: Array) -> Array:
    """It levels off beyond the stations, instead of growing."""
    return monomials(np.tanh(poses / _LEARNED_REACH), _LEARNED_DEGREE)


def _residual(machine: CableMachine, model: RodModel, weights: Array) -> Residual:
    """Half of the samples are in the box of everyday use, and half all over the workspace."""
    drawn, rng = machine.drawn, np.random.default_rng(0)
    draws = (
        draw_in_box(40 * _SAMPLES, rng),
        rng.uniform(drawn.bounds[0], drawn.bounds[1], (400 * _SAMPLES, 3)),
    )
    poses = np.vstack([np.zeros(3), *(draw[drawn.reachable(draw)][: _SAMPLES // 2] for draw in draws)]).round(
        4
    )
    home, lengths = model.unknowns, np.full_like(poses, np.nan)
    for pose, row in zip(poses, lengths, strict=True):
        model.resume(home)
        try:
            row[:] = model.inverse(pose, pushing=True).lengths
        except ModelError:  # the edge of this prototype's workspace is not quite the drawing's
            continue
    extra = lengths - drawn.lengths(poses) + _basis(poses) @ weights
    solved = np.isfinite(extra).all(axis=1)
    extra = (extra - extra[0])[solved].round(7)
    return Residual(degree=_DEGREE, poses=poses[solved].tolist(), lengths=extra.tolist())


def _parameters(
    machine: CableMachine, geometry: Geometry, values: dict[str, Array], deviations: dict[str, Array]
) -> list[Parameter]:
    cables, radius = ("1", "2", "3"), 1 / machine.scale
    points = [f"{cable} {axis}" for cable in cables for axis in "xyz"]
    rods = [f"{half} {rod}" for half in ("upper", "lower") for rod in cables]
    values = values | {"cable_zeros": np.array(geometry.cable_zeros), "backlash": np.array(geometry.backlash)}
    groups = {
        "mounting": ("IMU mounting", machine.axes, "°"),
        "drift": ("IMU drift", [""], "°/min"),
        "spool_radii": ("spool radius", cables, "mm"),
        "cable_zeros": ("cable zero", cables, "mm"),
        "backlash": ("backlash", cables, "mm"),
        "anchors": ("anchor offset", points, "mm"),
        "holes": ("hole offset", points, "mm"),
        "rod_lengths": ("rod length offset", rods, "mm"),
        "rod_stiffness": ("rod stiffness offset", rods, "%"),
        "mass": ("mass offset", [""], "%"),
    }
    parameters = []
    for key, (noun, names, unit) in groups.items():
        known = _determined(key, deviations[key]) | (key == "cable_zeros")
        for name, value, deviation, sure in zip(names, values[key], deviations[key], known, strict=True):
            item = Parameter(f"{noun} {name}".strip(), value if sure else 0.0, deviation, unit, bool(sure))
            if key == "spool_radii":
                item = replace(item, value=radius * (1 + item.value), deviation=radius * deviation)
            parameters.append(item)
    return parameters


def _chart(machine: CableMachine, stations: Stations, found: Identified, held: NDArray[np.bool_]) -> Chart:
    drawing = machine.drawn.angles(stations.lengths[held]) - stations.attitudes[held].as_euler("xyz")
    misses = {"drawing": drawing - np.nanmedian(drawing, axis=0), "fitted": found.misfits[held]}
    number = np.flatnonzero(held).astype(np.float64) + 1
    lines = {name: (number, np.degrees(np.linalg.norm(miss, axis=1))) for name, miss in misses.items()}
    return Chart("Model against IMU, with taut cables", "standstill", "miss (°)", lines, dots=True)


def _too_few(recording: Recording) -> InputError:
    return InputError(
        f"{recording.source} cannot show the geometry. That takes a run from the start of homing, with "
        f"{_FEWEST} or more open-loop stops at different poses. "
        "To record one, run: flexhost calibrate geometry"
    )
