import numpy as np
import pytest

from flexhost.drivers.streaming import OutlierGate, SampleClock

PERIOD, TICK = 0.01, 0.005


def dating_errors(true, arrivals):
    """Poll every tick, and compare the estimate with the undelayed arrival of the newest sample."""
    clock, seen, errors = SampleClock(PERIOD), 1, []
    clock.update(1, true[0], true[0])
    for now in np.arange(true[0] + 0.0031, true[-1], TICK):
        count = np.searchsorted(arrivals, now, "right")
        if count > seen:
            clock.update(count - seen, now - TICK, now)
            errors.append(clock.newest - true[count - 1])
            seen = count
    return np.abs(errors)


@pytest.mark.parametrize("error", [0, 1e-3, -1e-3, 0.01, -0.01])
def test_a_sensor_clock_that_runs_off_is_followed_far_closer_than_a_tick(error):
    true = np.arange(4000) * PERIOD * (1 + error)
    errors = dating_errors(true, true)
    assert errors.max() <= TICK
    assert errors[2000:].max() < 0.5e-3 + 8 * PERIOD * max(error, 0)  # lateness takes 8 to prove


def test_lost_samples_do_not_shift_the_date_of_the_next():
    true = np.arange(2000) * PERIOD
    true = true[np.random.default_rng(0).random(2000) > 0.1]
    assert dating_errors(true, true).max() < 1e-9


def test_a_bunching_adapter_costs_little():
    true = np.arange(2000) * PERIOD
    assert dating_errors(true, np.ceil(true / 0.016) * 0.016)[10:].max() < 1.5e-3


def test_jitter_and_stalls_do_not_drag_the_clock():
    true = np.arange(4000) * PERIOD
    rng = np.random.default_rng(0)
    late = rng.exponential(0.5e-3, 4000) + 0.015 * (rng.random(4000) < 0.01)
    assert np.percentile(dating_errors(true, np.maximum.accumulate(true + late)), 95) < 2e-3


@pytest.mark.parametrize(
    ("values", "admitted", "outliers"),
    [
        ([0, 0, 9, 0, 0], [0, 0, 0, 0], 1),
        ([0, 0, 9, -7, 0], [0, 0, 0], 2),
        ([0, 0, 9, 9, 9], [0, 0, 9, 9], 0),
        ([0, 9, 9, 20, 9], [0, 9, 9], 1),
        ([0, 1, 3, 7, 15, 30], [0, 1, 3, 7, 15, 30], 0),
        ([0, 10, 20, 30, 40, 50], [0, 30, 40, 50], 0),
    ],
    ids=["lone", "two unlike", "jump", "outlier after a jump", "speeding up", "sudden speed"],
)
def test_the_gate_drops_outliers_and_passes_motion(values, admitted, outliers):
    gate = OutlierGate(lambda a, b: abs(a[0] - b[0]))
    assert ([value for value in values if gate.admits([value])], gate.outliers) == (admitted, outliers)
