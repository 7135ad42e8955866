"""The summary of a run: what `run` and `report` print. Its keys are a contract with outside scripts."""

from typing import Any

import numpy as np

from flexhost.controller.log.reader import RunLog
from flexhost.controller.log.tracking import Tracking, tracking
from flexhost.models.base import Array


def summarise(log: RunLog, poses: Tracking | None = None) -> dict[str, Any]:
    """`poses` saves working out `tracking(log)` a second time."""
    ticks, header, poses = log.ticks, log.header, poses or tracking(log)
    start, fault, end = log.event("start"), log.event("fault"), log.event("end")
    home = poses.true_home
    return {
        "status": log.status,
        "log": str(log.path),
        "rig": header.rig["name"],
        "trajectories": [event.message for event in log.events if event.kind == "trajectory"],
        "site": header.site,
        "rate_hz": header.rate_hz,
        "ticks": len(poses.time),
        "missed_ticks": int(ticks["missed"].sum()),
        "limited_ticks": int(ticks["limited"].sum()),
        "dropped_records": sum(event.details["ticks"] for event in log.events if event.kind == "dropped"),
        "bad_packets": {
            "actuators": _growth(ticks["position_losses"]),
            "sensor": _growth(ticks["sensor_losses"]),
        },
        "wake_late_s": _percentiles(ticks["wake_late"], p50=50, p99=99, max=100),
        "tick_cpu_s": _percentiles(ticks["cpu"], p50=50, p99=99),
        "realtime": start.details["realtime"] if start else {},
        "fault": {"code": fault.details["code"], "message": fault.message} if fault else None,
        "left": end.message if end else None,
        "measured_by": header.measured_by,
        "error": {"measured": _errors(poses, poses.measured), "true": _errors(poses, poses.true)},
        "homing_error": None
        if home is None or np.isnan(home).any()
        else dict(zip(poses.axes, home.tolist(), strict=True)),
    }


def _errors(poses: Tracking, pose: Array | None) -> dict[str, dict[str, float]] | None:
    """An axis that nothing measured is left out: it has no error, not an error of zero."""
    if pose is None:
        return None
    errors = {}
    for axis, column in zip(poses.axes, poses.error(pose)[poses.on_track].T, strict=True):
        if len(known := column[np.isfinite(column)]):
            errors[axis] = {"rms": float(np.sqrt(np.mean(known**2))), "max": float(np.abs(known).max())}
    return errors or None


def _percentiles(values: Array, **ranks: float) -> dict[str, float | None]:
    return {name: float(np.percentile(values, rank)) if len(values) else None for name, rank in ranks.items()}


def _growth(counter: Array) -> int:
    return int(counter[-1] - counter[0]) if len(counter) else 0
