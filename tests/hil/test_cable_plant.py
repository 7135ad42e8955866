import math

import numpy as np
import pytest

from flexhost.hil.plants.cable import DAMPING_RATIO, CablePlant, as_built
from flexhost.models.cable.design import CableDesign

DESIGN = CableDesign()
SPOOL = 0.015


class ScriptedWinches:
    """Winds in `wound(t)` metres of cable on 15 mm spools, whatever the load."""

    def __init__(self, wound):
        self.wound, self.spool_angles, self.load = wound, np.zeros(3), np.zeros(3)

    def advance(self, now):
        self.spool_angles = np.asarray(self.wound(now)) / SPOOL

    def faults(self):
        return {"overheat": print}


def ramp(millimetres, duration=0.5):
    return ScriptedWinches(lambda t: np.array(millimetres) * 1e-3 * min(t / duration, 1.0))


def plant(winches, seed=0, ideal=True, start="home", **wiring):
    return CablePlant(DESIGN, winches, np.random.default_rng(seed), ideal, start, **wiring)


def settled(mechanism):
    mechanism.advance(2.0)
    return np.degrees(mechanism.pose())


ROLL_10 = 127.789 - np.array([131.956, 131.819, 118.986])


def test_an_ideal_plant_settles_on_the_reference_pose_and_loads_its_winches():
    winches = ramp(ROLL_10)
    assert settled(plant(winches)) == pytest.approx([10, 0, 0], abs=0.01)
    assert winches.load / SPOOL == pytest.approx([1.146, 1.157, 2.013], abs=0.005)


def test_miswiring_is_undone_by_the_matching_commands():
    winches = ramp(ROLL_10[[2, 0, 1]] * [1, -1, 1])
    assert settled(plant(winches, cable_order=(3, 1, 2), reversed_spools=[2])) == pytest.approx(
        [10, 0, 0], abs=0.01
    )
    assert winches.load / SPOOL == pytest.approx([2.013, -1.146, 1.157], abs=0.005)


def test_the_pose_does_not_depend_on_how_time_is_cut_up():
    whole, pieces = (plant(ramp([3, -2, 1]), ideal=False) for _ in range(2))
    whole.advance(0.3021)
    for now in [*np.sort(np.random.default_rng(1).uniform(0, 0.3, 200)), 0.3021]:
        pieces.advance(now)
    assert np.array_equal(whole.pose(), pieces.pose())


def test_a_steady_motion_lags_as_a_damped_oscillator_does():
    mechanism = plant(ramp([2, 2, 2], duration=1.0))
    mechanism.advance(0.795)
    before = mechanism.pose()[2]
    mechanism.advance(0.8)
    lag = (mechanism.equilibrium.angles[2] - mechanism.pose()[2]) / ((mechanism.pose()[2] - before) / 0.005)
    assert lag == pytest.approx(2 * DAMPING_RATIO / (math.tau * mechanism.frequency), rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_it_goes_slack_at_rest_and_comes_back_to_the_same_pose(seed):
    out = np.array([0.045, 0.06, 0.04])
    mechanism = plant(
        ScriptedWinches(lambda t: -out * np.interp(t, [0, 0.6, 2, 2.6], [0, 1, 1, 0])), seed, False
    )
    assert settled(mechanism)[2] == pytest.approx(-60, abs=1)
    assert not mechanism.equilibrium.tensions.any()
    mechanism.advance(4.0)
    assert mechanism.pose() == pytest.approx([0, 0, 0], abs=1e-5)
    assert mechanism.peaks()["unsolved_steps"] == 0
    assert mechanism.peaks()["slack_m"] > 0.02


def test_random_starts_are_both_slack_and_taut():
    yaws = np.degrees([plant(ramp([0, 0, 0]), seed, start="random").pose()[2] for seed in range(8)])
    assert yaws.min() == pytest.approx(-60)
    assert -10 <= yaws.max() <= 20


def test_each_part_of_a_prototype_has_its_own_error_within_tolerance():
    parts = as_built(DESIGN, np.random.default_rng(3))
    errors = [
        (parts.anchors - DESIGN.anchors, 5e-4),
        (parts.rod_lengths - 0.095, 1e-3),
        (parts.bending - 0.01, 2e-3),
    ]
    for error, tolerance in errors:
        assert tolerance / 2 < np.abs(error).max() <= tolerance
        assert np.unique(error).size == error.size
    assert 0.095 < parts.mass < 0.145


def test_a_snapped_cable_unloads_its_winch_and_drops_the_platform():
    winches = ramp([7.789] * 3)
    mechanism = plant(winches)
    mechanism.faults()["cable-snap"](cable=1)
    assert settled(mechanism) == pytest.approx([11.46, -17.35, -5.45], abs=0.05)
    assert winches.load[0] == 0
    assert "overheat" in mechanism.faults()


def test_a_jammed_cable_loads_its_winch_and_moves_nothing():
    winches = ramp([0, 2, 0])
    mechanism = plant(winches)
    mechanism.faults()["cable-jam"](cable=2)
    assert settled(mechanism) == pytest.approx([0, 0, 0], abs=1e-6)
    assert winches.load[1] > 10 * winches.load[0]
    assert mechanism.peaks()["tension_n"] == pytest.approx(1.479, abs=0.005)


def test_winding_in_too_far_is_counted_and_never_raises():
    mechanism = plant(ramp([140, 140, 140]))
    assert np.isfinite(settled(mechanism)).all()
    assert mechanism.peaks()["unsolved_steps"] > 0
    assert mechanism.peaks()["tension_n"] > DESIGN.max_tension_n


@pytest.mark.parametrize("options", [{"start": "up"}, {"cable_order": (1, 1, 2)}, {"reversed_spools": [0]}])
def test_impossible_options_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        plant(ramp([0, 0, 0]), **options)
