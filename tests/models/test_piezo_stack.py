import numpy as np
import pytest

from flexhost.models.piezo import THRESHOLDS, Stack
from flexhost.models.piezo_kernel import STATE, advance, drive_for, least_slope, major_loop, respond, settle

ONE_PLAY = Stack(weights=tuple(0.3 * (threshold == 0.2) for threshold in THRESHOLDS))
FULL = Stack(
    slope=1.2, square=0.03, cube=-0.05, skew=-0.3, accommodation=2.0, creep=0.015, weights=(0.04,) * 8
)


def quickly(stack, drives):
    return respond(stack.packed, np.array(drives, float), np.zeros(len(drives)))


def test_one_play_operator_makes_its_parallelogram():
    loop = major_loop(ONE_PLAY.packed)
    assert loop.span == pytest.approx(1 - 2 * 0.3 * 0.2)
    assert loop.width * loop.span == pytest.approx(2 * 0.3 * 0.2)
    assert least_slope(ONE_PLAY.packed) == pytest.approx(0.7)


def test_minor_loops_close_unless_the_stack_accommodates():
    drives = [-0.5, 0.3, 0.1, 0.3, 0.1, 0.3]
    closing = quickly(FULL.model_copy(update={"accommodation": 0.0}), drives)
    assert closing[5] == pytest.approx(closing[1])
    assert quickly(FULL, drives)[5] > quickly(FULL, drives)[1] + 1e-3


def test_a_move_gives_the_same_travel_in_one_tick_as_in_many():
    assert quickly(FULL, np.linspace(-0.3, 0.4, 500))[-1] == pytest.approx(quickly(FULL, [-0.3, 0.4])[-1])


def test_creep_follows_the_logarithm_of_time():
    travel = respond(Stack(creep=0.02).packed, np.array([0.0, 0.5, 0.5]), np.array([0.0, 1.0, 99.0]))
    assert travel[2] - travel[1] == pytest.approx(0.5 * 0.02 * np.log10(100), rel=0.03)


def test_the_inverse_gives_the_travel_asked_for_whatever_came_before():
    state, rng = np.empty(STATE), np.random.default_rng(0)
    settle(FULL.packed, state, -0.5)
    for travel in rng.uniform(-0.4, 0.4, 200):
        drive = drive_for(FULL.packed, state, travel)
        assert advance(FULL.packed, state, drive, 0.0) == pytest.approx(travel, abs=1e-8)
        advance(FULL.packed, state, drive, rng.uniform(0, 3))
    assert drive_for(FULL.packed, state, 0.9) > 0.5
    assert np.isnan(drive_for(FULL.packed, state, np.nan))
