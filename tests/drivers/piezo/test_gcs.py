import numpy as np
import pytest

from flexhost.drivers.errors import DeviceError
from flexhost.drivers.piezo import gcs_codec as codec

# Recorded from a real E-727.
POSITIONS = b"1=1.883246040e+01 \n2=1.747353172e+01 \n3=0.000000000e+00\n"
IDENTITY = b"(c)2015-2018 Physik Instrumente (PI) GmbH & Co. KG, E-727.3CDA, 120040681, 14.11.01.05\n"


def test_a_real_controllers_replies_are_read_by_label():
    assert codec.parse_numbers(POSITIONS, ["3", "1", "2"]) == [0.0, 18.8324604, 17.47353172]
    assert codec.parse_model(IDENTITY) == "PI E-727.3CDA"


@pytest.mark.parametrize("text", [b"nan", b"inf", b"1e999", b"", b"1_0", b"1.2.3"])
def test_what_is_no_finite_number_is_rejected(text):
    assert codec.parse_numbers(b"1=" + text + b"\n", ["1"]) is None


@pytest.mark.parametrize("code", [1, 5, 7, 10, 44, 115])
def test_an_error_that_does_not_repeat_is_counted_as_noise(make, code):
    rig = make("E-727").home()
    rig.units[0].error = code
    assert rig.sway(0.3) == 1
    assert rig.driver.reading.bad_packets == 1


def test_a_position_that_turns_nan_leaves_the_reading_stale(make):
    rig = make("E-727").home()
    rig.units[0]._readers["POS"] = lambda axis: float("nan")
    assert rig.sway(0.2) <= 0.05
    assert np.isfinite(rig.driver.reading.values).all()


def test_axes_in_another_order_than_the_rigs_are_matched_by_label(make):
    rig = make("E-727", channels=[3, 1, 2], device={"channels": [1, 2, 3]}).start()
    query = rig.units[0]._query
    rig.units[0]._query = lambda what, names: query(what, sorted(names))
    rig.start().go(np.array([0.2, 0.4, 0.6]))
    np.testing.assert_allclose(rig.driver.reading.values, [60e-6, 120e-6, 180e-6], atol=2e-7)
    np.testing.assert_allclose(rig.travel(), [-30e-6, 30e-6, -90e-6], rtol=0.03)


@pytest.mark.parametrize(("baud", "ceiling"), [(115200, 206), (460800, 823)])
@pytest.mark.parametrize("latency", [0.0, 1e-3])
def test_three_axes_reach_95_percent_of_the_overlapped_wire_ceiling(make, baud, ceiling, latency):
    rig = make("E-727", baud=baud, latency=latency).home()
    assert 0.95 * ceiling < rig.settings.max_rate(3) < ceiling
    assert rig.sway(1.0, 0.95 * ceiling) >= 0.99
    assert rig.driver.reading.bad_packets == 0
    assert rig.clock.now() - rig.driver.reading.time < 4 / ceiling


def test_the_reading_is_dated_when_the_device_sampled(make):
    rig = make("E-727").home()
    rig.run(lambda t: 0.5 + 0.3 * t, 0.5)
    reading, stage = rig.driver.reading, rig.stages.channels[0]
    rig.travel()
    truth = stage.position(rig.clock.now() - reading.time)
    assert reading.values[0] * 1e6 == pytest.approx(truth, abs=0.04)  # half a millisecond of travel


def test_saturation_suggests_autozero_and_never_runs_it(make):
    rig, sent = make("E-727"), []
    rig.tap(lambda data: sent.append(data) or data)
    rig.home().inject("amplifier-saturation")
    assert "ATZ" in rig.trip()[0].message
    assert b"ATZ" not in b"".join(sent)


def test_error_10_is_cleared_after_our_own_stop(make):
    rig = make("E-727").home()
    assert rig.driver.stop() == []
    assert rig.say(b"ERR?\n") == b"0\n"


def test_a_move_refused_with_the_servo_off_ends_the_run(make):
    rig = make("E-727").home()
    rig.say(b"SVO 2 0\n")
    fault, delay = rig.trip()
    assert "servo is off" in fault.message
    assert delay < 0.07


def test_moves_refused_tick_after_tick_end_the_run(make):
    rig = make("E-727").home()
    rig.stages.channels[0].stroke_um = 100.0
    fault, delay = rig.trip()
    assert (fault.code, "error 7" in fault.message) == ("amplifier-error", True)
    assert delay <= 0.1


def test_an_axis_on_the_analog_input_is_refused(make):
    rig = make("E-727")
    rig.units[0].axes["2"].analog = True
    with pytest.raises(DeviceError, match=r"Actuator 2 .* analog input"):
        rig.driver.connect()


def test_capabilities_come_from_the_controllers_own_list(make):
    with pytest.raises(DeviceError, match=r"E-870 on port1 lacks MOV, POS\?"):
        make("E-727", options={"model": "E-870"}).driver.connect()


def test_an_e517_obeys_only_once_its_channels_are_online(make):
    rig = make("E-517 open")
    assert rig.say(b"SVA A 30\nERR?\nVOL? 1\n") == b"0\n1=+0000.0000\n"
    rig.home().wait(0.1)
    assert rig.say(b"ONL?\n") == b"1=1 \n2=1 \n3=1\n"
    assert rig.say(b"SVA A 76\nERR?\n") == b"302\n"  # the actuator's limit is now the controller's


def test_an_e517_limits_the_slew_in_open_loop_too(make):
    rig = make("E-517 open").start()
    rig.driver.write(np.full(3, 75.0))
    rig.wait(0.02)
    rig.travel()
    assert 5 < rig.stages.peaks()["voltage_max_v"] < 0.2 * 75


def test_a_missing_axis_is_named(make):
    with pytest.raises(DeviceError, match="has the axes 1 2 3, but the rig needs 1 2 5"):
        make("E-727", channels=[1, 2, 5], device={"channels": [1, 2, 3]}).driver.connect()


def test_open_loop_values_that_are_not_volts_are_refused(make):
    rig = make("E-727 open")
    rig.units[0]._readers["SVA"] = lambda axis: 40.0
    with pytest.raises(DeviceError, match="not in volts"):
        rig.start()


def test_a_coarse_stage_is_not_taken_for_a_moving_one(make):
    rig = make("E-727", stroke_um=800)
    rig.stages.noise = iter(np.random.default_rng(0).normal(0, 0.1, 10_000).tolist())
    assert rig.home().sway(0.5) == 1


def test_the_emulator_answers_as_the_manual_says(make):
    rig = make("E-727")
    assert rig.say(b"CSV?\nERR?\n") == b"2.0\n0\n"
    assert rig.say(b"MOV 1 10\nERR?\nERR?\n") == b"5\n0\n"
    assert (
        rig.say(b"SVO 1 1 2 1\nMOV 1 10.5 2 1e-05\nMOV 1 20 2 301\nERR?\nMOV? 1\n")
        == b"7\n1=1.050000000e+01\n"
    )
    assert rig.say(b"ON\x07T? 1 3\n\x05") == b"\xb1\n1=1 \n3=0\n0\n"
    assert rig.say(b"\x18ERR?\nPOS? 9\nERR?\nXYZ\nERR?\nMOV 1 nan\nERR?\n") == b"10\n15\n2\n1\n"
