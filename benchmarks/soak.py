"""Soak tests in virtual time, too long for CI. Both exit with status 1 on any finding.

python benchmarks/soak.py hour      # 1 % packet loss on every link: no false trip, and flat memory
python benchmarks/soak.py faults    # 1,000 runs with random faults: no limit of the plant passed
"""

import argparse
import contextlib
import resource
import sys
import tempfile
import time
from collections import Counter
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from flexhost.controller.plan import find_trajectory, make_plan
from flexhost.controller.precompute import build_machine
from flexhost.controller.rig.load import load_rig
from flexhost.controller.session import Session
from flexhost.hil.benches import SteppedBench
from flexhost.hil.scenario.family import Options
from flexhost.hil.scenario.schema import Scenario, build_scenario
from flexhost.hil.scenario.sweep import run_scenarios

FLAT = 5.0  # MB of growth after the first lap

# Each argument is a range to draw from, or a tuple of choices.
NOISE = {"probability": [0.0, 0.5], "duration_s": [0.02, 0.5], "direction": ("to-host", "to-device", "both")}
LINE: dict[str, dict[str, Any]] = {
    **dict.fromkeys(("drop-packets", "drop-bytes", "corrupt-bytes", "duplicate-bytes", "split-bytes"), NOISE),
    "delay-bytes": {**NOISE, "delay_ms": [1.0, 40.0]},
    "unplug": {},
}
HOST = {"host-stall": {"duration_s": [0.01, 0.6]}}
CABLE, UNIT, BRIEF = {"cable": (1, 2, 3)}, {"actuator": (1, 2, 3)}, {"duration_s": [0.02, 0.5]}
WINCHES = {
    **dict.fromkeys(("cable-snap", "cable-jam"), CABLE),
    **dict.fromkeys(("jam-spool", "overload", "overheat", "supply-voltage", "turn-glitch"), UNIT),
    **dict.fromkeys(("brown-out", "servo-silent"), UNIT | BRIEF),
}
IMU = {
    "imu-freeze": {},
    "imu-silent": BRIEF,
    "imu-jump": {"angle_deg": [-30.0, 30.0], "axis": ("roll", "pitch", "yaw")},
    "magnetic-yaw": {"angle_deg": [-40.0, 40.0], "over_s": [0.2, 4.0]},
    "brown-out": BRIEF,
}
POSE_SENSOR = {"sensor-freeze": {}, "sensor-nan": {}, "sensor-jump": {"distance_um": [-200.0, 200.0]}}
# Rig, its overrides, its bench, and the share of the runs.
RIGS: list[tuple[str, dict[str, Any], dict[str, Any], float]] = [
    ("3pss", {"safety.on_fault": "park"}, {}, 0.15),
    ("3pss-open-loop", {}, {}, 0.15),
    ("3prs", {"actuators.driver": "jena-nv200"}, {}, 0.1),
    ("2prs-2pss", {"actuators.driver": "jena-ddrive"}, {}, 0.1),
    ("2prs-2pss", {"safety.on_fault": "park"}, {}, 0.05),
    ("n4r", {}, {}, 0.1),
    ("cable-3r", {}, {}, 0.25),
    ("cable-3r", {"safety.on_fault": "park"}, {"actuators": {"model": 310}}, 0.1),
]


def hour(rig: str, seconds: float) -> bool:
    machine = build_machine(load_rig(rig))
    plan = make_plan(machine, find_trajectory(machine, None))
    memory = []
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.closing(SteppedBench(machine.rig)) as bench,
        Session(machine, bench.site, Path(folder) / "soak.mcap") as session,
    ):
        session.connect()
        session.start()
        for link in bench.simulation.timeline.links:
            link.faults()["drop-packets"](probability=0.01, direction="both")
        while (tick := session.supervisor.latest)["time"] < seconds:
            session.follow(plan, keep=False)  # a trip raises
            memory.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
            print(f"{session.supervisor.latest['time']:.0f} s, {memory[-1]:.1f} MB", file=sys.stderr)
    print(
        f"{rig}: {tick['time']:.0f} s without a trip; {tick['position_losses']} actuator and "
        f"{tick['sensor_losses']} sensor packets lost. Peak memory {memory[0]:.1f} MB after the first lap, "
        f"{memory[-1]:.1f} MB after the last."
    )
    return memory[-1] - memory[0] < FLAT


def random_fault(rig: str, rng: np.random.Generator) -> dict[str, Any]:
    unit = {"actuator": tuple(range(1, load_rig(rig).mechanism.actuator_count + 1))}
    piezos = {
        **dict.fromkeys(("amplifier-saturation", "amplifier-error", "stage-jam"), unit),
        **dict.fromkeys(("amplifier-silent", "brown-out"), unit | BRIEF),
    }
    sensor = {"cable-3r": IMU, "3pss-open-loop": POSE_SENSOR}.get(rig)
    menus = {"actuators": {**LINE, **HOST, **(WINCHES if rig == "cable-3r" else piezos)}}
    menus |= {"sensor": LINE | sensor} if sensor else {}
    choices = [(device, *entry) for device, menu in menus.items() for entry in menu.items()]
    device, kind, arguments = choices[rng.integers(len(choices))]
    fault = {"kind": kind, "device": device, "at_s": round(rng.uniform(0.0, 1.5), 4)}
    if rng.random() < 0.15:
        fault |= {"after": "start", "at_s": round(rng.uniform(0.0, 20.0 if rig == "cable-3r" else 1.0), 4)}
    for name, span in arguments.items():
        fault[name] = (
            round(rng.uniform(*span), 4) if isinstance(span, list) else span[rng.integers(len(span))]
        )
    return fault


def random_scenarios(runs: int, seed: int) -> list[Scenario]:
    rng, scenarios = np.random.default_rng(seed), []
    for rig, overrides, bench, share in RIGS:
        motion = {"trajectory": "lissajous"} if rig == "cable-3r" else {"speed_factor": 2}
        for _ in range(round(share * runs)):
            document = {
                "rig": rig,
                **motion,
                "duration_s": 2.0,
                "seeds": [seed + int(rng.integers(3))],
                "set": overrides,
                "bench": bench,
                "fault": [random_fault(rig, rng) for _ in range(1 + (rng.random() < 0.2))],
                "expect": {"fault": "any", "may_complete": True},
            }
            if down := sum(f["kind"] in ("overload", "overheat", "brown-out") for f in document["fault"]):
                document["expect"] |= {"max": {"limp_winches": down}} if rig == "cable-3r" else {}
            scenarios.append(build_scenario(document, f"{rig}-{len(scenarios)}"))
    return scenarios


def faults(runs: int, seed: int, jobs: int) -> bool:
    scenarios = random_scenarios(runs, seed)
    options = Options(logs=Path("runs/soak"), jobs=jobs)
    verdicts = []
    for (rig, overrides), group in groupby(scenarios, lambda one: (one.table.rig, one.table.set)):
        batch = list(group)
        verdicts += run_scenarios(batch, options)
        for scenario, verdict in zip(batch, verdicts[-len(batch) :], strict=True):
            if not verdict.passed:
                injected = [fault.model_dump(exclude_defaults=True) for fault in scenario.table.fault]
                print(verdict.name, f"seed {verdict.seed}", injected, *verdict.problems)
        print(f"{rig} {overrides}: {len(verdicts)} runs so far", flush=True)
    print(dict(Counter(verdict.outcome for verdict in verdicts)))
    print(dict(Counter(verdict.fault.code if verdict.fault else "completed" for verdict in verdicts)))
    for name in sorted({name for verdict in verdicts for name in verdict.measurements}):
        values = [verdict.measurements[name] for verdict in verdicts if name in verdict.measurements]
        print(f"{name:22} {min(values):10.4g} to {max(values):.4g}")
    return all(verdict.passed for verdict in verdicts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("test", choices=("hour", "faults"))
    parser.add_argument("--rig", default="cable-3r", help="for the hour")
    parser.add_argument("--seconds", type=float, default=3600.0)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    given, began = parser.parse_args(), time.monotonic()
    sound = (
        hour(given.rig, given.seconds) if given.test == "hour" else faults(given.runs, given.seed, given.jobs)
    )
    print(f"{time.monotonic() - began:.0f} s on the wall clock")
    sys.exit(0 if sound else 1)
