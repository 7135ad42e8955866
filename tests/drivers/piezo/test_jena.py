import numpy as np
import pytest

from flexhost.drivers.errors import DeviceError


def test_the_emulators_frame_replies_as_the_vendors_clients_expect(make):
    rig = make("NV200", 1)
    assert rig.say(b"\r\n") == b"\x13NV200/D_NET>\r\n\x11"
    assert rig.say(b"set,12.5\r\nset\r\n") == b"\x13\x11\x13set,12.500\r\n\x11"
    assert rig.say(b"set,131\r\nwhat\r\n") == b"\x13error,10\r\n\x11\x13error,2\r\n\x11"
    rig = make("d-Drive", 2)
    assert rig.say(b"stat\r\n") == b"\x13stat,0,69\r\nstat,1,69\r\n\x11"
    assert b"not present" in rig.say(b"mess,4\r\n")


@pytest.mark.parametrize("name", ["NV200", "d-Drive"])
def test_an_actuator_without_a_sensor_is_refused_in_closed_loop(make, name):
    with pytest.raises(DeviceError, match="closed_loop = false"):
        make(name, options={"sensor": False}).driver.connect()


@pytest.mark.parametrize(("name", "command"), [("NV200 open", b"cl,1\r\n"), ("d-Drive open", b"cl,0,1\r\n")])
def test_volts_are_never_sent_to_a_unit_left_in_closed_loop(make, name, command):
    rig = make(name)
    rig.say(command)
    rig.start().go(0.4)
    rig.travel()
    assert rig.stages.channels[0].voltage() == pytest.approx(30)


def test_a_unit_left_on_its_analog_input_is_switched_to_serial_set_points(make):
    rig = make("NV200")
    rig.say(b"modsrc,1\r\n")
    rig.start().go(0.5)
    assert abs(rig.travel()[0]) < 1e-7


def test_a_running_function_generator_is_refused(make):
    rig = make("d-Drive")
    rig.say(b"gfkt,1,1\r\n")
    with pytest.raises(DeviceError, match=r"Actuator 2 .* function generator"):
        rig.driver.connect()


def test_a_d_drive_changes_mode_at_one_stroke_a_second_at_most(make):
    rig, travels = make("d-Drive"), []
    for tick in range(400):
        rig.bench.timeline.at(tick / 100, lambda: travels.append(rig.stages.travel[0]))
    rig.start()
    assert 1e-6 < abs(np.diff(travels)).max() / 0.01 < 1.05 * 300e-6


@pytest.mark.parametrize("name", ["NV200", "d-Drive"])
def test_stored_settings_are_not_written_again(make, name):
    rig = make(name).start()
    writes = rig.units[0].modules["0"].writes
    count = len(writes)
    rig.start()
    assert len(writes) == count > 0


def test_stray_bytes_in_replies_are_ignored(make):
    rig = make("NV200")
    execute = rig.units[0].execute
    rig.units[0].execute = lambda *line: b"\x01" + execute(*line).replace(b"\r", b"\x00\r")
    assert rig.home().sway(0.3) == 1


def test_a_unit_that_drops_commands_sent_back_to_back_is_refused(make):
    rig = make("NV200")
    receive = rig.units[0].receive
    rig.units[0].receive = lambda *data: receive(*data)[:1]
    with pytest.raises(DeviceError, match="back to back"):
        rig.driver.connect()
