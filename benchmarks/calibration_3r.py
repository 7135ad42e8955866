"""Simulated accuracy of the 3R on ten plants: calibrated, then after learning, beside the paper's method."""

import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from flexhost.calibration import learning
from flexhost.calibration.guided import Workbook, steps_for
from flexhost.calibration.held_out import held_out_trajectory
from flexhost.controller.log.reader import read_log
from flexhost.controller.log.tracking import tracking
from flexhost.controller.machine import Machine
from flexhost.controller.plan import Plan, find_trajectory, make_plan
from flexhost.controller.precompute import build_machine
from flexhost.controller.rig.load import load_rig
from flexhost.controller.session import Session
from flexhost.models.base import Array
from flexhost.opening import open_session

SEEDS = range(10)
PAPER = {"control.mode": "open-loop", "control.inverse": "ball-joint"}


def record(machine: Machine, log: Path, move: Callable[[Session], object]) -> None:
    with open_session(machine, "virtual", log) as session:
        session.connect()
        session.start()
        move(session)


def true_errors(machine: Machine, log: Path, move: Callable[[Session], object]) -> tuple[list[Array], Array]:
    """In degrees: the RMS error of each trajectory that `move` follows, and homing's own error."""
    record(machine, log, move)
    poses = tracking(read_log(log))
    assert poses.true is not None and poses.true_home is not None
    errors, edges = poses.error(poses.true), np.flatnonzero(np.diff(poses.on_track)) + 1
    rms = [np.sqrt(np.mean(errors[start:end] ** 2, axis=0)) for start, end in edges.reshape(-1, 2)]
    return list(np.degrees(rms)), np.degrees(poses.true_home)


def plan(machine: Machine, name: str) -> Plan:
    return make_plan(machine, find_trajectory(machine, name))


def one_plant(seed: int, folder: Path) -> dict[str, Array]:
    drawn = build_machine(load_rig("cable-3r", {"simulation.seed": seed}))
    book = Workbook(folder, "virtual", record, lambda _: None, restart=True)
    outcome = book.run(drawn, steps_for(drawn.rig), held_out_trajectory(drawn, None))
    assert outcome.comparison is not None
    machine = build_machine(outcome.rig) if outcome.comparison.improved else drawn
    passes: list[learning.Pass] = []

    def follow_and_learn(session: Session) -> None:
        for name in ("tilt-circle", "lissajous"):
            session.follow(replace(plan(machine, name), feedback=False), keep=False)
        learning.learn(
            session, plan(machine, "lissajous"), 8, learning.default_cutoff(machine), passes.append
        )

    (circle, open_loop, feedback, *_), home = true_errors(machine, folder / "a.mcap", follow_and_learn)
    best = min(passes, key=lambda one: one.score).plan
    (learned,), _ = true_errors(machine, folder / "b.mcap", lambda session: session.follow(best))
    paper = build_machine(load_rig("cable-3r", {"simulation.seed": seed, **PAPER}))
    (theirs,), found = true_errors(paper, folder / "c.mcap", lambda s: s.follow(plan(paper, "lissajous")))
    return {
        "lissajous, the paper's method": theirs,
        "lissajous, calibrated, open loop": open_loop,
        "lissajous, calibrated, feedback": feedback,
        "lissajous, calibrated and learned": learned,
        "tilt-circle, calibrated, open loop": circle,
        "homing's own error, uncalibrated": np.linalg.norm(found, keepdims=True),
        "homing's own error, calibrated": np.linalg.norm(home, keepdims=True),
        "saved": np.array([float(outcome.comparison.improved)]),
    }


def in_scratch_folder(seed: int) -> dict[str, Array]:
    with tempfile.TemporaryDirectory() as folder:
        return one_plant(seed, Path(folder))


def main() -> None:
    np.set_printoptions(precision=3, suppress=True)
    plants = []
    with ProcessPoolExecutor(2) as pool:
        for seed, plant in zip(SEEDS, pool.map(in_scratch_folder, SEEDS), strict=True):
            plants.append(plant)
            print(f"seed {seed}:", *plant.values(), flush=True)
    table = {name: np.array([plant[name] for plant in plants]) for name in plants[0]}
    print(f"Calibrations that improved on held-out motion: {table.pop('saved').sum():.0f} of {len(plants)}")
    print("Simulated true RMS error in degrees (roll, pitch, yaw)")
    for name, errors in table.items():
        print(f"{name:36} median {np.median(errors, axis=0)}  worst {errors.max(axis=0)}")
    ratios = table["lissajous, the paper's method"] / table["lissajous, calibrated and learned"]
    print(f"{'the paper over learned':36} median {np.median(ratios, axis=0)}  worst {ratios.min(axis=0)}")


if __name__ == "__main__":
    main()
