from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lsim

from flexhost.controller.calibration import Calibration
from flexhost.controller.dynamics import Dynamics, Resonance, feedforward, gains_for, lead_for, shaper_taps
from flexhost.controller.rig.load import load_rig

MEASURED = Dynamics(rate=100, lead=0.02, integral=30, proportional=0.2)


def rig_with(dynamics, **keys):
    return replace(load_rig("3pss", keys), calibration=Calibration(dynamics=dynamics))


def ringing(taps, hertz, damping=0.03, rate=1000):
    omega, steps = 2 * np.pi * hertz, np.cumsum(np.pad(taps, (1, 150 - len(taps))))
    mode = [omega**2], [1, 2 * damping * omega, omega**2]
    moved = lsim(mode, steps, np.arange(len(steps)) / rate, interp=False)[1]
    return np.abs(moved[100:] - 1).max()


def taps_for(shaper, hertz):
    return shaper_taps(shaper, (Resonance(frequency=hertz, damping=0.03),), 1000)


@pytest.mark.parametrize("shaper", ["zv", "zvd", "notch"])
@pytest.mark.parametrize("hertz", [37.0, 250.0, 410.0])
def test_a_shaped_step_does_not_ring_wherever_the_mode_falls_between_ticks(shaper, hertz):
    assert ringing(taps_for(shaper, hertz), hertz) < 0.01 * ringing(np.ones(1), hertz)


def test_zv_has_the_impulses_of_singer_and_seering():
    ratio = np.exp(-0.03 * np.pi / np.sqrt(1 - 0.03**2))
    taps = taps_for("zv", 50 / np.sqrt(1 - 0.03**2))
    assert [taps[0], taps[9:].sum()] == pytest.approx(np.array([1, ratio]) / (1 + ratio))


def test_zvd_forgives_a_wrong_frequency_and_never_overshoots():
    assert ringing(taps_for("zvd", 40), 42) < ringing(taps_for("zv", 40), 42) / 5
    assert all(taps_for("zvd", hertz).min() >= -1e-12 for hertz in np.linspace(5, 450, 90))


def test_a_mode_that_the_rate_cannot_reach_is_not_shaped():
    assert taps_for("zvd", 600).tolist() == [1.0]


def test_shaping_adds_no_lag():
    rig = rig_with(Dynamics(resonances=(Resonance(frequency=12, damping=0.1),)))
    ramp = np.arange(100.0)[:, None]
    assert feedforward(rig, ramp, 0.025)[20:80] == pytest.approx(ramp[20:80] + 2.5)


def test_keys_of_the_rig_win_over_measured_values():
    assert (lead_for(rig_with(MEASURED), 0.01), *gains_for(rig_with(MEASURED), 12)) == pytest.approx(
        (0.02, 0.2, 30)
    )
    rig = rig_with(MEASURED, **{"control.lead_ms": 7.0, "control.integral_per_s": 5.0})
    assert (lead_for(rig, 0.007), *gains_for(rig, 12)) == (0.007, 0.0, 5.0)


def test_another_rate_moves_the_lead_by_half_a_tick_and_takes_the_lower_gain():
    rig = rig_with(MEASURED, **{"loop.rate_hz": 50.0})
    assert (lead_for(rig, 0.0), *gains_for(rig, 12)) == pytest.approx((0.025, 0.0, 12))
