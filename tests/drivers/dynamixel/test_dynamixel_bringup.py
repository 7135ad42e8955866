import math

import pytest

from flexhost.drivers.dynamixel.bringup import Found, apply_setup, discover, plan_setup
from flexhost.drivers.dynamixel.settings import DynamixelSettings
from flexhost.drivers.errors import DeviceError
from flexhost.hil.emulator import Burst
from flexhost.hil.virtual import VirtualBench


class Stranger:
    """Another kind of device: it records what it is sent, and may stream."""

    def __init__(self, period=math.inf):
        self.heard, self.period, self.due = b"", period, period

    def receive(self, data, baud, now):
        self.heard += data
        return []

    def next_event(self):
        return self.due

    def advance(self, now):
        self.due += self.period
        return [Burst(now, b"\x55\x53" + bytes(9), 9600)]


@pytest.mark.parametrize("link", [{}, {"echo": True, "latency": 0.016}])
@pytest.mark.parametrize(("model", "protocol", "firmware"), [(310, 1, 41), (311, 2, 42)])
def test_a_new_servo_is_found_in_seconds_and_left_as_it_was(rig, model, protocol, firmware, link):
    rig = rig({"model": model, "factory": True}, link, count=1)
    before = dict(rig.servos[0].values)
    assert discover(rig.port, rig.clock) == [Found(1, 57600, protocol, model, firmware, 500)]
    assert rig.clock.now() < 5
    assert (rig.servos[0].values, rig.port.baud, rig.bus.collisions) == (before, 1_000_000, 0)


def test_high_ids_are_found_beside_a_low_one(any_mx64):
    rig = any_mx64(ids=(3, 24, 170), baud=115200)
    assert [(servo.id, servo.baud) for servo in discover(rig.port, rig.clock)] == [
        (3, 115200),
        (24, 115200),
        (170, 115200),
    ]


def test_a_thorough_search_finds_a_lone_high_id(rig):
    rig = rig({"model": 310}, count=1, ids=(100,), baud=250_000)
    assert [(servo.id, servo.baud) for servo in discover(rig.port, rig.clock, thorough=True)] == [
        (100, 250_000)
    ]


def test_a_search_sends_no_byte_that_an_amplifier_or_an_imu_acts_on():
    bench, stranger = VirtualBench(), Stranger()
    assert discover(bench.attach(stranger, 115200), bench.clock, thorough=True) == []
    assert stranger.heard
    assert not any(command in stranger.heard for command in (b"\x18", b"\x13", b"\xff\xaa", b"\x1b["))


def test_nothing_is_sent_to_a_port_that_streams():
    bench, stranger = VirtualBench(), Stranger(period=0.1)
    assert discover(bench.attach(stranger, 115200), bench.clock) == []
    assert stranger.heard == b""


@pytest.mark.parametrize("model", [310, 311])
def test_new_servos_added_one_at_a_time_become_a_working_rig(rig, model):
    rig = rig({"model": model, "factory": True})
    for connected in (1, 2, 3):
        rig.bus.servos = rig.servos[:connected]
        changes = plan_setup(discover(rig.port, rig.clock), rig.settings, 3)
        apply_setup(rig.port, rig.clock, changes)
    assert [str(change).split(": ")[1] for change in changes] == [
        "change its return delay (µs) from 500 to 0",
        "change its ID from 1 to 3",
        "change its baud rate from 57600 to 1000000",
    ]
    assert plan_setup(discover(rig.port, rig.clock), rig.settings, 3) == []
    assert all(rig.start().run(5))


@pytest.mark.parametrize("model", [310, 311])
def test_servos_that_share_an_id_are_not_set_up(rig, model):
    rig = rig({"model": model, "factory": True})
    with pytest.raises(DeviceError, match="one at a time"):
        plan_setup(discover(rig.port, rig.clock), rig.settings, 3)


def test_a_lone_servo_can_be_made_a_chosen_winch():
    (change,) = plan_setup([Found(1, 1_000_000, 2, 311)], DynamixelSettings(ids=(5, 6, 7)), 3, winch=2)
    assert (change.field, change.value) == ("id", 6)


@pytest.mark.parametrize(
    ("found", "message"),
    [
        ([Found(1, 57600, 2, 311, torque_on=True)], "holding torque"),
        ([Found(8, 57600, 2, 311), Found(9, 57600, 2, 311)], "No winch can be chosen"),
        ([Found(1, 57600, 1, 310)], "cannot run at 4000000 baud"),
        ([Found(1, 57600, 1, 12)], "Unsupported model 12"),
    ],
)
def test_a_set_up_that_is_unsafe_or_ambiguous_is_refused(found, message):
    with pytest.raises(DeviceError, match=message):
        plan_setup(found, DynamixelSettings(baud=4_000_000), 3)


def test_a_change_that_the_servo_ignores_is_reported(rig):
    rig = rig({"model": 310, "factory": True}, count=1)
    rig.servos[0].put("lock", 1)
    with pytest.raises(DeviceError, match="did not confirm"):
        apply_setup(rig.port, rig.clock, plan_setup(discover(rig.port, rig.clock), rig.settings, 1))
