"""What `flexhost model` shows for a cable-driven 3R mechanism."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np
from rich.table import Table

from flexhost.analysis.cable_solvers import compare_solvers
from flexhost.analysis.flexure_tables import text_table
from flexhost.models.base import ModelError
from flexhost.models.cable import ball_joint
from flexhost.models.cable.design import CableDesign
from flexhost.models.cable.mobility import mobility
from flexhost.models.cable.rod_model import RodModel
from flexhost.models.cable.surrogate import Surrogate
from flexhost.models.cable.training import fit_surrogate
from flexhost.models.cable.workspace import preload_lost_yaw, vertical_cable_yaw, workspace


def describe(design: CableDesign, surrogate: Surrogate | None = None) -> dict[str, Any]:
    """The study of a design, ready for JSON, in SI. Fits a surrogate unless given one.

    If the surrogate cannot be fitted, or the solvers compared, that key is null and `notice` says why.
    """
    model = RodModel(design)
    home, frequency = model.inverse(np.zeros(3), pushing=True), model.natural_frequency()
    study: dict[str, Any] = {
        "kind": design.kind,
        "home": {**asdict(home), "frequency_hz": frequency},
        "rest": {**asdict(model.rest()), "frequency_hz": model.natural_frequency()},
        "ball_joint_jacobian": ball_joint.jacobian(design, np.zeros(3)),
        "singular_yaw": {
            "preload_lost": preload_lost_yaw(design),
            "cables_vertical": vertical_cable_yaw(design),
        },
        "mobility": asdict(mobility(design)),
        "workspace": asdict(workspace(design)),
        **dict.fromkeys(["surrogate", "solvers", "notice"]),
    }
    try:
        fitted = surrogate or fit_surrogate(design)
        study["surrogate"] = {"kind": design.surrogate, **asdict(fitted.held_out)}
        study["solvers"] = compare_solvers(design, fitted)
    except ModelError as error:
        study["notice"] = str(error)
    return {name: _plain(value) for name, value in study.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    return (
        np.where(np.isnan(value), np.array(None), value).tolist() if isinstance(value, np.ndarray) else value
    )


def tables(study: dict[str, Any]) -> list[Table]:
    """`describe`'s result for people."""
    shown = [_poses(study), _workspace(study), _mobility(study["mobility"])]
    if study["surrogate"] is None:
        return [*shown, text_table("No surrogate", ["Reason"], [[study["notice"]]])]
    shown.append(_surrogate(study["surrogate"]))
    if study["solvers"] is None:
        return [*shown, text_table("No comparison of solvers", ["Reason"], [[study["notice"]]])]
    return [*shown, _solvers(study["solvers"])]


def _numbers(values: Any, scale: float, digits: int) -> str:
    return ", ".join("-" if value is None else f"{value * scale:z.{digits}f}" for value in np.ravel(values))


def _degrees(values: Any, digits: int = 1) -> str:
    return _numbers(values, 180 / math.pi, digits)


def _poses(study: dict[str, Any]) -> Table:
    home, rest = study["home"], study["rest"]
    rows = [
        ["Roll, pitch, yaw (°)", *(_degrees(pose["angles"]) for pose in (home, rest))],
        ["Platform centre (mm)", *(_numbers(pose["position"], 1e3, 1) for pose in (home, rest))],
        ["Cables (mm)", *(_numbers(pose["lengths"], 1e3, 2) for pose in (home, rest))],
        ["Tensions (N)", *(_numbers(pose["tensions"], 1, 2) for pose in (home, rest))],
        ["Lowest mode (Hz)", *(_numbers(pose["frequency_hz"], 1, 1) for pose in (home, rest))],
    ]
    return text_table("Rod model", ["", "Home", "Rest"], rows)


def _workspace(study: dict[str, Any]) -> Table:
    space, singular = study["workspace"], study["singular_yaw"]
    rows = [
        [
            _degrees(yaw),
            _numbers(space["level_tensions"][row], 1, 2),
            *(_degrees(min(space[limit][row])) for limit in ("taut", "in_range", "usable")),
        ]
        for row, yaw in enumerate(space["yaws"])
    ]
    return text_table(
        "Workspace: tilt in every direction",
        ["Yaw (°)", "Tensions, level (N)", "Taut (°)", "In cable range (°)", "Usable (°)"],
        rows,
        f"Singular at yaw {_degrees(singular['preload_lost'])}° (preload lost), at yaw "
        f"{_degrees(singular['cables_vertical'])}° (cables vertical), and beyond the taut tilt.",
    )


def _mobility(study: dict[str, Any]) -> Table:
    measures = {"Rotation radius (mm)": study["radii"]}
    measures["Centre's offset (mm)"] = [math.hypot(*centre) for centre in study["centres"]]
    rows = [
        [name, *(_numbers(pick(values), 1e3, 1) for pick in (np.mean, min, max))]
        for name, values in measures.items()
        if values
    ]
    caption = (
        f"Of {study['tried']} random cable lengths, {len(study['radii'])} are taut, {study['slack']} slack "
        f"and {study['unstable']} unstable."
    )
    return text_table("Mobility", ["", "Mean", "Least", "Greatest"], rows, caption)


def _surrogate(errors: dict[str, Any]) -> Table:
    rows = [
        [name, _degrees(errors[f"{region}_rms"], 4), _degrees(errors[f"{region}_max"], 4)]
        for name, region in (("Default box", "box"), ("Whole domain", "wide"))
    ]
    caption = f"{errors['poses']:.0f} held-out poses; tensions within {errors['tension_max']:.4f} N."
    title = f"Surrogate ({errors['kind']}) against the rod model"
    return text_table(title, ["", "RMS (°)", "Worst (°)"], rows, caption)


def _solvers(study: dict[str, Any]) -> Table:
    rows = [
        [
            name,
            _degrees(score["rms_rad"], 4),
            _degrees(score["max_rad"], 4),
            _numbers(score["cpu_s"], 1e3, 1),
            str(score["failed"]),
        ]
        for name, score in study["methods"].items()
    ]
    caption = (
        f"{study['poses']} poses in the default box. The rod network's held-out error is "
        f"{study['rod_network_held_out']:.1%} of the loads' spread."
    )
    headers = ["Method", "RMS (°)", "Worst (°)", "CPU (ms)", "Failed"]
    return text_table("Forward kinematics against the rod model", headers, rows, caption)
