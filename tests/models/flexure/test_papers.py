"""The built-in mechanisms against their papers."""

import numpy as np
import pytest

from flexhost.models.base import ModelError
from flexhost.models.flexure.mechanisms.n4r import N4r
from flexhost.models.flexure.mechanisms.three_prs import ThreePrs
from flexhost.models.flexure.mechanisms.three_pss import ThreePss
from flexhost.models.flexure.mechanisms.two_prs_two_pss import TwoPrsTwoPss
from flexhost.models.flexure.performance import fidr, motion_per_command
from flexhost.models.flexure.validation import comparisons

DESIGNS = [ThreePss(), N4r(), ThreePrs(), TwoPrsTwoPss()]
each_design = pytest.mark.parametrize("design", DESIGNS, ids=lambda design: design.kind)


@pytest.fixture(scope="module")
def rows():
    return comparisons()


def poses(design, name, count=1001):
    path = design.paths(1e-4)[name]
    return path.pose(np.linspace(0, path.duration, count))


def test_every_published_figure_reproduces_except_those_with_a_reason(rows):
    assert [row for row in rows if row.reproduces == bool(row.reason)] == []
    assert sum(bool(row.reason) for row in rows) == 8


def test_the_figures_that_reproduce_are_within_8_percent_of_the_papers_finite_elements(rows):
    errors = [row.ours / row.finite_element - 1 for row in rows if row.finite_element and row.reproduces]
    assert len(errors) == 36
    assert max(map(abs, errors)) < 0.08


def test_the_3pss_has_the_whole_compliance_matrix_of_ren_and_lan():
    published = np.diag([4.9958e-6, 4.9958e-6, 8.0793e-9, 1.0912e-3, 1.0912e-3, 5.4606e-3])
    published[1, 3] = published[3, 1] = 7.2685e-5
    published[0, 4] = published[4, 0] = -7.2685e-5
    np.testing.assert_allclose(ThreePss().build().compliance, published, rtol=1e-4, atol=1e-14)


def test_steeper_rails_need_less_travel():
    designs = [ThreePss(rail_angle_deg=angle) for angle in (0, 15, 30, 45, 72)]
    travel = [abs(poses(each, "spherical-spiral") @ each.build().inverse().T).max() for each in designs]
    assert (np.diff(travel) < 0).all()


@pytest.mark.parametrize("branches", [3, 7, 40])
def test_n4r_compliance_falls_as_one_over_the_branch_count(branches):
    ours = branches * N4r(branches=branches).build().compliance
    np.testing.assert_allclose(ours, 4 * N4r().build().compliance, rtol=1e-7, atol=1e-11)


def test_scaling_the_whole_n4r_follows_dimensional_analysis():
    ratio = np.diag(N4r(overall_scale=3).build().compliance) / np.diag(N4r().build().compliance)
    np.testing.assert_allclose(ratio, np.repeat([1 / 3, 1 / 27], 3), rtol=1e-8)


def test_scaling_the_n4r_layout_leaves_its_tilt_compliance_alone():
    assert N4r(layout_scale=5).build().compliance[3, 3] == pytest.approx(7.303302e-2, rel=0.01)


def test_the_n4r_spiral_ends_half_a_millimetre_along_minus_x():
    design = N4r()
    end = motion_per_command(design.build()) @ poses(design, "spiral")[-1]
    np.testing.assert_allclose(end[[0, 2]], [-5e-4, 0], atol=1e-12)


def test_azimuth_and_pitch_point_the_n4r_normal():
    rx, rz = N4r().input_forms()["azimuth", "pitch"](np.array([[0.5, 1e-3]]))[0]
    lean = np.cross([rx, 0, rz], [0, 1, 0])
    np.testing.assert_allclose(lean, [1e-3 * np.sin(0.5), 0, 1e-3 * np.cos(0.5)])


def test_ry_of_the_2prs_2pss_follows_x_as_in_equation_31():
    stage = TwoPrsTwoPss().build()
    assert np.linalg.matrix_rank(stage.pose_scale[:, None] * stage.mapping, 1e-12) == 3
    assert motion_per_command(stage)[4, 0] == pytest.approx(5.36e-5 / 1.61e-6, rel=5e-3)


def test_the_2prs_2pss_inverse_uses_the_least_force():
    stage = TwoPrsTwoPss().build()
    least = np.linalg.pinv(stage.force_mapping[stage.rows])
    np.testing.assert_allclose(stage.input_stiffness @ stage.inverse(), least, rtol=1e-6, atol=1e-2)


@pytest.mark.parametrize("inverse", ["rikm", "bikm"])
@pytest.mark.parametrize("path", ["trefoil", "helix"])
def test_the_3prs_deviation_depends_on_the_platform_height(inverse, path):
    def deviation(**keys):
        design = ThreePrs(**keys)
        return fidr(design.build(), inverse, poses(design, path, 101))

    # Ideal joints leave the tilt short by (H + l/2 sin θ) cot θ / (Ro + l/2 cos θ): an FIDR of 0.088.
    assert deviation() == pytest.approx(0.09, abs=0.005)
    assert deviation(platform_height_mm=5) > 0.4
    assert deviation(limb_angle_deg=30) > deviation() < deviation(hinge_length_mm=8)


def test_every_3prs_inverse_is_exact_for_a_pure_lift():
    stage = ThreePrs().build()
    for inverse in ThreePrs().inverses:
        np.testing.assert_allclose(stage.inverse(inverse)[:, 0], 1, rtol=1e-8)
    assert stage.force_mapping is None


@each_design
def test_fikm_inverts_the_mapping(design):
    stage = design.build()
    np.testing.assert_allclose(
        stage.travel_mapping[stage.rows] @ stage.inverse(), np.eye(len(stage.axes)), atol=1e-9
    )


@each_design
def test_built_in_paths_start_and_end_at_rest_within_the_stress_limit(design):
    stage = design.build()
    for name in design.paths(1e-4):
        travel = poses(design, name) @ stage.inverse().T
        steps = abs(np.diff(travel, axis=0)).max(axis=1)
        assert max(steps[0], steps[-1]) < 1e-3 * steps.max()
        assert stage.stress(travel)[0].max() < 1


def test_the_trefoil_at_its_printed_size_overstresses_a_spherical_hinge():
    design = ThreePrs()
    stage = design.build()
    used, _, hinge = stage.stress(10 * poses(design, "trefoil") @ stage.inverse().T)
    assert used.max() > 1
    assert stage.hinge_names[hinge[used.argmax()]].endswith(".S")


@pytest.mark.parametrize("design", [ThreePss(link_length_mm=15), TwoPrsTwoPss(link_length_mm=5)])
def test_a_link_too_short_to_reach_is_named(design):
    with pytest.raises(ModelError, match="link_length_mm"):
        design.build()
