"""The summary and the exports, against closed forms and against the log's raw JSON."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from mcap.reader import make_reader
from scipy.io import loadmat
from scipy.spatial.transform import Rotation

from flexhost.controller.log.export import columns
from flexhost.controller.log.summary import summarise
from flexhost.controller.log.tracking import pose_difference

ANGLES = ("roll", "pitch", "yaw")


@pytest.fixture
def hop(cli, markup):
    Path("hop.csv").write_text("t_s,x_um,y_um,z_um\n0,0,0,0\n0.5,20,-10,5\n1,0,0,0\n")
    named = f"name={json.dumps(markup)}"
    return cli("run", "3pss", "hop.csv", "--virtual", "--log", "a.mcap", "--set", named, "--json")


def test_a_sine_error_has_its_closed_form_rms_and_homing_does_not_count(made_log):
    wave = 2e-6 * np.sin(2 * np.pi * np.arange(401) / 100)
    wave[0] = 1.0
    error = summarise(made_log(np.zeros((401, 2)), np.column_stack([wave, wave * np.nan])))["error"]
    assert error == {"measured": {"x": pytest.approx({"rms": 2e-6 / 2**0.5, "max": 2e-6})}, "true": None}


def test_a_sensors_delay_is_not_a_tracking_error(made_log):
    ramp = np.outer(np.arange(100), [1e-6, 2e-6])
    log = made_log(ramp, ramp - 3 * ramp[1])
    log.ticks["measured_time"] -= 0.03
    assert summarise(log)["error"]["measured"]["y"]["max"] < 1e-15


def test_the_3rs_error_is_a_rotation_about_the_bases_axes(made_log):
    """At a yaw of 90°, the platform's roll axis is the base's y axis."""
    target = np.tile([0.0, 0.0, np.pi / 2], (5, 1))
    error = summarise(made_log(target, target + np.array([0.01, 0, 0]), axes=ANGLES))["error"]["measured"]
    assert [error[axis]["rms"] for axis in ANGLES] == pytest.approx([0, 0.01, 0], abs=1e-12)


def test_large_rotation_errors_agree_with_scipy():
    poses, targets = np.random.default_rng(0).uniform(-1.5, 1.5, (2, 50, 3))
    turns = Rotation.from_euler("xyz", poses) * Rotation.from_euler("xyz", targets).inv()
    assert pose_difference(ANGLES, poses, targets) == pytest.approx(turns.as_rotvec())


def test_the_true_error_counts_from_where_homing_ended(made_log):
    true = np.array([[5e-6, 0], [6e-6, 0], [6e-6, 0]])
    summary = summarise(made_log(np.zeros((3, 2)), None, true))
    assert summary["homing_error"] == {"x": 5e-6, "y": 0}
    assert summary["error"]["true"]["x"] == pytest.approx({"rms": 1e-6, "max": 1e-6})
    assert not any(name.startswith("measured") for name in columns(made_log(np.zeros((3, 2)), None, true)))


def test_timing_figures_are_percentiles_and_counts(made_log):
    log = made_log(np.zeros((101, 2)), None)
    log.ticks["wake_late"][:] = np.arange(101)[::-1] * 1e-6
    log.ticks["missed"][[3, 50]] = 2, 5
    log.ticks["position_losses"][:] = 4 + (np.arange(101) > 60)
    summary = summarise(log)
    assert summary["wake_late_s"] == pytest.approx({"p50": 50e-6, "p99": 99e-6, "max": 100e-6})
    assert (summary["ticks"], summary["missed_ticks"], summary["bad_packets"]["actuators"]) == (101, 7, 1)


def test_the_summary_agrees_with_a_calculation_from_the_raw_messages(hop):
    messages = {"/tick": [], "/truth": [], "/event": []}
    with Path("a.mcap").open("rb") as file:
        for _, channel, message in make_reader(file).iter_messages(log_time_order=False):
            messages[channel.topic].append(json.loads(message.data))
    ticks = messages["/tick"]
    tracked, home = [t for t in ticks if t["phase"] == "track"], next(t for t in ticks if t["mode"] == 1)
    truth = {round(row["t_s"], 6): row["pose"][0] for row in messages["/truth"]}
    sensed = sorted({(t["measured_t_s"], t["measured"][0]) for t in ticks if t["measured"][0] is not None})
    poses = {
        "true": [truth[round(t["t_s"], 6)] - truth[round(home["t_s"], 6)] for t in tracked],
        "measured": np.interp([t["t_s"] for t in tracked], *zip(*sensed, strict=True)),
    }
    assert (hop["ticks"], len(tracked)) == (len(ticks), 101)
    for kind, pose in poses.items():
        errors = [abs(x - tick["target"][0]) for x, tick in zip(pose, tracked, strict=True)]
        rms = (sum(error**2 for error in errors) / len(errors)) ** 0.5
        assert hop["error"][kind]["x"] == pytest.approx({"rms": rms, "max": max(errors)}, rel=1e-6)


def test_the_three_exports_hold_the_same_numbers_and_no_users_text(cli, hop):
    for name in ("a.csv", "a.npz", "a.MAT"):
        assert cli("export", "a.mcap", name, "--json")["rows"] == hop["ticks"]
    text = Path("a.csv").read_text()
    rows, arrays, matlab = list(csv.DictReader(text.splitlines())), np.load("a.npz"), loadmat("a.MAT")
    assert hop["rig"].startswith("=") and "=" not in text and "nan" not in text
    assert list(rows[0]) == list(arrays) and rows[0]["target_x_m"] == ""
    for name in set(arrays) - {"phase"}:
        np.testing.assert_array_equal([float(row[name] or "nan") for row in rows], arrays[name])
        np.testing.assert_array_equal(matlab[name], arrays[name][:, None])
    assert [row["phase"] for row in rows] == list(arrays["phase"]) == [p.strip() for p in matlab["phase"]]
    tracked = arrays["phase"] == "track"
    assert arrays["target_x_m"][tracked][50] == pytest.approx(20e-6)
    error = (arrays["true_x_m"] - arrays["target_x_m"])[tracked]
    assert np.abs(error).max() == pytest.approx(hop["error"]["true"]["x"]["max"])


def test_a_log_cut_before_its_first_tick_still_exports_and_reports(cli, hop):
    whole = Path("a.mcap").read_bytes()
    Path("cut.mcap").write_bytes(whole[: whole.index(b'{"phase":"')])
    for name in ("a.csv", "a.npz", "a.mat"):
        assert cli("export", "cut.mcap", name, "--json") == {"file": name, "rows": 0, "status": "incomplete"}
    assert cli("report", "cut.mcap", "--html", "a.html", "--json")["error"]["measured"] is None


def test_an_unknown_export_format_is_refused(cli, hop):
    assert ".csv, .npz, .mat" in cli("export", "a.mcap", "a.xlsx", status=2)
