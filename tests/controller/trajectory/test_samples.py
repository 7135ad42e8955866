from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation, Slerp

from flexhost.controller.errors import InputError
from flexhost.controller.trajectory.load import load_trajectory, trajectory_from_arrays

XYZ = [("x", "y", "z")]
EULER = ("roll", "pitch", "yaw")
CABLES = [EULER, ("l1", "l2", "l3")]


def load(tmp_path, text, forms=XYZ):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    return load_trajectory(tmp_path / "a.csv", forms)


def derivative(trajectory, order, step=1e-3):
    poses = trajectory.pose(np.arange(0, trajectory.duration + step / 2, step))
    return np.diff(poses, order, axis=0) / step**order


def test_the_example_passes_through_its_waypoints():
    trajectory = load_trajectory(Path(__file__).parents[3] / "examples/trajectories/waypoints.csv", CABLES)
    assert (trajectory.name, trajectory.axes, trajectory.duration) == ("waypoints.csv", EULER, 12)
    assert np.degrees(trajectory.pose(np.array([5.0, 9.0]))) == pytest.approx(
        np.array([[6, -4.5, 10], [-5, 5, -2.5]])
    )


def test_absent_axes_stay_at_zero_and_unrelated_columns_are_ignored(tmp_path):
    text = "Row,Z [mm],Note,T (°C),Time (ms),rx_deg,z speed (mm/s)\n1,0,go,21,1000,0,1\n2,2,,22,3000,0,1\n"
    trajectory = load(tmp_path, text)
    assert trajectory.duration == 2
    assert trajectory.pose(np.array([1.0, 2.0])) == pytest.approx(np.array([[0, 0, 1e-3], [0, 0, 2e-3]]))


def test_the_axes_are_the_form_that_the_file_uses(tmp_path):
    trajectory = load(tmp_path, "t_s,l3_mm,l1_mm,l2_mm\n0,3,1,2\n1,3,1,2\n", CABLES)
    assert trajectory.axes == ("l1", "l2", "l3")
    assert trajectory.pose(np.zeros(1))[0] == pytest.approx([1e-3, 2e-3, 3e-3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t_s,roll_deg,x_um\n0,0,0\n1,1,1", "line 1: x cannot be commanded"),
        ("t_s,l1_mm,l2_mm\n0,1,1\n1,1,1", "l3 is missing"),
        ("t_s,roll_deg,l1_mm\n0,1,1\n1,1,1", "cannot be commanded together"),
        ("t_s,roll_deg,ptich_deg\n0,0,0\n1,1,1", "Did you mean pitch"),
        ("t_s,roll_deg,pich\n0,0,0\n1,1,1", "Did you mean pitch"),
        ("t_s,roll_deg,yaw_dge\n0,0,0\n1,1,1", "'yaw_dge' has no unit of angle.*yaw_deg"),
        ("t_s,roll_deg,yaw_dge\n0,0,0\n1,1,\n2,2,2", "'yaw_dge' has no unit of angle"),
        ("t_s,roll_deg,Roll (rad)\n0,0,0\n1,1,1", "same axis"),
        ("t_s,roll_deg\ns,rad\n0,0\n1,1", "roll_deg \\(rad\\)"),
        ("t_s,roll_mm\n0,0\n1,1", "no unit of angle"),
        ("time,roll_deg\n0,0\n1,1", "no unit of time"),
        ("step,roll_deg\n0,0\n1,1", "is the time"),
        ("t_s,load_N\n0,0\n1,1", "no axis is given"),
        ("t_s,roll_deg\n0,0\n\n2,1\n1.5,1", "line 5: time runs backwards, from 2 to 1.5"),
        ("t_s,roll_deg\n0,0\n1,1\n1,2", "line 4: time 1 repeats"),
        ("t_s,roll_deg\n0,0", "two samples"),
        ("t_s,roll_deg\n0,0\n1,1e300", "line 3: .*too large"),
        ("t_s,roll_deg\n0,0\n90000,1", "limit of 24 h"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text, CABLES)


@pytest.mark.parametrize(
    ("times", "poses", "message"),
    [
        ([0, 1], [[0, 0], [1, 1]], r"shape \(N, 1\)"),
        ([0, 1], [[0], [1, 1]], "different lengths"),
        ([0, 1], [0, np.nan], "index 1: .*not finite"),
        ([0, 1], np.ma.array([0, 1], mask=[0, 1]), "index 1: .*not finite"),
        ([1, 0], [0, 1], "backwards"),
        (np.array([0, 1], "m8[ms]"), [0, 1], "real numbers"),
        ([], [], "two samples"),
    ],
)
def test_bad_arrays_are_refused(times, poses, message):
    with pytest.raises(InputError, match=message):
        trajectory_from_arrays(times, poses, ["x"])


def test_two_waypoints_give_the_minimum_jerk_move_and_slowing_keeps_the_path():
    trajectory = trajectory_from_arrays([0, 1], [0, 1], ["x"]).slowed(2)
    assert trajectory.duration == 2
    assert derivative(trajectory, 1).max() == pytest.approx(1.875 / 2, rel=1e-4)  # Flash & Hogan 1985


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.lists(st.tuples(st.floats(1e-3, 30), st.floats(-1, 1)), min_size=2, max_size=8))
def test_the_curve_meets_each_sample_and_runs_one_way_between_them(samples):
    steps, values = np.array(samples).T
    times = steps.cumsum() - steps[0]
    trajectory = trajectory_from_arrays(times, values, ["x"])
    assert trajectory.pose(times)[:, 0] == pytest.approx(values, abs=1e-9)
    for index, rise in enumerate(np.diff(values)):
        between = trajectory.pose(np.linspace(times[index], times[index + 1], 200))[:, 0]
        assert (np.diff(between) * np.sign(rise) >= -1e-12).all()
        assert np.ptp(between) <= abs(rise) + 1e-9


def test_waypoints_start_and_end_at_rest_with_continuous_acceleration():
    trajectory = trajectory_from_arrays([0, 0.4, 2, 2.3, 3, 5], [0, 1, 1.2, 3, 3, -1], ["x"])
    speed, acceleration = derivative(trajectory, 1, 1e-4), derivative(trajectory, 2, 1e-4)
    assert np.abs(speed[[0, -1]]).max() < 1e-5
    assert (
        np.abs(np.diff(acceleration, axis=0, prepend=0, append=0)).max() < 0.01 * np.abs(acceleration).max()
    )


def test_dense_samples_follow_their_curve_to_its_ends():
    times = np.linspace(0, 1.1, 111)
    fine = np.linspace(0, 1.1, 5000)
    found = trajectory_from_arrays(times, np.sin(2 * np.pi * times), ["x"]).pose(fine)[:, 0]
    assert found == pytest.approx(np.sin(2 * np.pi * fine), abs=2e-5)


@pytest.mark.parametrize(("rate", "style"), [(1000, ".2f"), (300, ".2f"), (1000, ".3g")])
def test_rounding_in_dense_samples_does_not_become_vibration(tmp_path, rate, style):
    times = np.arange(4 * rate + 1) / rate
    rows = "".join(f"{t:.3f},{5 * np.sin(np.pi * t / 2):{style}}\n" for t in times)
    trajectory = load(tmp_path, "t_s,x_mm\n" + rows)
    found = trajectory.pose(times)[:, 0] * 1e3
    assert found == pytest.approx(5 * np.sin(np.pi * times / 2), abs=0.01)
    assert np.abs(found).max() <= 5
    assert np.abs(derivative(trajectory, 1)).max() == pytest.approx(5e-3 * np.pi / 2, rel=0.03)
    # A curve through every sample would reach hundreds of times the sine's acceleration.
    assert np.abs(derivative(trajectory, 2)).max() < 2 * 5e-3 * (np.pi / 2) ** 2


def test_a_missing_row_does_not_shift_the_times_of_the_others(tmp_path):
    rows = "".join(f"{t},{t}.123456789123\n" for t in range(101) if t != 50)
    pose = load(tmp_path, "t_ms,x_m\n" + rows).pose(np.array([0.049]))
    assert pose[0, 0] == pytest.approx(49.123456789)


def test_a_deliberate_staircase_keeps_its_steps():
    times = np.arange(1000) / 1000
    stairs = np.arange(1000) // 200 * 1e-6
    assert trajectory_from_arrays(times, stairs, ["x"]).pose(times)[:, 0] == pytest.approx(stairs, abs=1e-15)


@pytest.mark.parametrize(
    ("axes", "written", "expected"),
    [
        (("yaw", "roll", "pitch"), [350, 10], [-10, 0, 10]),
        (("yaw", "roll", "pitch"), [170, -170], [170, 180, 190]),
        (("azimuth", "pitch"), [350, 10], [-10, 0, 10]),
        (("azimuth", "pitch"), [90, 270], [90, 180, 270]),
    ],
)
def test_angles_take_the_short_way_round(axes, written, expected):
    poses = np.zeros((2, len(axes)))
    poses[:, 0] = np.radians(written)
    found = trajectory_from_arrays([0, 2], poses, axes).pose(np.arange(3.0))
    assert np.degrees(found[:, 0]) == pytest.approx(expected, abs=1e-9)


def test_distant_orientations_are_joined_by_the_shortest_rotation():
    ends = np.radians([[-10, 5, 0], [30, -25, 40]])
    shortest = Slerp([0, 1], Rotation.from_euler("xyz", ends))(np.linspace(0, 1, 4001))

    def off_path(poses):
        return np.degrees(
            max((shortest * r.inv()).magnitude().min() for r in Rotation.from_euler("xyz", poses))
        )

    assert off_path([ends.mean(axis=0)]) > 3
    assert off_path(trajectory_from_arrays([0, 1], ends, EULER).pose(np.linspace(0, 1, 23))) < 0.05


def test_the_shortest_rotation_never_leaves_the_range_of_the_waypoints():
    corners = np.radians([[10, 10, -10], [-10, 10, 20], [10, -10, 20], [-10, -10, -10]])
    poses = trajectory_from_arrays(range(4), corners, EULER).pose(np.linspace(0, 3, 3001))
    assert (poses >= corners.min(axis=0)).all()
    assert (poses <= corners.max(axis=0)).all()
