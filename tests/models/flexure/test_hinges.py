import math

import numpy as np
import pytest

from flexhost.models.base import ModelError
from flexhost.models.flexure import profiles
from flexhost.models.flexure.hinges import MeasuredHinge, Notch
from flexhost.models.flexure.materials import MATERIALS

STEEL = MATERIALS["spring-steel"]
E, G = STEEL.youngs, STEEL.shear


def test_a_circular_notch_bends_as_paros_and_weisbord_found():
    radius, neck, width = 3.75e-3, 0.5e-3, 5e-3
    s = radius / neck
    root = math.sqrt(4 * s + 1)
    shape = 2 * s**3 * (6 * s**2 + 4 * s + 1) / ((2 * s + 1) * root**4)
    shape += 12 * s**4 * (2 * s + 1) / root**5 * math.atan(root)
    hinge = Notch(profiles.circular(radius), neck, STEEL, width)
    assert hinge.compliance[5, 5] == pytest.approx(12 * shape / (E * width * radius**2), rel=1e-9)


def test_a_leaf_is_a_timoshenko_beam():
    length, t, w = 0.02, 5e-4, 8e-3
    slip = 1.2 * length / (G * w * t)
    expected = [
        length / (E * w * t),
        length**3 / (E * w * t**3) + slip,
        length**3 / (E * t * w**3) + slip,
        3 * length / (G * w * t**3),
        12 * length / (E * t * w**3),
        12 * length / (E * w * t**3),
    ]
    hinge = Notch(profiles.straight(length), t, STEEL, w, "thin-strip")
    np.testing.assert_allclose(hinge.compliance, np.diag(expected), rtol=1e-12)


def test_a_wire_twists_and_bends_as_a_round_bar():
    length, d = 0.02, 1e-3
    area_moment = math.pi * d**4 / 64
    compliance = np.diag(Notch(profiles.straight(length), d, STEEL).compliance)
    np.testing.assert_allclose(compliance[3:], length / area_moment / np.array([2 * G, E, E]), rtol=1e-12)


def v_thickness(s):
    root = 2 * (1e-3 - np.sqrt(1e-6 - s.clip(0, 1e-3) ** 2))
    return np.where(s < 1e-3 / math.sqrt(2), root, 2 * (s + (1 - math.sqrt(2)) * 1e-3))


@pytest.mark.parametrize(
    ("profile", "length", "added"),
    [
        (profiles.v_notch(5e-3, 1e-3), 5e-3, v_thickness),
        (profiles.elliptical(0.01, 2e-3), 0.01, lambda s: 4e-3 * (1 - np.sqrt(1 - (s / 5e-3) ** 2))),
        (
            profiles.corner_filleted(0.01, 1e-3),
            0.01,
            lambda s: 2e-3 - 2 * np.sqrt(1e-6 - (s - 4e-3).clip(0) ** 2),
        ),
    ],
    ids=["v", "elliptical", "corner-filleted"],
)
def test_each_profile_integrates_its_textbook_outline(profile, length, added):
    s = (np.arange(20000) + 0.5) / 20000 * length / 2
    t, w = 3e-4 + added(s), 5e-3
    compliance = np.diag(Notch(profile, 3e-4, STEEL, w, shear_factors=(0, 0)).compliance)
    expected = [np.mean(1 / t), np.mean(12 * s**2 / t**3), np.mean(12 / t**3)]
    np.testing.assert_allclose(compliance[[0, 1, 5]], np.multiply(expected, length / (E * w)), rtol=1e-5)


def test_held_warping_spans_the_polar_and_saint_venant_limits():
    def twist(length, model):
        return Notch(profiles.straight(length), 5e-4, STEEL, 5e-3, model).compliance[3, 3]

    assert twist(2.0, "restrained-warping") == pytest.approx(twist(2.0, "saint-venant"), rel=2e-3)
    assert twist(2e-6, "restrained-warping") == pytest.approx(twist(2e-6, "polar"), rel=2e-3)
    # Saint-Venant's series gives J = 0.312 w t³ for sides of 10 to 1.
    assert twist(1.0, "saint-venant") == pytest.approx(1 / (G * 0.312 * 5e-3 * 5e-4**3), rel=2e-3)


def test_held_warping_matches_the_solid_model_of_the_n4r_hinge():
    hinge = Notch(profiles.circular(3.75e-3), 5e-4, STEEL, 5e-3)
    assert hinge.compliance[3, 3] == pytest.approx(0.03329, rel=0.04)  # benchmarks/solid_fe/judge.py


def test_a_side_force_stresses_a_leaf_most_at_its_ends():
    gains = Notch(profiles.straight(0.02), 5e-4, STEEL, 8e-3).sections.gains
    assert abs(gains[:, 1, 1]).max() == pytest.approx(6 * 0.01 / (8e-3 * 5e-4**2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: profiles.corner_filleted(1e-3, 1e-3), "do not fit"),
        (lambda: profiles.v_notch(1e-3, 2e-3), "does not fit"),
        (lambda: Notch(profiles.circular(1e-3), -1e-3, STEEL), "neck must be positive"),
        (lambda: MeasuredHinge(np.eye(6) + np.eye(6, k=2) / 2), "row 1, column 3"),
        (lambda: MeasuredHinge(np.ones((6, 6))), "not positive definite"),
        (lambda: MeasuredHinge(np.eye(5)), "6 rows of 6"),
    ],
)
def test_an_impossible_hinge_is_refused(make, message):
    with pytest.raises(ModelError, match=message):
        make()
