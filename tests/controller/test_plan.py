import numpy as np
import pytest

from flexhost.controller.errors import InputError
from flexhost.controller.plan import find_trajectory, make_plan, slowed_to_fit, violations
from flexhost.controller.precompute import build_machine
from flexhost.controller.preflight import peak_speed
from flexhost.controller.rig.load import built_in_rigs, load_rig
from flexhost.controller.trajectory.core import Trajectory


def machine_of(rig, **keys):
    return build_machine(load_rig(rig, {key.replace("__", "."): value for key, value in keys.items()}))


def along(machine, axis, duration, value):
    unit = np.eye(len(machine.axes))[machine.axes.index(axis)]
    return Trajectory("test", machine.axes, duration, lambda times: value(times)[:, None] * unit)


def refused(machine, trajectory):
    return {found.code: found for found in violations(machine, make_plan(machine, trajectory))}


@pytest.mark.parametrize("rig", built_in_rigs())
def test_every_built_in_trajectory_passes_on_its_rig(rig):
    machine = machine_of(rig)
    for name in machine.paths():
        assert refused(machine, find_trajectory(machine, name)) == {}


def test_ramps_join_home_to_a_moving_start_without_a_jump_in_speed():
    machine = machine_of("3pss")
    plan = make_plan(machine, along(machine, "x", 1.0, lambda t: 20e-6 + 50e-6 * t))
    x = plan.target[:, 0]
    assert (x[0], x[-1], plan.duration) == (0, 0, 1.0)
    np.testing.assert_allclose(x[plan.track], np.linspace(20e-6, 70e-6, 101))
    for join in (plan.track.start, plan.track.stop - 1):
        np.testing.assert_allclose(np.diff(x[join - 1 : join + 2]) * plan.rate, 50e-6, rtol=0.1)


def test_a_path_may_start_at_the_end_of_the_stroke():
    machine = machine_of("3pss")
    top = 150e-6 * 3 * 0.31192 * 0.9999  # three sliders, each with Ren & Lan's gain at 45°
    assert refused(machine, along(machine, "z", 1.0, lambda t: top * (1 - t))) == {}


def test_the_first_sample_past_the_stroke_is_named_by_its_time():
    machine = machine_of("3pss")
    found = refused(machine, along(machine, "z", 2.0, lambda t: 100e-6 * t))["stroke"]
    assert found.time_s == pytest.approx(1.41)  # 140.4 µm is the end
    assert "has 150 µm" in found.message


def test_an_overstressed_hinge_is_named_with_the_time():
    machine = machine_of("3pss", mechanism__allowable_stress_mpa=40)
    found = refused(machine, find_trajectory(machine, "spherical-spiral"))["stress"]
    assert any(f"hinge {name} " in found.message for name in machine.stage.hinge_names)
    assert f"At t = {found.time_s:.3f} s" in found.message
    assert "may take 40 MPa" in found.message


def test_a_pose_with_a_slack_cable_is_refused_with_the_nearest_reachable_one():
    machine = machine_of("cable-3r")
    found = refused(machine, along(machine, "pitch", 8.0, lambda t: np.radians(4 * t)))["workspace"]
    assert "goes slack" in found.message
    assert "nearest reachable pose" in found.message


def test_a_sample_that_is_not_a_number_is_refused():
    machine = machine_of("cable-3r")
    found = refused(machine, along(machine, "yaw", 1.0, lambda t: np.where(t < 0.5, 0.0, np.nan)))
    assert list(found) == ["non-finite"]
    assert found["non-finite"].time_s == 0.5


def test_a_rate_that_the_link_cannot_carry_is_refused():
    machine = machine_of("3pss", loop__rate_hz=400)
    assert "115200 baud" in refused(machine, find_trajectory(machine, None))["link"].message


def test_slowing_brings_a_fast_path_just_within_the_speed_limit():
    machine = machine_of("cable-3r")
    fast = along(machine, "roll", 1.0, lambda t: np.radians(8) * np.sin(6 * np.pi * t))
    assert list(refused(machine, fast)) == ["speed"]
    slowed, factor = slowed_to_fit(machine, fast)
    plan = make_plan(machine, slowed)
    assert violations(machine, plan) == []
    assert slowed.duration == factor
    assert peak_speed(machine, plan.target[plan.track]) == pytest.approx(0.06, rel=0.01)


def test_a_trajectory_of_days_is_refused_before_it_is_sampled():
    machine = machine_of("3pss")
    with pytest.raises(InputError, match="Check its time unit"):
        make_plan(machine, Trajectory("long", machine.axes, 80_000.0, lambda times: pytest.fail("sampled")))


def test_cable_lengths_are_followed_open_loop_at_the_reference_pose(tmp_path):
    machine = machine_of("cable-3r")
    path = tmp_path / "lengths.csv"
    path.write_text("t_s,l1_mm,l2_mm,l3_mm\n0,127.789,127.789,127.789\n3,110,130,125\n")
    plan = make_plan(machine, find_trajectory(machine, path))
    assert not plan.feedback
    np.testing.assert_allclose(np.degrees(plan.target[plan.track][-1]), [-2.60, 12.73, 10.68], atol=0.05)


def test_a_load_is_compensated_by_where_home_is():
    loaded = machine_of("n4r", mechanism__load_nm=[0.002, 0, 0])
    pose = loaded.stage.travel_mapping @ loaded.home_travel + loaded.stage.load_offset
    assert abs(loaded.stage.load_offset[3]) > 1e-6
    np.testing.assert_allclose(pose[[3, 5]], 0, atol=1e-12)
