import warnings

import numpy as np
import pytest

from flexhost.drivers.errors import DeviceError
from flexhost.drivers.piezo.thorlabs import ThorlabsSettings
from flexhost.hil.emulators.thorlabs import emulate
from flexhost.hil.plants.piezo import PiezoStages
from flexhost.hil.pty_server import serve_in_thread


def test_the_old_dialect_matches_a_real_terminal_log(make):
    rig = make("MDT 1.05", options={"switch_v": 100})
    rig.units[0].offsets["x"] = 0.13
    for request, reply in [
        (b"vlimit?\r", b"*[ 100]\r*"),
        (b"xvoltage=24.680\r", b"*"),
        (b"xvoltage?\r", b"*[  24.8]\r"),
        (b"xvoltage=1.23456789\r", b"*"),
        (b"xvoltage?\r", b"*[   1.4]\r"),
        (b"cm?\r", b"*[MDT693A Compatibility Mode Off]\r*"),
        (b"xmin?\r", b"*0"),
    ]:
        assert rig.say(request) == request + reply


def test_the_new_dialect_ends_replies_with_a_prompt(make):
    rig = make("MDT")
    rig.units[0].offsets["y"] = 0.0
    assert rig.say(b"echo=0\r") == b"echo=0\r[Echo Off]\r>"
    assert rig.say(b"YVOLTAGE=24.8\n") == b">"
    assert rig.say(b"yvoltage?\rvlimit?\rnonsense\r") == b"[ 24.80]\r>[ 150]\r>CMD_NOT_DEFINED>"


@pytest.mark.realtime
def test_the_mdt69x_client_drives_the_emulator():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SyntaxWarning)
        import mdt69x
    settings, rng = ThorlabsSettings(), np.random.default_rng(0)
    stages = PiezoStages(3, settings, rng, True)
    (unit,) = emulate(settings, stages, rng, True, switch_v=100, echo=False)
    with serve_in_thread(unit, stages) as path:
        client = mdt69x.Controller(path)
        try:
            assert client.set_xyz_voltage(1, 2, 3) == client.set_x_voltage(12.5) == client.SUCCESS
            assert client.set_z_voltage_max(60) == client.SUCCESS
            assert (client.get_switch_limit(), client.get_z_voltage_max()) == (100, 60)
            assert client.get_compatibility() == client.COMPATIBILITY_ON
            assert client.get_xyz_voltage() == [12.5, 2, 3]
            assert client.get_x_voltage() == 12.5
        finally:
            client.close()
    assert stages.channels[0].voltage() == pytest.approx(12.5)


def test_a_rear_switch_below_the_rigs_range_is_refused(make):
    with pytest.raises(DeviceError, match=r"rear switch .* 75 V"):
        make("MDT", voltage_max_v=100, options={"switch_v": 75}).driver.connect()


def test_a_rear_switch_moved_during_a_run_trips(make):
    rig = make("MDT", voltage_max_v=100).home()
    rig.units[0].set_switch(75)
    assert "rear switch" in rig.trip()[0].message


def test_a_lost_decimal_point_stops_at_the_actuators_limit_not_the_amplifiers(make):
    rig = make("MDT").home()
    rig.say(b"xvoltage=37500\r")
    rig.travel()
    assert rig.stages.peaks()["voltage_max_v"] == pytest.approx(75)


def test_a_read_back_offset_is_not_added_to_the_set_point(make):
    rig = make("MDT")
    rig.units[0].offsets["x"] = 2.5
    rig.say(b"xvoltage=30\r")
    for _ in range(3):
        assert rig.start().command[0] == pytest.approx(30, abs=0.15)
    rig.sway(0.5)


def test_a_knob_left_turned_is_refused_without_doubling_its_voltage(make):
    rig = make("MDT")
    rig.say(b"yvoltage=5\r")
    rig.inject("knob-turned", actuator=2, volts=40)
    with pytest.raises(DeviceError, match=r"Actuator 2 .* knob"):
        rig.start()
    rig.travel()
    assert rig.stages.peaks()["voltage_max_v"] < 50
    assert rig.stages.channels[1].voltage() == pytest.approx(45, abs=0.2)


def test_a_knob_turned_during_a_run_trips(make):
    rig = make("MDT").home()
    rig.inject("knob-turned", actuator=3)
    fault, delay = rig.trip()
    assert (fault.code, fault.message[:10]) == ("amplifier-mismatch", "Actuator 3")
    assert delay < 0.3


def test_a_single_channel_unit_is_refused_for_two_actuators(make):
    rig = make("MDT", 1)
    with pytest.raises(DeviceError, match="MDT694B on port1 has one channel"):
        rig.settings.build(rig.ports, rig.clock, 2).connect()
