"""Reference figures come from a separate shooting program, confirmed by an energy minimisation."""

import numpy as np
import pytest
from pydantic import ValidationError
from scipy.spatial.transform import Rotation

from flexhost.models.base import ModelError
from flexhost.models.cable import ball_joint
from flexhost.models.cable.design import DEFAULT_BOX, CableDesign
from flexhost.models.cable.equilibrium import SlackError, SnapThroughError, UnstableError
from flexhost.models.cable.length_path import poses_along
from flexhost.models.cable.rod_model import RodModel
from flexhost.models.cable.solvers import solve_forward, solve_inverse

HOME = np.zeros(3)
REFERENCE = [  # lengths in mm, angles in degrees, position in mm, tensions in N
    ((127.789, 127.789, 127.789), (0, 0, 0), (0, 0, 110.02), (1.479, 1.479, 1.479)),
    ((131.956, 131.819, 118.986), (10, 0, 0), (0.52, -9.73, 109.38), (1.146, 1.157, 2.013)),
    ((120.152, 135.154, 127.439), (0, 10, 0), (9.64, 0.43, 109.38), (1.930, 0.963, 1.429)),
    ((133.231, 133.231, 133.231), (0, 0, -10), (0, 0, 110.41), (1.184, 1.184, 1.184)),
    ((117.367, 117.367, 117.367), (0, 0, 20), (0, 0, 108.62), (2.439, 2.439, 2.439)),
    ((121.137, 136.260, 139.570), (-10, 10, -10), (10.61, 8.94, 109.07), (2.068, 0.757, 0.527)),
    ((110, 130, 125), (-2.60, 12.73, 10.68), (11.43, 5.03, 108.35), (2.461, 1.431, 1.665)),
    ((95, 120, 110), (2.70, 13.46, 36.71), (11.86, 4.83, 104.21), (4.523, 4.107, 4.256)),
    ((150, 120, 120), (11.46, -17.35, -5.45), (-17.09, -10.26, 107.39), (0, 1.796, 1.810)),
]


@pytest.mark.parametrize(("lengths", "angles", "position", "tensions"), REFERENCE)
def test_forward_matches_the_reference(rod, lengths, angles, position, tensions):
    pose = rod.forward(np.array(lengths) * 1e-3)
    assert np.degrees(pose.angles) == pytest.approx(angles, abs=0.01)
    assert pose.position * 1e3 == pytest.approx(position, abs=0.01)
    assert pose.tensions == pytest.approx(tensions, abs=0.002)


@pytest.mark.parametrize(("lengths", "angles"), [row[:2] for row in REFERENCE[:6]])
def test_inverse_matches_the_reference(rod, lengths, angles):
    assert rod.inverse(np.radians(angles)).lengths * 1e3 == pytest.approx(lengths, abs=0.002)


def test_a_slack_cable_reports_how_much_hangs_loose(rod):
    assert rod.forward([0.15, 0.12, 0.12]).slack * 1e3 == pytest.approx([150 - 146.516, 0, 0], abs=0.002)


def test_paying_out_every_cable_ends_at_rest(rod):
    for pose in (rod.forward([0.2, 0.3, 5.0]), rod.rest()):
        assert np.degrees(pose.angles) == pytest.approx([0, 0, -60], abs=1e-6)
        assert pose.position[2] == pytest.approx(0.11163, abs=1e-5)
        assert not pose.tensions.any()


def test_the_work_done_round_a_closed_loop_is_zero():
    model = RodModel(CableDesign(payload_g=40, payload_offset_mm=(20, -10, 15), ring_radius_mm=3))
    turn = np.linspace(0, 2 * np.pi, 201)
    poses = [model.inverse(0.15 * np.array([np.cos(t), np.sin(t), np.sin(t + 1)])) for t in turn]
    tensions, lengths = np.array([p.tensions for p in poses]), np.array([p.lengths for p in poses])
    work = (tensions[1:] + tensions[:-1]) / 2 * np.diff(lengths, axis=0)
    assert abs(work.sum()) < 1e-5 * np.abs(work).sum()


@pytest.mark.parametrize(
    ("keys", "length_mm", "tension"),
    [({"half_rod_mm": 120}, 179.41, 1.64), ({"home_offset_deg": 120}, 157.42, 1.82)],
)
def test_other_readings_of_the_paper_match_their_references(keys, length_mm, tension):
    home = RodModel(CableDesign(**keys)).inverse(HOME)
    assert home.lengths * 1e3 == pytest.approx([length_mm] * 3, abs=0.01)
    assert home.tensions == pytest.approx([tension] * 3, abs=0.01)


def test_a_stretchy_cable_is_shorter_by_tension_over_stiffness():
    model = RodModel(CableDesign(cable_stiffness_n_per_mm=0.5))
    lengths = model.inverse(HOME).lengths
    assert lengths * 1e3 == pytest.approx([127.789 - 1.479 / 0.5] * 3, abs=0.003)
    assert model.forward(lengths).angles == pytest.approx(HOME, abs=1e-8)


def test_weight_lowers_an_upright_platform_as_much_as_it_stretches_a_hanging_one():
    assert RodModel(CableDesign(mounting="hanging")).rest().position[2] * 1e3 == pytest.approx(
        112.35, abs=0.02
    )


def test_the_platform_sags_towards_its_weight():
    sideways = RodModel(CableDesign(mounting="sideways")).rest()
    offset = RodModel(CableDesign(payload_g=20, payload_offset_mm=(30, 0, 0))).rest()
    assert sideways.position[0] < -0.005
    assert Rotation.from_euler("xyz", offset.angles).apply([1, 0, 0])[2] < -0.01


def test_a_millimetre_of_spring_steel_has_the_handbook_stiffness():
    bending, torsion = CableDesign(rod_material="spring-steel", rod_diameter_mm=1).rod_stiffness
    assert (bending, torsion) == pytest.approx((0.01011, 0.007756), rel=1e-3)


def test_a_pose_that_needs_a_push_is_refused_and_leaves_the_model_as_it_was(rod):
    before = rod.unknowns
    with pytest.raises(SlackError, match="Cable 2 would have to push"):
        rod.inverse(np.radians([0, 30, 0]))
    assert np.array_equal(rod.unknowns, before)


def test_rods_too_weak_to_stand_are_reported():
    RodModel(CableDesign(bending_stiffness_n_mm2=1450))
    with pytest.raises(UnstableError, match="cannot hold up 95 g"):
        RodModel(CableDesign(bending_stiffness_n_mm2=1250))


def test_long_rods_snap_through_under_short_cables():
    with pytest.raises(SnapThroughError, match="snaps through near roll"):
        RodModel(CableDesign(half_rod_mm=120)).forward([0.07, 0.1, 0.12])


def test_a_symmetric_equilibrium_past_buckling_is_not_returned():
    with pytest.raises(UnstableError):
        RodModel(CableDesign(half_rod_mm=120)).forward([0.07, 0.07, 0.07])


@pytest.mark.parametrize("lengths", [[0.1, 0.1], [0.1, np.nan, 0.1], [0.1, -0.1, 0.1], [1e-3] * 3])
@pytest.mark.parametrize("model", ["rod", "ball-joint"])
def test_impossible_lengths_are_errors(design, lengths, model):
    with pytest.raises(ModelError):
        solve_forward(design, lengths, model)


def test_an_unknown_model_lists_the_known_ones(design):
    with pytest.raises(ModelError, match="rod, ball-joint, network, swarm"):
        solve_inverse(design, HOME, "fikm")


@pytest.mark.parametrize(
    "keys",
    [
        {"rod_material": "nylon"},
        {"rod_material": "nylon", "rod_diameter_mm": 3, "bending_stiffness_n_mm2": 1e4},
        {"cable_min_mm": 160},
        {"min_tension_n": 20},
        {"half_rod_mm": 60},
        {"ring_radius_mm": 70},
        {"max_yaw_deg": 60},
    ],
)
def test_contradictory_keys_are_named(keys):
    with pytest.raises(ValidationError, match=f"Value error.*{next(iter(keys))}"):
        CableDesign(**keys)


def test_the_ball_joint_matches_its_reference_both_ways(design):
    angles, lengths = np.radians([10, -5, 15]), np.array([129.974, 123.833, 111.837]) * 1e-3
    assert solve_inverse(design, angles, "ball-joint").lengths == pytest.approx(lengths, abs=1e-6)
    assert solve_forward(design, lengths, "ball-joint").angles == pytest.approx(angles, abs=3e-5)
    gains = np.linalg.svd(ball_joint.jacobian(design, HOME), compute_uv=False)
    assert np.radians(gains) * 1e3 == pytest.approx([1.04, 1.04, 0.85], abs=0.005)


@pytest.mark.parametrize("name", CableDesign().paths())
def test_built_in_paths_are_taut_and_slow_and_rest_at_home(design, surrogate, name):
    path = design.paths()[name]
    poses = path.pose(np.linspace(0, path.duration, round(path.duration * 200) + 1))
    assert np.abs(poses[[0, 1, -2, -1]]).max() < 1e-6
    assert surrogate.refusal(poses) is None
    assert np.abs(np.diff(surrogate.lengths(poses), axis=0)).max() * 200 < 0.025


def test_the_lissajous_spans_the_box_and_the_circle_tilts_twenty_degrees(design):
    times = np.linspace(0, 20, 2001)
    poses = design.paths()["lissajous"].pose(times)
    assert np.array([poses.min(axis=0), poses.max(axis=0)]) == pytest.approx(DEFAULT_BOX, abs=1e-4)
    normals = Rotation.from_euler("xyz", design.paths()["tilt-circle"].pose(times[400:1601])).apply([0, 0, 1])
    assert np.degrees(np.arccos(normals[:, 2])) == pytest.approx(20)


def test_cable_lines_move_one_two_and_three_cables(design, rod):
    poses = design.paths()["cable-lines"].pose(np.array([1.0, 7.0, 13.0]))
    moved = np.array([rod.inverse(pose).lengths for pose in poses]) * 1e3 - 127.789
    assert moved == pytest.approx(5.2 * 0.75**1.5 * np.array([[1, 0, 0], [1, 1, 0], [1, 1, -1]]), abs=0.002)


def test_a_path_in_lengths_names_the_cable_that_goes_slack(design):
    with pytest.raises(SlackError, match=r"cable 1 hangs slack by 3\.48 mm"):
        poses_along(design, np.array([[0.128] * 3, [0.15, 0.12, 0.12]]))
