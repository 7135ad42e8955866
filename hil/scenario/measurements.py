"""What is measured of a run. A name ends in its unit, and the plant's figures are its true state."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from flexhost.controller.log.reader import RunLog
from flexhost.controller.log.tracking import tracking
from flexhost.controller.rig.tables import Rig
from flexhost.models.cable.design import CableDesign

if TYPE_CHECKING:
    from flexhost.hil.simulation import Simulation

MEASUREMENTS = {
    "detect_ms": "From the first injected fault to the tick that tripped.",
    "stop_ticks": "From that tick until the last goal that asks for more motion reaches an emulated device.",
    "hold_ticks": "The same for any goal, including those that pull an actuator back to where it stands.",
    "bad_packets": "Lost, late or corrupt packets that the drivers counted.",
    "missed_ticks": "Ticks that the loop skipped.",
    "error_um": "Largest true position error while tracking.",
    "error_deg": "Largest true angle error while tracking.",
    "tension_n": "3R: highest cable tension on the platform.",
    "spool_tension_n": "3R: highest tension at a spool, which a jam raises.",
    "final_tension_n": "3R: highest tension once the run is over.",
    "cable_mm": "3R: shortest cable.",
    "yaw_deg": "3R: highest yaw.",
    "tilt_deg": "3R: highest tilt.",
    "unstable_steps": "3R: steps of the plant at which the rods had no stable shape.",
    "limp_winches": "3R: winches without torque once the run is over.",
    "stroke_percent": "Flexure: furthest travel from mid-stroke, of half the nominal stroke.",
    "voltage_percent": "Flexure: furthest voltage from the middle of its rating, of half that rating.",
    "stress_percent": "Flexure: highest hinge stress, of the allowable.",
    "final_stroke_percent": "Flexure: as `stroke_percent`, of the actuator nearest mid-stroke at the end.",
}

_STOP_TICKS = 3.0
_STROKE = 110.0  # %: gain error and creep alone take a stage that is at 0 V a few per cent past 100


def default_limits(rig: Rig) -> tuple[dict[str, float], dict[str, float]]:
    """The lower and upper limits that every scenario is held to, unless it names others."""
    design = rig.mechanism
    if not isinstance(design, CableDesign):
        upper = {"stroke_percent": _STROKE, "voltage_percent": 100.0, "stress_percent": 100.0}
        return {}, upper | {"stop_ticks": _STOP_TICKS}
    upper = {"tension_n": design.max_tension_n, "yaw_deg": design.max_yaw_deg, "stop_ticks": _STOP_TICKS}
    return {"cable_mm": design.cable_min_mm}, upper | {"unstable_steps": 0.0, "limp_winches": 0.0}


def of_plant(simulation: "Simulation") -> dict[str, float]:
    """With real actuators, only what is known of the simulated mechanism."""
    from flexhost.hil.plants.cable import CablePlant
    from flexhost.hil.plants.winch import DUTY_LIMIT

    plant, drives, emulated = simulation.plant, simulation.drives, simulation.mirror is None
    plant.advance(simulation.timeline.now)
    peaks = plant.peaks()
    if isinstance(plant, CablePlant):
        return {
            "tension_n": peaks["tension_n"],
            "spool_tension_n": peaks["spool_tension_n"],
            "final_tension_n": float(plant.equilibrium.tensions.max()),
            "cable_mm": peaks["cable_length_min_m"] * 1e3,
            "yaw_deg": math.degrees(peaks["yaw_rad"]),
            "tilt_deg": math.degrees(peaks["tilt_rad"]),
            "unstable_steps": peaks["unsolved_steps"],
        } | ({"limp_winches": float((drives.state[:, DUTY_LIMIT] == 0).sum())} if emulated else {})
    found = {"stress_percent": 100 * peaks["stress_fraction"]}
    if emulated:
        half = drives.settings.stroke_um * 1e-6 / 2
        found["stroke_percent"] = 100 * max(peaks["travel_max_m"], -peaks["travel_min_m"]) / half
        found["voltage_percent"] = round(100 * peaks["voltage_fraction"], 6)
        found["final_stroke_percent"] = 100 * float(np.abs(drives.travel).min()) / half
    return found


def of_log(log: RunLog) -> dict[str, float]:
    ticks, poses = log.ticks, tracking(log)
    losses = ticks["position_losses"] + ticks["sensor_losses"]
    found = {
        "bad_packets": float(np.ptp(losses)) if len(losses) else 0.0,
        "missed_ticks": float(ticks["missed"].sum()),
    }
    if poses.true is not None:
        errors = np.abs(poses.error(poses.true)[poses.on_track])
        lengths = np.isin(poses.axes, ("x", "y", "z"))
        for name, part in (
            ("error_um", errors[:, lengths] * 1e6),
            ("error_deg", np.degrees(errors[:, ~lengths])),
        ):
            if np.isfinite(part).any():
                found[name] = float(np.nanmax(part))
    return found


def out_of_limits(
    measured: Mapping[str, float], lower: Mapping[str, float], upper: Mapping[str, float]
) -> list[str]:
    return [
        f"{name} is {measured[name]:.4g}, {side} the limit of {limit:g}."
        for limits, sign, side in ((upper, 1, "above"), (lower, -1, "below"))
        for name, limit in limits.items()
        if name in measured and not sign * measured[name] <= sign * limit
    ]
