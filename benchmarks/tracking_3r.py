"""Simulated tracking of the 3R on ten plants, beside the paper's open-loop ball-joint method."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from flexhost.controller.log.reader import read_log
from flexhost.controller.log.summary import summarise
from flexhost.controller.plan import find_trajectory, make_plan
from flexhost.controller.precompute import build_machine
from flexhost.controller.rig.load import load_rig
from flexhost.models.base import Array
from flexhost.opening import open_session

SEEDS = range(10)
PAPER = {"control.mode": "open-loop", "control.inverse": "ball-joint"}


def run(trajectory: str, seed: int, overrides: dict[str, Any]) -> dict[str, Any]:
    machine = build_machine(load_rig("cable-3r", {"simulation.seed": seed, **overrides}))
    with tempfile.TemporaryDirectory() as folder:
        with open_session(machine, "virtual", Path(folder, "run.mcap")) as session:
            session.connect()
            session.start()
            session.follow(make_plan(machine, find_trajectory(machine, trajectory)), keep=False)
        return summarise(read_log(session.log))


def rms_degrees(runs: list[dict[str, Any]], kind: str) -> Array:
    """(seeds, axes)"""
    return np.degrees([[axis["rms"] for axis in summary["error"][kind].values()] for summary in runs])


def main() -> None:
    np.set_printoptions(precision=3, suppress=True)
    cases = {"three-axis": ("three-axis", {}), "lissajous": ("lissajous", {}), "paper": ("lissajous", PAPER)}
    runs = {name: [run(path, seed, keys) for seed in SEEDS] for name, (path, keys) in cases.items()}
    print("Simulated RMS error in degrees (roll, pitch, yaw) over ten seeds")
    for name, summaries in runs.items():
        for kind in ("measured", "true"):
            errors = rms_degrees(summaries, kind)
            print(f"{name:11} {kind:9} median {np.median(errors, axis=0)}  worst {errors.max(axis=0)}")
    for kind in ("measured", "true"):
        paper, ours = (
            np.linalg.norm(rms_degrees(runs[name], kind), axis=1) for name in ("paper", "lissajous")
        )
        print(f"paper / ours, {kind}: median {np.median(paper / ours):.1f}, worst {(paper / ours).min():.1f}")
    homing = np.degrees([np.linalg.norm(list(run["homing_error"].values())) for run in runs["lissajous"]])
    print(f"homing's own error: median {np.median(homing):.2f}°, worst {homing.max():.2f}°, all {homing}")


if __name__ == "__main__":
    main()
