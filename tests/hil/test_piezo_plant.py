import numpy as np
import pytest

from flexhost.drivers.piezo.gcs import GcsSettings
from flexhost.hil.plants.piezo import PiezoStages

STROKE = 300e-6


def build(seed=0, ideal=False, count=1, **keys):
    return PiezoStages(count, GcsSettings(**keys), np.random.default_rng(seed), ideal)


def follow(stages, targets, period):
    """The first stage's travel, in strokes, at the end of each period."""
    travels = []
    for target in targets:
        stages.channels[0].target = target
        stages.advance(stages.channels[0].time + period)
        travels.append(stages.travel[0] / STROKE)
    return np.array(travels)


@pytest.mark.parametrize("seed", range(5))
def test_the_full_loop_is_10_to_15_percent_wide_asymmetric_and_spans_the_stroke(seed):
    volts = 37.5 * (1 - np.cos(np.linspace(0, 6 * np.pi, 601)))
    loop = follow(build(seed), volts, 1e-3)[-201:]
    gap = loop[:99:-1] - loop[:101]
    assert 0.10 < gap.max() < 0.175  # creep widens a loop this fast by up to 2 %
    assert np.ptp(loop) == pytest.approx(1, abs=0.03)
    assert abs(gap[25] - gap[75]) > 0.004


def test_small_loops_are_much_narrower():
    volts = 37.5 - 3.75 * np.cos(np.linspace(0, 60 * np.pi, 6001))
    loop = follow(build(), volts, 1e-3)[-201:]
    assert 0 < (loop[:99:-1] - loop[:101]).max() / np.ptp(loop) < 0.05


def test_a_step_creeps_one_and_a_half_percent_a_decade():
    stages = build()
    start = stages.travel[0] / STROKE
    early, late = follow(stages, [40], 2.0)[0], follow(stages, [40], 18.0)[0]
    assert (late - early) / (early - start) == pytest.approx(0.015, abs=0.002)


def test_a_step_rings_at_250_hz_with_damping_of_three_percent():
    ring = follow(build(ideal=True), [0.75] * 400, 1e-4) + 0.49
    peaks = np.flatnonzero((ring[1:-1] > ring[:-2]) & (ring[1:-1] > ring[2:])) + 1
    assert np.diff(peaks).mean() * 1e-4 == pytest.approx(1 / 250, rel=0.01)
    assert np.log(ring[peaks[0]] / ring[peaks[5]]) / (10 * np.pi) == pytest.approx(0.03, rel=0.03)


def test_the_current_limit_sets_the_slew():
    stages = build(capacitance_uf=4, current_limit_ma=100)
    follow(stages, [75], 2e-3)
    assert stages.channels[0].voltage() == pytest.approx(0.1 / (1.7 * 4e-6) * 2e-3)


@pytest.mark.parametrize("seed", range(5))
def test_the_servo_has_about_30_hz_and_holds_both_ends_without_saturating(seed):
    stages = build(seed)
    stage = stages.channels[0]
    stage.set_servo(True)
    for end in (300, 0, 150):
        follow(stages, [end], 10.0)
        assert stage.position() == pytest.approx(end, abs=0.03)
        assert not stage.saturated
    travels = follow(stages, 150 + 3 * np.sin(2 * np.pi * 30 * np.arange(1000) * 2e-4), 2e-4)
    assert 0.65 < np.ptp(travels[500:]) / 0.02 < 0.85


def test_a_jammed_stage_saturates_its_servo():
    stages = build()
    stages.channels[0].set_servo(True)
    stages.faults()["stage-jam"](actuator=1)
    follow(stages, [100], 0.1)
    assert stages.channels[0].saturated
    assert stages.peaks()["voltage_fraction"] == pytest.approx(1)


def test_the_sensor_has_5_nm_of_noise_and_gains_differ_by_up_to_two_percent():
    stages = build(count=8)
    assert np.std([stages.channels[0].position() for _ in range(2000)]) == pytest.approx(0.005, rel=0.05)
    assert 0.005 < abs(stages.travel / (-STROKE / 2) - 1).max() <= 0.02


def test_the_result_does_not_depend_on_how_time_is_cut():
    whole, cut = build(), build()
    for stages in (whole, cut):
        stages.channels[0].target = 50
    whole.advance(0.05)
    for now in [*np.sort(np.random.default_rng(1).uniform(0, 0.05, 300)), 0.05]:
        cut.advance(now)
    assert whole.travel[0] == cut.travel[0]
