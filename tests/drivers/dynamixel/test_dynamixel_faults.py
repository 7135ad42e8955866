"""Failures that users of these servos have reported, and how each must end."""

import contextlib
import math

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from flexhost.drivers.dynamixel.codec import PROTOCOLS
from flexhost.drivers.errors import DeviceError, DeviceFault

TICK = math.tau / 4096


def fault_within(rig, ticks, speed=0.0):
    with pytest.raises(DeviceFault) as caught:
        rig.run(ticks, speed)
    return caught.value


@pytest.mark.parametrize(
    ("name", "code", "ticks"),
    [
        ("overload", "overload", 3),
        ("overheat", "overheat", 3),
        ("supply-voltage", "supply-voltage", 4),
        ("turn-glitch", "position-jump", 3),
        ("brown-out", "servo-reboot", 9),
    ],
)
def test_a_failing_servo_is_named_at_once_and_the_others_hold(any_mx64, name, code, ticks):
    rig = any_mx64().start()
    rig.run(10, speed=1.0)
    rig.inject(name, actuator=2)
    fault = fault_within(rig, ticks, speed=1.0)
    assert (fault.code, fault.message[:14]) == (code, "Winch 2 (ID 2)")
    assert all(line.startswith("Winch 2") for line in rig.driver.stop())
    stopped = rig.winches.spool_angles.copy()
    rig.wait(0.3)
    assert rig.winches.spool_angles == pytest.approx(stopped, abs=0.03)
    assert rig.register("torque")[::2] == [1, 1]


def test_a_jam_ends_in_the_servos_own_overload(rig):
    rig = rig().start()
    rig.inject("jam-spool", actuator=3)
    with pytest.raises(DeviceFault, match=r"Winch 3 .* overload"):
        rig.run(80, speed=0.5, rate=20)


def test_heat_stops_the_run_while_the_servo_still_holds(any_mx64):
    rig = any_mx64().start()
    rig.inject("overheat", temperature_c=70)
    assert "70 °C, above actuators.max_temperature_c = 65" in fault_within(rig, 30).message
    assert rig.driver.stop() == []


def test_a_restarted_servo_is_not_sent_after_a_goal_in_its_old_count(any_mx64):
    rig = any_mx64().start()
    rig.run(100, speed=2.0)
    rig.run(20)
    assert rig.register("goal")[1] > 4096
    before = rig.winches.spool_angles[1]
    rig.inject("brown-out", actuator=2, duration_s=0.3)
    assert fault_within(rig, 70).code == "servo-reboot"
    assert rig.driver.stop() == ["Winch 2 (ID 2) has no torque, and is not holding."]
    rig.wait(0.2)
    assert rig.winches.spool_angles[1] == pytest.approx(before, abs=TICK)


def test_one_reading_a_turn_out_is_rejected_and_the_run_goes_on(any_mx64):
    rig = any_mx64().start()
    origin = rig.driver.reading.values.copy()
    rig.inject("turn-glitch", samples=1)
    for _ in range(5):
        rig.run(1)
        assert rig.driver.reading.values == pytest.approx(origin)
    assert rig.driver.reading.bad_packets == 1


@pytest.mark.parametrize("chained", [True, False])
@pytest.mark.parametrize("actuator", [1, 2, 3])
def test_the_silent_servo_is_named_even_if_it_mutes_the_others(rig, chained, actuator):
    rig = rig({"chained": chained}).start()
    rig.run(3)
    assert rig.driver.silent == ""
    rig.inject("servo-silent", actuator=actuator)
    assert not any(rig.run(7)[1:])
    assert rig.driver.silent == f"Winch {actuator} (ID {actuator})"


def test_a_short_silence_is_ridden_through(any_mx64):
    rig = any_mx64().start()
    rig.inject("servo-silent", duration_s=0.06)
    assert all(rig.run(40, speed=1.0)[15:])
    assert rig.driver.reading.values == pytest.approx(rig.command, abs=0.05)


def test_when_the_host_stalls_the_watchdog_trips_and_the_next_run_recovers(rig):
    rig = rig().start()
    rig.run(10, speed=1.0)
    rig.wait(0.21)
    assert rig.register("watchdog") == [-1] * 3
    assert fault_within(rig, 2).code == "watchdog"
    rig.driver = rig.new_driver()
    rig.start().run(60, speed=1.0)
    assert min(rig.winches.spool_angles) > 0.3


def test_a_watchdog_too_short_for_the_link_is_a_fault_and_not_a_silent_refusal(rig):
    with pytest.raises(DeviceFault, match="stopped itself"):
        rig(baud=57600, watchdog_ms=20).start()


def test_a_stall_shorter_than_the_watchdog_is_harmless(any_mx64):
    rig = any_mx64().start()
    rig.wait(0.15)
    assert all(rig.run(10))


def test_stop_disarms_the_watchdog_and_keeps_the_torque(rig):
    rig = rig().start()
    assert rig.register("watchdog") == [10] * 3
    assert rig.driver.stop() == []
    rig.wait(0.5)
    assert (rig.register("watchdog"), rig.register("torque")) == ([0] * 3, [1] * 3)


@pytest.mark.parametrize("taken_over", [False, True])
def test_stop_halts_the_others_promptly_though_the_first_servo_is_dead(any_mx64, taken_over):
    rig = any_mx64().start()
    rig.driver.write(rig.command + 3.0)
    rig.wait(0.005)
    rig.inject("servo-silent", actuator=1)
    errors = []
    rig.bench.timeline.at(
        rig.clock.now() + (0.025 if taken_over else 0.015),
        lambda: errors.extend(servo.values["goal"] - servo.position() for servo in rig.servos[1:]),
    )
    driver = rig.new_driver() if taken_over else rig.driver
    assert driver.stop() == ["Winch 1 (ID 1) does not answer, and may not be holding."]
    assert max(map(abs, errors)) < 30
    assert rig.bus.collisions == 0


def test_stop_works_through_an_adapter_left_at_16_ms(any_mx64):
    rig = any_mx64(link={"latency": 0.016}).start()
    rig.driver.write(rig.command + 3.0)
    assert rig.new_driver().stop() == []
    rig.wait(1.0)
    assert max(rig.winches.spool_angles) < 1.0


def test_stop_on_an_unplugged_port_reports_every_winch(rig):
    rig = rig().start()
    rig.inject("unplug")
    assert [line[:7] for line in rig.driver.stop()] == ["Winch 1", "Winch 2", "Winch 3"]


def test_stop_does_not_wake_a_limp_servo(any_mx64):
    rig = any_mx64()
    assert rig.driver.stop() == []
    assert rig.register("torque") == [0, 0, 0]


def test_a_latched_shutdown_needs_a_reset_which_leaves_the_others_holding(any_mx64):
    rig = any_mx64().start()
    rig.winches.load[::2] = 0.3
    rig.run(40, speed=1.0)
    rig.inject("overload", actuator=2)
    rig.driver.stop()
    rig.wait(0.6)  # the limp winch coasts
    before = rig.winches.spool_angles.copy()
    rig.driver = rig.new_driver()
    with pytest.raises(DeviceError, match=r"Winch 2 \(ID 2\) shut down: overload.*flexhost home RIG --reset"):
        rig.driver.connect()
    assert rig.driver.reset() == ["Winch 2 (ID 2)"]
    assert all(rig.start().run(20))
    assert rig.winches.spool_angles == pytest.approx(before, abs=2 * TICK)


def test_model_310_is_found_shut_down_though_its_error_bit_has_cleared(rig):
    rig = rig({"model": 310}).start()
    rig.servos[0].put("torque_limit", 0)
    assert fault_within(rig, 30).code == "overload"


@settings(
    derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
@given(protocol=st.sampled_from([1, 2]), data=st.data())
def test_arbitrary_bytes_from_the_line_end_in_a_finite_reading_or_a_named_fault(rig, protocol, data):
    rig = rig(protocol=protocol).start()
    sizes = st.sampled_from([0, 4, 6, 8, 10, 12, 15, 50, 83])
    payloads = sizes.flatmap(lambda size: st.binary(min_size=size, max_size=size))
    forged = st.builds(PROTOCOLS[protocol].reply, st.integers(0, 4), st.integers(0, 255), payloads)
    with contextlib.suppress(DeviceFault):
        for chunk in data.draw(st.lists(forged | st.binary(max_size=80), max_size=10)):
            rig.port.link.inbox[:0] = chunk
            rig.run(1)
    assert np.isfinite(rig.driver.reading.values).all()
    assert rig.driver.stop() == []
