"""The files beside this one are as format 1 wrote them. They are never edited, and must always open whole."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from mcap.stream_reader import StreamReader

import flexhost
from flexhost.controller.log.reader import read_log
from flexhost.controller.log.summary import summarise
from flexhost.controller.rig.load import build_rig
from flexhost.controller.trajectory.load import load_trajectory
from flexhost.hil.scenario.schema import load_scenario

HERE = Path(__file__).parent


def lost(stored, opened, key=""):
    """The keys of `stored` that `opened` lacks or holds differently. It may have gained others."""
    if isinstance(stored, dict) and isinstance(opened, dict):
        return [name for k, item in stored.items() for name in lost(item, opened.get(k), f"{key}.{k}")]
    if isinstance(stored, list) and isinstance(opened, list | tuple) and len(stored) == len(opened):
        return [name for pair in zip(stored, opened, strict=True) for name in lost(*pair, key)]
    return [] if stored == opened else [key]


def stored(name):
    return (json if name.endswith(".json") else tomllib).loads((HERE / name).read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", ["rig-1.toml", "rig-1-flexure.toml"])
def test_a_rig_file_keeps_every_key(name):
    assert lost(stored(name), flexhost.load_rig(HERE / name).document()) == []


def test_a_scenario_keeps_every_key():
    assert lost(stored("scenario-1.toml"), load_scenario(HERE / "scenario-1.toml").table.model_dump()) == []


@pytest.mark.parametrize(
    ("name", "rig", "overrides"),
    [
        ("calibration-1.json", "cable-3r", {}),
        ("calibration-1-piezo.json", "3pss-open-loop", {"mechanism.link_length_mm": 60}),
    ],
)
def test_a_calibration_keeps_every_value(name, rig, overrides):
    opened = flexhost.load_rig(rig, overrides, calibration=HERE / name).calibration
    assert lost(stored(name)["calibration"], opened.model_dump(mode="json")) == []


def test_a_segment_file_keeps_every_segment():
    scan = load_trajectory(HERE / "segments-1.toml", [("x", "y", "z")])
    times = np.linspace(0, scan.duration, 20_001)
    x, y, z = scan.pose(times).T * 1e6
    assert [x.min(), x.max(), y.min(), y.max()] == pytest.approx([-5, 5, -5, 5], abs=0.01)
    assert [z.min(), z.max(), z[-1]] == pytest.approx([1.5 - 2, 1.5 + 2, 3 * 0.5], abs=0.01)
    assert np.abs(x[times > scan.duration - 5]).max() == pytest.approx(1, abs=0.01)  # the chirp


def test_a_run_log_keeps_every_message():
    with (HERE / "run-1.mcap").open("rb") as file:
        records = list(StreamReader(file).records)
    topics = {record.id: record.topic for record in records if hasattr(record, "topic")}
    ticks, events, truth = (
        [json.loads(one.data) for one in records if topics.get(getattr(one, "channel_id", None)) == topic]
        for topic in ("/tick", "/event", "/truth")
    )
    log = read_log(HERE / "run-1.mcap")
    for key in ("target", "command", "position", "sensor", "measured"):
        np.testing.assert_array_equal(log.ticks[key], np.array([tick[key] for tick in ticks], float))
    assert [event.message for event in log.events] == [event["message"] for event in events]
    np.testing.assert_array_equal(log.truth, [[row["t_s"], *row["pose"]] for row in truth])
    assert lost(log.header.rig, build_rig(log.header.rig, "the log").document()) == []
    summary = summarise(log)
    assert (summary["status"], summary["ticks"], summary["trajectories"]) == ("completed", 59, ["step.csv"])
    assert flexhost.read_run(log.path).target[-1] == pytest.approx([8e-6, 0, -3e-6])
