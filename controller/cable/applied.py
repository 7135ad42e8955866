"""From a 3R's calibration, or the lack of one, to the numbers that the machine and its law work with."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flexhost.controller.cable.calibration import CableCalibration
from flexhost.controller.errors import InputError
from flexhost.controller.rig.tables import Rig
from flexhost.models.base import Array, ModelError
from flexhost.models.cable.design import CableDesign
from flexhost.models.cable.surrogate import Surrogate

_DRAWING_MISFIT = 0.03


class Adjustments(NamedTuple):
    spool_radii: Array  # m
    backlash: Array  # rad of winch angle, either way, beyond the encoder
    play: Array  # likewise, all the way from the command to the platform
    sag: Array  # rad by which a command leads its encoder in the middle of that play
    sensor_late: float  # s by which a sample is older than its driver says
    platform_lag: float  # s behind the encoders
    expected_drift: float  # rad/s
    misfit: float  # of the encoders' pose, as a share of its distance from home


def cable_calibration(rig: Rig) -> CableCalibration:
    return (rig.calibration and rig.calibration.cable) or CableCalibration()


def adjustments(rig: Rig) -> Adjustments:
    assert isinstance(rig.mechanism, CableDesign) and rig.sensor is not None
    found, radius, none = cable_calibration(rig), rig.mechanism.spool_radius_mm / 1e3, np.zeros(3)
    geometry, timing = found.geometry, found.timing
    backlash = np.array(geometry.backlash if geometry else none) / 2 / radius
    delay = timing.sensor_delay if timing else None
    return Adjustments(
        spool_radii=radius * (1 + np.array(geometry.spool_errors if geometry else none)),
        backlash=backlash,
        play=backlash + np.array(timing.dead_band if timing else none) / 2 / radius,
        sag=np.array(timing.sag if timing else none) / radius,
        sensor_late=0.0 if delay is None else delay - rig.sensor.delay_ms / 1e3,
        platform_lag=timing.platform_lag if timing else 0.0,
        expected_drift=geometry.drift if geometry else 0.0,
        misfit=geometry.misfit if geometry else _DRAWING_MISFIT,
    )


def as_calibrated(drawn: Surrogate, rig: Rig) -> Surrogate:
    """The drawing's surrogate with the prototype's residual, and its pose and lengths at rest."""
    geometry = cable_calibration(rig).geometry
    if geometry is None:
        return drawn
    residual = geometry.residual
    try:
        model = drawn.corrected(np.array(residual.poses), np.array(residual.lengths), residual.degree)
    except ModelError as error:
        raise InputError(f"The calibration's residual is damaged. {error} Calibrate again.") from None
    rest_lengths = model.lengths(np.zeros(3)) + geometry.cable_zeros
    return replace(model, rest_angles=np.array(geometry.rest_angles), rest_lengths=rest_lengths)
