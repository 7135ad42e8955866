"""The file of a learned correction: JSON, tied to one rig, its calibration and one trajectory."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import msgspec
import numpy as np
from pydantic import ValidationError

from flexhost.calibration.destination import require_writable
from flexhost.controller.calibration import Calibration, fingerprint, identity, require_same_rig
from flexhost.controller.errors import InputError
from flexhost.controller.files import replacing
from flexhost.controller.machine import Machine
from flexhost.controller.plan import Plan
from flexhost.controller.text import read_text
from flexhost.models.base import Array

FORMAT = 1
LIMIT_BYTES = 400_000_000
_SAME = 1e-4  # of the largest correction: closer paths are one trajectory, however their files round
_AGAIN = "To learn one for this run, use: flexhost learn"


class _Stamp(msgspec.Struct):
    kind: Literal["flexhost learned correction"]
    format: int


class _Learned(_Stamp):
    """Samples are on the trajectory's own clock, so that they do not depend on the length of its ramps."""

    fingerprint: str
    rig: dict[str, Any]
    calibration: dict[str, Any] | None
    control: dict[str, Any]
    trajectory: str
    duration_s: float
    passes: list[dict[str, float]]  # measured RMS error of each
    start_s: float
    target: list[list[float]]  # the trajectory itself, a row for each tick
    correction: list[list[float]]  # aim minus target, lead included, a row for each tick from `start_s`


def check_destination(path: Path) -> None:
    """Call it before anything moves."""
    require_writable(path)
    if path.exists():
        raise InputError(f"{path} exists and is left as it is. Choose another name.")


def save_learned(path: Path, machine: Machine, plan: Plan, passes: Sequence[dict[str, float]]) -> None:
    rig = machine.rig
    learned = _Learned(
        kind="flexhost learned correction",
        format=FORMAT,
        fingerprint=fingerprint(rig),
        rig=identity(rig),
        calibration=rig.calibration.model_dump(mode="json", exclude_none=True) if rig.calibration else None,
        control=_control(machine),
        trajectory=plan.name,
        duration_s=plan.duration,
        passes=list(passes),
        start_s=float(plan.times[0]),
        target=plan.target[plan.track].round(13).tolist(),
        correction=(plan.aim - plan.target).round(13).tolist(),
    )
    with replacing(path) as file:
        file.write(msgspec.json.encode(learned) + b"\n")


def apply_learned(path: Path, machine: Machine, plan: Plan) -> Plan:
    """`plan` with the correction in `path`. It is refused for any run but the one that it was learned on."""
    learned, target, correction = _read(path)
    require_same_rig(learned.rig, machine.rig, f"{path} was learned on another rig:", _AGAIN)
    for key, value in _control(machine).items():
        if learned.control.get(key) != value:
            raise InputError(
                f"{path} was learned with {key} = {learned.control.get(key)}, not {value}. {_AGAIN}"
            )
    if _calibration(path, learned) != machine.rig.calibration:
        used = "with another calibration" if learned.calibration else "without a calibration"
        raise InputError(f"{path} was learned {used}. Give run the --calibration that learn had.")
    wanted = plan.target[plan.track]
    if target.shape != wanted.shape or (np.abs(target - wanted) > _SAME * machine.correction_bound).any():
        raise InputError(
            f"{path} was learned for {learned.trajectory:.80} ({learned.duration_s:g} s), and this "
            f"trajectory differs from that one. {_AGAIN}"
        )
    times = learned.start_s + np.arange(len(correction)) / plan.rate
    if times[0] > 0 or times[-1] < plan.duration - 1 / plan.rate:
        raise InputError(f"{path} is damaged: its correction does not cover the trajectory. {_AGAIN}")
    columns = [np.interp(plan.times, times, column, left=0.0, right=0.0) for column in correction.T]
    return replace(plan, aim=plan.target + np.column_stack(columns))


def _read(path: Path) -> tuple[_Learned, Array, Array]:
    text = read_text(path, LIMIT_BYTES)
    try:
        if (found := msgspec.json.decode(text, type=_Stamp).format) != FORMAT:
            raise InputError(
                f"{path} has format {found}, and this flexhost reads {FORMAT}. Upgrade flexhost."
            )
        learned = msgspec.json.decode(text, type=_Learned)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{path} is damaged or is not a learned correction ({error}). {_AGAIN}") from None
    if len({len(row) for row in (*learned.target, *learned.correction)}) != 1 or not learned.correction:
        raise InputError(f"{path} is damaged: its rows are missing or differ in length. {_AGAIN}")
    return learned, np.array(learned.target), np.array(learned.correction)


def _calibration(path: Path, learned: _Learned) -> Calibration | None:
    try:
        return None if learned.calibration is None else Calibration.model_validate(learned.calibration)
    except ValidationError:
        raise InputError(f"{path} is damaged in its copy of the calibration. {_AGAIN}") from None


def _control(machine: Machine) -> dict[str, Any]:
    """What the correction makes up for. Feedback may be switched on or off, as it then has nothing to do."""
    return {"control.inverse": machine.rig.inverse, "loop.rate_hz": machine.rig.rate}
