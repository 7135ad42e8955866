"""Simulated calibration, learning and input shaping of piezo stages, on ten plants each.

Run it with `tracking` or `shaping` for one part, and then with seeds for fewer plants.
"""

import itertools
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from flexhost.calibration.flexure import steps as flexure
from flexhost.calibration.flexure.fit import fit_stage
from flexhost.calibration.learning import Pass, default_cutoff, learn
from flexhost.calibration.procedure import Step, amended, calibrated
from flexhost.calibration.recording import Recording, read_recording
from flexhost.calibration.response import step as response
from flexhost.controller.dynamics import dynamics_of
from flexhost.controller.flexure.machine import FlexureMachine
from flexhost.controller.log.reader import read_log
from flexhost.controller.log.tracking import tracking
from flexhost.controller.plan import Plan, find_trajectory, make_plan
from flexhost.controller.precompute import build_machine
from flexhost.controller.rig.load import load_rig
from flexhost.controller.rig.tables import Rig
from flexhost.controller.session import Session
from flexhost.controller.trajectory.core import Trajectory
from flexhost.models.base import Array
from flexhost.opening import open_session

FAST = {
    "actuators.driver": "pi-gcs",
    "actuators.closed_loop": False,
    "actuators.baud": 921_600,
    "sensor.baud": 921_600,
    "sensor.rate_hz": 1000,
    "loop.rate_hz": 1000,
}
_PASSES = 8  # as `flexhost learn`
_STEP = np.array([1.5e-6, 1.5e-6, 1.0e-6])  # m: the speed limit lets it through in one tick
_FOLDER, _RUNS = tempfile.TemporaryDirectory(), itertools.count()


def run(rig: Rig, move: Callable[[Session], object]) -> Path:
    """Each run finds the plant as it powers up."""
    with open_session(build_machine(rig), "virtual", Path(_FOLDER.name, f"{next(_RUNS)}.mcap")) as session:
        session.connect()
        session.start()
        move(session)
    return session.log


def calibrate(rig: Rig, step: Step) -> tuple[Rig, Recording]:
    recording = read_recording(run(rig, step.record), rig)
    return calibrated(rig, step.fit(build_machine(rig), recording).calibration), recording


def true_error(rig: Rig, plan: Plan) -> Array:
    seen = tracking(read_log(run(rig, lambda session: session.follow(plan, keep=False))))
    assert seen.true is not None
    return seen.error(seen.true)[seen.on_track]


def default_plan(rig: Rig) -> Plan:
    machine = build_machine(rig)
    return make_plan(machine, find_trajectory(machine, None))


def tracking_errors(seed: int) -> dict[str, float]:
    linear = load_rig("3pss-open-loop", {"simulation.seed": seed})
    mapped, recording = calibrate(linear, *flexure.steps(linear))
    rig = calibrate(mapped, *response.steps(linear))[0]
    pure = fit_stage(FlexureMachine(linear), recording, accommodation=False).calibration
    plain = calibrated(rig, amended(rig, flexure=pure))
    passes: list[Pass] = []
    run(
        rig,
        lambda session: learn(
            session, default_plan(rig), _PASSES, default_cutoff(session.machine), passes.append
        ),
    )
    cases = {
        "linear drive": (linear, default_plan(linear)),
        "calibrated, no accommodation": (plain, default_plan(plain)),
        "calibrated": (rig, default_plan(rig)),
        "calibrated and learned": (rig, min(passes, key=lambda one: one.score).plan),
    }
    return {name: float(np.sqrt(np.mean(true_error(*case) ** 2) * 3)) for name, case in cases.items()}


def ringing(seed: int) -> dict[str, float]:
    """RMS about a slow curve, which takes out creep, over 50 ms from when the longest filter has ended."""
    rig = load_rig("3pss-open-loop", {"simulation.seed": seed, **FAST})
    rig = calibrate(rig, *response.steps(rig))[0]
    found = {}
    for shaper in ("none", "zv", "zvd", "notch"):
        shaped = calibrated(
            rig, amended(rig, dynamics=dynamics_of(rig).model_copy(update={"shaper": shaper}))
        )
        machine = build_machine(shaped)
        step = Trajectory("step", machine.axes, 0.2, lambda t: np.outer(t > 0.0995, _STEP))
        after = true_error(shaped, make_plan(machine, step))[115:165]
        slow = np.vander(np.linspace(-1, 1, len(after)), 3)
        found[shaper] = float(np.sqrt(np.linalg.lstsq(slow, after, rcond=None)[1].sum() / len(after)))
    return found


def report(title: str, measure: Callable[[int], dict[str, float]], seeds: list[int]) -> None:
    print(f"{title} (simulated; true RMS in µm, and how many times below the first)")
    rows = []
    for seed in seeds:
        rows.append(measure(seed))
        print(f"  seed {seed}:", *(f"{value * 1e6:.4g}" for value in rows[-1].values()), flush=True)
    values = np.array([list(row.values()) for row in rows]) * 1e6
    for name, column, ratio in zip(rows[0], values.T, values[:, 0] / values.T, strict=True):
        print(
            f"{name:29} median {np.median(column):7.3g}, worst {column.max():7.3g};  "
            f"median {np.median(ratio):.1f} times, worst {ratio.min():.1f}"
        )


def main() -> None:
    parts, seeds = sys.argv[1:2] or ["tracking", "shaping"], [*map(int, sys.argv[2:])] or [*range(10)]
    if "tracking" in parts:
        report("3pss-open-loop on spherical-spiral, sensor not fed back", tracking_errors, seeds)
    if "shaping" in parts:
        report("Ringing after a step, GCS in volts at 1000 Hz", ringing, seeds)


if __name__ == "__main__":
    main()
