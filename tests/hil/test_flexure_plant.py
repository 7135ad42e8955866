import numpy as np
import pytest

from flexhost.hil.plants.flexure import FlexurePlant
from flexhost.models.flexure.mechanisms.three_prs import ThreePrs
from flexhost.models.flexure.mechanisms.three_pss import ThreePss


class Swing:
    """Ideal stages that go out to `amplitude` and back in a second."""

    def __init__(self, amplitude):
        self.amplitude, self.travel = np.array(amplitude), np.zeros(3)

    def advance(self, now):
        self.travel = self.amplitude * np.sin(np.pi * now)

    def peaks(self):
        return {"travel_m": abs(self.amplitude).max()}

    def faults(self):
        return {}


def plant_at(now, design, amplitude, seed=0, ideal=False):
    plant = FlexurePlant(design, Swing(amplitude), np.random.default_rng(seed), ideal)
    plant.advance(now)
    return plant


def test_equal_travel_lifts_the_3prs_by_that_much():
    pose = plant_at(0.5, ThreePrs(), [1e-5] * 3, ideal=True).pose()
    np.testing.assert_allclose(pose, [0, 0, 1e-5, 0, 0, 0], atol=1e-12)


def test_a_payload_lowers_the_platform_by_the_published_compliance():
    pose = plant_at(0.0, ThreePss(payload_g=1000), [0.0] * 3, ideal=True).pose()
    assert pose[2] == pytest.approx(-9.81 * 8.0793e-9, rel=1e-4)


def test_each_seed_gives_its_own_specimen_close_to_the_drawing():
    drawn, first, again, second = (
        plant_at(0.5, ThreePss(), [1e-4, 0, 0], seed, ideal).pose()[1]
        for seed, ideal in ((0, True), (1, False), (1, False), (2, False))
    )
    assert first == again != second
    assert 1e-5 < abs(first / drawn - 1) < 0.03


def test_the_peak_stress_outlasts_the_motion():
    design, amplitude = ThreePss(), [1e-4, -1e-4, 0]
    plant = plant_at(0.5, design, amplitude, ideal=True)
    plant.advance(1.0)
    stress = design.build().stress(np.array([amplitude]))[1][0]
    assert plant.peaks() == pytest.approx(
        {"travel_m": 1e-4, "stress_pa": stress, "stress_fraction": stress / 500e6}
    )
