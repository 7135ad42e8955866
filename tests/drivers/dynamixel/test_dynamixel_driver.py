import math

import numpy as np
import pytest
from pydantic import ValidationError

from flexhost.drivers.dynamixel.settings import DynamixelSettings
from flexhost.drivers.errors import DeviceError, DeviceFault

TICK = math.tau / 4096


def test_factory_servos_follow_a_ramp_at_200_hz(any_mx64):
    rig = any_mx64(reversed=(False, True, False), ids=(7, 2, 40)).start()
    origin = rig.driver.reading.values.copy()
    assert all(rig.run(100, speed=1.0) + rig.run(40))
    assert rig.winches.spool_angles == pytest.approx([0.5] * 3, abs=6 * TICK)
    assert rig.driver.reading.values - origin == pytest.approx(rig.winches.spool_angles, abs=TICK)
    assert (rig.driver.reading.bad_packets, rig.bus.collisions) == (0, 0)


@pytest.mark.parametrize(
    ("model", "name", "gain"), [(1020, "XM430", 800), (1120, "XM540", 800), (1200, "XL330", 400)]
)
def test_x_series_models_are_named_and_keep_their_own_gain(rig, model, name, gain):
    rig = rig({"model": model})
    assert name in rig.driver.connect()
    assert all(rig.start().run(40, speed=1.0))
    assert rig.register("p_gain") == [gain] * 3
    assert min(rig.winches.spool_angles) > 0.1


def test_connecting_writes_nothing_and_no_goal_leaves_before_enable(any_mx64):
    rig = any_mx64()
    before = [dict(servo.values) for servo in rig.servos]
    rig.driver.connect()
    rig.command = np.ones(3)
    assert all(rig.run(5)[1:])
    assert [servo.values for servo in rig.servos] == before


def test_torque_on_does_not_jump_to_a_stale_goal(any_mx64):
    rig = any_mx64()
    for servo in rig.servos:
        servo.put("goal", servo.position() + 1000)
    rig.start().run(20)
    assert rig.register("torque") == [1, 1, 1]
    assert max(abs(rig.winches.spool_angles)) < TICK


def test_a_loaded_winch_does_not_sink_from_run_to_run(any_mx64):
    rig = any_mx64().start()
    rig.winches.load[:] = 0.2
    rig.run(40)
    held = rig.winches.spool_angles.copy()
    for _ in range(3):
        assert rig.driver.stop() == []
        rig.driver = rig.new_driver()
        rig.start().run(10)
    assert rig.winches.spool_angles == pytest.approx(held, abs=TICK)


def test_eeprom_is_written_only_where_it_differs(any_mx64):
    rig = any_mx64().start()
    first = rig.servos[0].eeprom_writes.copy()
    assert first in ({"operating_mode": 1, "return_delay": 1}, {"cw_limit": 1, "return_delay": 1})
    rig.inject("brown-out")
    rig.wait(0.05)
    rig.driver = rig.new_driver()
    rig.start()
    assert rig.servos[0].eeprom_writes == first


def test_a_refused_eeprom_write_is_caught_before_any_torque(rig):
    rig = rig({"model": 310})
    rig.servos[2].put("lock", 1)
    with pytest.raises(DeviceError, match=r"Winch 3 \(ID 3\) refuses to set its cw limit"):
        rig.start()
    assert rig.register("torque") == [0, 0, 0]


def test_a_servo_holding_in_another_mode_is_not_released(any_mx64):
    rig = any_mx64()
    rig.servos[1].put("torque", 1)
    with pytest.raises(DeviceError, match=r"Winch 2 .* would release it"):
        rig.driver.connect()
    assert rig.register("torque") == [0, 1, 0]


def test_positions_stay_signed_and_continuous_through_zero(any_mx64):
    rig = any_mx64(output_limit_percent=100).start()
    origin = rig.driver.reading.values.copy()
    assert all(rig.run(260, speed=-5.0) + rig.run(40))
    assert max(rig.driver.reading.values) < 0
    assert rig.driver.reading.values - origin == pytest.approx(rig.winches.spool_angles, abs=TICK)


def test_a_position_that_needs_stuffing_is_sent_and_read(rig):
    rig = rig(max_turns=40)
    rig.servos[0].offset += -131073 - rig.servos[0].position()  # FF FF FD FF on the wire
    assert all(rig.start().run(8))
    assert rig.register("goal")[0] == -131073
    assert rig.driver.reading.values[0] == pytest.approx(-131073 * TICK)


@pytest.mark.parametrize("angle", [math.nan, math.inf, 7.01 * math.tau, -7.01 * math.tau])
def test_a_goal_out_of_range_is_a_fault_and_never_wraps(rig, angle):
    rig = rig({"model": 310}).start()
    goals = rig.register("goal")
    with pytest.raises(DeviceFault, match="Winch 2") as caught:
        rig.driver.write(np.array([0.0, angle, 0.0]))
    rig.wait(0.01)
    assert (caught.value.code, rig.register("goal")) == ("command-range", goals)


def test_an_echoing_adapter_changes_nothing(any_mx64):
    rig = any_mx64(link={"echo": True}).start()
    assert all(rig.run(40, speed=1.0))
    assert rig.driver.stop() == []


def test_an_echo_is_not_taken_for_a_servo(rig):
    rig = rig(link={"echo": True}, protocol=1)
    with pytest.raises(DeviceError, match="No Dynamixel answers"):
        rig.new_driver(ids=(4, 5, 6)).connect()


@pytest.mark.parametrize("latency", [0.0, 1e-3])
@pytest.mark.parametrize(("protocol", "ceiling"), [(2, 694), (1, 962)])
def test_the_stream_keeps_85_percent_of_the_wire_ceiling(rig, protocol, ceiling, latency):
    """The ceilings are for a sync write and a group read of three MX-64 at 1 Mbaud."""
    rig = rig(link={"latency": latency}, protocol=protocol).start()
    fresh = rig.run(100, speed=1.0, rate=0.85 * ceiling)
    assert all(fresh[2:])
    assert (rig.driver.reading.bad_packets, rig.bus.collisions) == (0, 0)


def test_the_stated_top_rate_is_carried_and_a_hastier_host_is_held_back(rig):
    rig = rig(return_delay_us=500).start()
    assert all(rig.run(20, rate=rig.settings.max_rate(3))[2:])
    for _ in range(10):
        rig.driver.write(rig.command)
    assert rig.bus.collisions == 0


def test_the_factory_baud_works_at_its_own_rate(any_mx64):
    rig = any_mx64(baud=57600).start()
    assert all(rig.run(10, rate=40))
    assert rig.bus.collisions == 0


@pytest.mark.parametrize("delay_ms", [0.0, 6.0, 11.0])
def test_a_reading_is_dated_when_it_was_sampled_however_late_it_comes(rig, delay_ms):
    rig = rig().start()
    origin, start = rig.driver.reading.values[1], rig.clock.now()
    rig.inject("delay-bytes", delay_ms=delay_ms)
    times, angles = [], []

    def record():
        times.append(rig.clock.now())
        angles.append(rig.winches.spool_angles[1])

    for step in range(400):
        rig.bench.timeline.at(start + step * 5e-4, record)
    rig.run(40, speed=3.0)
    reading = rig.driver.reading
    assert rig.clock.now() - reading.time > 0.005 + delay_ms / 1e3
    assert reading.values[1] - origin == pytest.approx(np.interp(reading.time, times, angles), abs=1.5 * TICK)


@pytest.mark.parametrize("noise", ["drop-packets", "drop-bytes", "corrupt-bytes"])
def test_a_spoilt_reply_costs_one_tick_and_is_counted(any_mx64, noise):
    rig = any_mx64().start()
    rig.inject(noise, duration_s=0.004)
    assert rig.run(5) == [True, False, True, True, True]
    assert rig.driver.reading.bad_packets == 1


def test_a_noisy_line_is_ridden_through(any_mx64):
    rig = any_mx64()
    for noise in ("drop-packets", "drop-bytes", "corrupt-bytes", "duplicate-bytes"):
        rig.inject(noise, probability=0.01, direction="both")
    rig.inject("split-bytes", probability=0.1, gap_ms=0.2)
    fresh = rig.start().run(300, speed=1.0) + rig.run(40)
    assert 0 < fresh.count(False) < 0.25 * len(fresh)
    assert rig.driver.reading.bad_packets == pytest.approx(fresh.count(False), abs=2)
    assert rig.winches.spool_angles == pytest.approx([1.5] * 3, abs=6 * TICK)


def test_health_arrives_without_costing_a_tick(any_mx64):
    rig = any_mx64().start()
    rig.inject("overheat", actuator=2, temperature_c=51)
    rig.inject("supply-voltage", actuator=3, voltage_v=11.1)
    assert all(rig.run(30))
    health = rig.driver.reading.health
    assert (health["winch2_temperature_c"], health["winch3_supply_v"]) == (51, 11.1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"ids": (1, 2, 9)}, r"No answer from Winch 3 \(ID 9\)"),
        ({"ids": (4, 5, 6)}, "No Dynamixel answers on virtual at 1000000 baud"),
        ({"protocol": 2}, "speaks Protocol 1.0"),
        ({"max_turns": 8}, "reaches 7 turns"),
        ({"ids": (1, 2)}, "actuators.ids has 2 entries"),
    ],
)
def test_a_rig_that_does_not_match_the_servos_is_refused(rig, keys, message):
    with pytest.raises(DeviceError, match=message):
        rig({"model": 310}).new_driver(**keys).connect()


def test_an_unknown_model_is_refused_by_number(rig):
    rig = rig({"model": 310})
    rig.servos[0].model = 12
    with pytest.raises(DeviceError, match="model 12, which is not supported"):
        rig.driver.connect()


@pytest.mark.parametrize(("level", "works"), [(1, True), (0, False)])
def test_a_low_status_return_level_works_or_is_named(rig, level, works):
    rig = rig({"model": 310})
    rig.servos[0].put("status_level", level)
    if works:
        assert all(rig.start().run(5))
    else:
        with pytest.raises(DeviceError, match="Status Return Level"):
            rig.start()


@pytest.mark.parametrize(
    "keys", [{"ids": (1, 1, 2)}, {"ids": (1, 2, 254)}, {"baud": 12345}, {"watchdog_ms": 30}]
)
def test_impossible_settings_are_rejected(keys):
    with pytest.raises(ValidationError):
        DynamixelSettings(**keys)
