import numpy as np
import pytest

from flexhost.drivers.piezo.bringup import discover


def test_each_amplifier_is_identified_and_left_as_it_stood(make, kind):
    rig = make(kind).home()
    rig.wait(0.1)
    before = [(stage.closed, stage.target) for stage in rig.stages.channels]
    rig.ports[0].set_baud(9600)
    found = discover(rig.ports[0], rig.clock)
    assert (found.driver, found.baud, rig.ports[0].baud) == (rig.settings.driver, 115200, 9600)
    assert len(found.channels) == len(rig.settings.layout(3)[0])
    assert [(stage.closed, stage.target) for stage in rig.stages.channels] == before


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("E-517", "PI E-517 at 115200 baud, channels A B C, 300 µm in closed loop, output -30 to 130 V"),
        ("MDT A mode", "Thorlabs MDT693B (firmware 1.10) at 115200 baud, channels x y z, output 0 to 150 V"),
        ("NV200 bare", "piezosystem jena NV200/D at 115200 baud, channels 0, output -20 to 130 V"),
    ],
)
def test_factory_fresh_amplifiers_are_described(make, name, text):
    rig = make(name)
    assert str(discover(rig.ports[0], rig.clock)) == text


def test_echo_and_compatibility_mode_are_left_alone(make):
    rig = make("MDT A mode")
    discover(rig.ports[0], rig.clock)
    assert rig.units[0].echo and rig.units[0].compatible


@pytest.mark.parametrize("baud", [57600, 460800, 9600])
def test_a_controller_is_found_at_its_own_rate_and_left_without_an_error(make, baud):
    rig = make("E-709", baud=baud)
    assert discover(rig.ports[0], rig.clock).baud == baud
    assert rig.say(b"ERR?\n") == b"0\n"


def test_a_relative_that_cannot_be_driven_is_named(make):
    rig = make("E-727", options={"model": "E-870"})
    assert str(discover(rig.ports[0], rig.clock)) == "PI E-870 at 115200 baud, which is not supported"


def test_a_silent_port_gets_only_text_that_sets_nothing(make):
    rig, sent = make("E-727"), []
    rig.inject("amplifier-silent")
    rig.tap(lambda data: sent.append(data) or data)
    assert discover(rig.ports[0], rig.clock) is None
    assert set(sent) == {b"~\r\n", b"\r\n", b"*IDN?\n"}
    assert rig.clock.now() < 3


def test_nothing_is_sent_to_a_device_that_talks_unasked(make):
    rig = make("E-727")
    rig.bench.timeline.at(0.05, lambda: rig.ports[0].link.inbox.extend(np.arange(11, dtype="u1").tobytes()))
    rig.tap(lambda data: pytest.fail(f"sent {data}"))
    assert discover(rig.ports[0], rig.clock) is None
