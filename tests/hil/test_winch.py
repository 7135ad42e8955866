import math

import numpy as np
import pytest

from flexhost.hil.plants import winch
from flexhost.hil.plants.winch import Winches


def driven(by, load=0.0, limit=1.0, ideal=False):
    """One winch at the factory gain, sent `by` radians from where it stands."""
    winches = Winches(1, np.random.default_rng(1), ideal)
    row = winches.state[0]
    row[winch.GOAL] += by
    row[winch.GAIN], row[winch.DUTY_LIMIT] = 5.0, limit
    winches.load[:] = load
    return winches


def test_free_speed_is_near_the_63_rpm_of_the_data_sheet():
    winches = driven(100.0)
    winches.advance(0.5)
    assert winches.state[0, winch.SPEED] * 60 / math.tau == pytest.approx(63, rel=0.05)


def test_stall_torque_is_near_the_6_newton_metres_of_the_data_sheet_and_heats_the_motor():
    winches = driven(100.0)
    winches.faults()["jam-spool"]()
    winches.advance(10.0)
    assert winches.state[0, winch.CURRENT] * 1.6632 == pytest.approx(6.0, rel=0.05)
    assert winches.spool_angles[0] == 0
    assert winches.state[0, winch.TEMPERATURE] > 33


def test_without_friction_the_sag_is_load_over_stiffness():
    winches = driven(0.0, load=1.0, ideal=True)
    winches.advance(1.0)
    assert winches.spool_angles[0] == pytest.approx(-1.0 / (5.0 * 12 * 1.6632 / 3.156), abs=winch.TICK)


def test_an_unpowered_winch_holds_a_light_cable_and_yields_to_a_heavy_one():
    light, heavy = driven(0.0, load=0.05, limit=0.0), driven(0.0, load=0.2, limit=0.0)
    light.advance(1.0)
    heavy.advance(1.0)
    assert abs(light.spool_angles[0]) < math.radians(20 / 60)
    assert heavy.spool_angles[0] < -1


def test_the_horn_has_20_arcminutes_of_play():
    winches = driven(0.0, load=0.02, limit=0.0)
    winches.advance(0.5)
    pulled = winches.spool_angles[0]
    winches.load[:] = -0.02
    winches.advance(1.0)
    assert winches.spool_angles[0] - pulled == pytest.approx(math.radians(20 / 60))


def test_a_reversed_spool_pays_out_from_where_it_stands():
    winches = driven(1.0)
    winches.advance(1.0)
    winches.faults()["reverse-spool"]()
    winches.state[0, winch.GOAL] += 0.25
    winches.advance(2.0)
    assert winches.spool_angles[0] == pytest.approx(0.75, abs=0.02)


def test_the_result_does_not_depend_on_how_time_is_advanced():
    once, often = driven(0.5, load=0.02), driven(0.5, load=0.02)
    for now in np.sort(np.random.default_rng(0).uniform(0, 0.1, 300)):
        often.advance(now)
    once.advance(0.1)
    often.advance(0.1)
    assert np.array_equal(once.state, often.state)


def test_a_fault_on_a_winch_that_does_not_exist_is_refused():
    with pytest.raises(ValueError, match="no actuator 0"):
        driven(0.0).faults()["jam-spool"](actuator=0)
