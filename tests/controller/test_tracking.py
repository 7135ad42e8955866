"""Whole runs in virtual time, on the default plant."""

import numpy as np
import pytest

import flexhost
from flexhost.controller.log.reader import read_log

PAPER = {"control.mode": "open-loop", "control.inverse": "ball-joint"}


@pytest.mark.parametrize("seed", [3, 4])  # one starts slack and one taut
def test_the_3r_tracks_within_its_target_and_four_times_better_than_the_papers_method(tmp_path, cli, seed):
    def errors(*options):
        summary = cli(
            "run", "cable-3r", "lissajous", "--virtual", "--json", f"--set=simulation.seed={seed}", *options
        )
        assert np.degrees(np.linalg.norm(list(summary["homing_error"].values()))) < 1
        return [np.degrees([axis["rms"] for axis in kind.values()]) for kind in summary["error"].values()]

    measured, true = errors()
    assert max(*measured, *true) <= 0.15
    if seed == 3:
        paper, _ = errors(*(f"--set={key}={value}" for key, value in PAPER.items()))
        assert np.linalg.norm(paper) >= 4 * np.linalg.norm(measured)


def test_the_encoders_keep_yaw_from_drifting_with_the_imu(tmp_path):
    with flexhost.open_rig("cable-3r", "virtual", log=tmp_path / "run.mcap") as rig:
        result = rig.run(np.zeros((2, 3)), [0.0, 40.0])
    assert abs(np.degrees(result.true[-1, 2])) < 0.1  # the IMU alone is 0.33° off by then


def test_feedback_from_a_pose_sensor_removes_most_of_a_piezos_hysteresis(tmp_path):
    def error(mode):
        rig = flexhost.load_rig("3pss-open-loop", {"control.mode": mode})
        with flexhost.open_rig(rig, "virtual", log=tmp_path / f"{mode}.mcap") as connection:
            return np.sqrt(np.mean(connection.run("circle").true_error ** 2))

    assert error("feedback") < error("open-loop") / 5


def test_a_sensor_in_step_with_the_loop_has_its_samples_dated_and_none_counted_lost(tmp_path):
    with flexhost.open_rig("3pss-open-loop", "virtual", log=tmp_path / "run.mcap") as rig:
        rig.wait(10.0)
    ticks = read_log(rig.log).ticks
    np.testing.assert_allclose(np.diff(np.unique(ticks["sensor_time"])), 0.01, atol=2e-4)
    assert ticks["sensor_losses"][-1] == 0
