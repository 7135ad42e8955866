"""What every piezo driver must do, against its emulator and judged by the plant."""

import numpy as np
import pytest
from pydantic import ValidationError

from flexhost.drivers.errors import DeviceError, DeviceFault
from flexhost.drivers.piezo.gcs import GcsSettings
from flexhost.drivers.piezo.jena import DDriveSettings, Nv200Settings
from flexhost.drivers.piezo.thorlabs import ThorlabsSettings

STROKE = 300e-6
NOISES = ("drop-packets", "drop-bytes", "duplicate-bytes", "corrupt-bytes", "delay-bytes", "split-bytes")


def test_four_long_actuators_run_at_100_hz_each_on_its_own_channel(make, kind):
    rig = make(kind, 4, stroke_um=800).start()
    assert rig.settings.max_rate(4) >= 100
    targets = np.array([0.8, 0.2, 0.6, 0.4])
    assert rig.go(targets) == 1
    rig.go(targets, 0.7)
    assert rig.driver.reading.bad_packets == 0
    np.testing.assert_allclose(rig.driver.reading.values, rig.command, atol=0.006 * rig.span)
    travel = rig.travel()
    if rig.settings.closed_loop:
        np.testing.assert_allclose(travel, (targets - 0.5) * 800e-6, rtol=0.021)  # the stages' gain error
    else:
        np.testing.assert_allclose(
            [stage.voltage() for stage in rig.stages.channels], targets * 75, atol=1e-3
        )
    assert rig.driver.stop() == []


def test_connecting_to_fresh_devices_leaves_every_output_at_zero(make, kind):
    rig = make(kind)
    assert "port1" in rig.driver.connect()
    rig.travel()
    assert rig.stages.peaks()["voltage_max_v"] == rig.stages.peaks()["voltage_min_v"] == 0


def test_restarted_software_takes_over_where_the_stage_stands(make, kind):
    rig = make(kind).home()
    rig.wait(0.3)
    before, command, peak = rig.travel(), rig.command, rig.stages.peaks()["travel_max_m"]
    rig.driver = rig.new_driver()
    rig.start().wait(0.1)
    np.testing.assert_allclose(rig.command, command, atol=0.002 * rig.span)
    creep = 0.001 if rig.settings.closed_loop else 0.012
    np.testing.assert_allclose(rig.travel(), before, atol=creep * STROKE)
    assert rig.stages.peaks()["travel_max_m"] < peak + creep * STROKE


@pytest.mark.parametrize("name", ["E-727", "E-517", "NV200"])
def test_closing_the_servo_does_not_move_the_stage(make, name):
    rig = make(name, voltage_min_v=-20, voltage_max_v=100)
    before = rig.travel()
    rig.start().wait(0.2)
    rig.travel()
    assert rig.stages.channels[0].closed
    assert rig.stages.peaks()["travel_max_m"] < before.max() + 0.002 * STROKE
    assert rig.stages.peaks()["travel_min_m"] > before.min() - 0.002 * STROKE


def test_line_noise_is_counted_and_ridden_through(make, family):
    rig = make(family).home()
    for port in rig.ports:
        for noise in NOISES:
            port.link.faults()[noise](probability=0.01, direction="both", duration_s=4)
    assert rig.sway(4) > 0.8
    assert rig.driver.reading.bad_packets > 10
    rig.sway(0.2)
    counted = rig.driver.reading.bad_packets
    assert rig.sway(0.5) == 1
    assert rig.driver.reading.bad_packets == counted
    assert rig.clock.now() - rig.driver.reading.time < 0.01
    assert rig.stages.peaks()["voltage_fraction"] <= 1


def test_a_lost_reply_counts_once(make, family):
    rig = make(family).home()
    rig.wait(0.01)
    rig.driver.read(0.0)
    rig.bench.timeline.at(
        rig.clock.now(), lambda: rig.ports[0].link.faults()["drop-packets"](duration_s=0.009)
    )
    rig.driver.write(rig.command)
    rig.sway(0.2)
    assert 1 <= rig.driver.reading.bad_packets <= 2  # the tick may have held a status query too


@pytest.mark.parametrize("name", ["E-727", "NV200"])
def test_damaged_replies_never_show_a_position_far_from_the_truth(make, name):
    rig = make(name).home()
    rig.go(rig.fraction)
    for noise in ("drop-bytes", "duplicate-bytes", "corrupt-bytes"):
        rig.ports[0].link.faults()[noise](probability=0.04)
    worst = 0.0
    for _ in range(600):
        rig.run(lambda t: rig.fraction, 0.01)
        worst = max(worst, abs(rig.driver.reading.values - rig.command).max())
    assert worst < 0.006 * STROKE
    assert rig.driver.reading.bad_packets > 20


@pytest.mark.parametrize("name", ["E-727", "E-517", "NV200", "d-Drive"])
def test_a_command_that_loses_a_digit_moves_a_tenth_of_the_stroke_at_most(make, name):
    rig = make(name).start()
    rig.go(0.5)
    damage = [(b"150.", b"10.")]
    rig.tap(lambda data: data.replace(*damage.pop(), 1) if damage else data)
    lowest = 0.0
    for _ in range(8):
        rig.run(lambda t: 0.5, 0.01)
        lowest = min(lowest, rig.travel()[0])
    assert -0.1 * STROKE < lowest < -0.01 * STROKE


def test_a_silent_unit_is_named_and_the_others_still_stop(make):
    rig = make("NV200").home()
    rig.inject("amplifier-silent", actuator=2)
    assert rig.sway(0.2) <= 0.05
    assert rig.driver.silent == "jena NV200 on port2 (actuator 2)"
    (line,) = rig.driver.stop()
    assert "port2" in line


def test_a_device_unplugged_in_mid_scan_is_a_fault_and_stop_does_not_raise(make, family):
    rig = make(family).home()
    rig.ports[0].link.faults()["unplug"]()
    assert rig.trip()[0].code == "port-lost"
    assert ["port1" in line for line in rig.driver.stop()] == [True]


def test_stop_holds_on_ports_taken_from_a_dead_host_that_left_half_a_command(make, family):
    rig = make(family).home()
    rig.wait(0.3)
    before = rig.travel()
    half = {"E-727": b"MOV 1 1", "MDT": b"xvoltage=3", "NV200": b"set,1", "d-Drive": b"set,0,1"}
    rig.say(half.get(family, b"SVA A 3"))
    assert rig.new_driver().stop() == []
    rig.wait(0.2)
    np.testing.assert_allclose(rig.travel(), before, atol=0.004 * STROKE)


def test_a_hardware_error_trips(make, family):
    rig = make(family).home()
    rig.inject("amplifier-error", actuator=2)
    fault, delay = rig.trip()
    assert fault.code == "amplifier-error"
    assert delay < 0.1


def test_a_saturated_output_trips_and_names_its_actuator(make, family):
    rig = make(family).home()
    rig.inject("amplifier-saturation", actuator=2)
    fault, delay = rig.trip()
    assert (fault.code, fault.message[:10]) == ("amplifier-saturated", "Actuator 2")
    assert delay < (0.1 if rig.settings.follows else 1.8 if family == "d-Drive" else 0.6)


@pytest.mark.parametrize("name", ["E-727", "E-727 open", "E-517", "MDT", "MDT 1.05", "NV200", "d-Drive"])
def test_a_brown_out_trips(make, name):
    rig = make(name).home()
    rig.inject("brown-out")
    fault, delay = rig.trip()
    assert fault.code == "amplifier-reboot"
    assert delay < 0.12


def test_a_slow_adapter_delays_readings_but_trips_nothing(make, family):
    rig = make(family, latency=0.016).home()
    rig.ports[0].link.faults()["drop-packets"](probability=0.05, duration_s=1.0)
    rig.sway(1.3)
    assert rig.sway(0.5) == 1
    assert rig.driver.reading.health["round_trip_s"] > 0.016
    assert 0.016 < rig.clock.now() - rig.driver.reading.time < 0.031


@pytest.mark.parametrize("seed", range(2))
def test_a_link_error_early_in_the_handshake_is_retried(make, family, seed):
    rig = make(family, seed=seed)
    rig.ports[0].link.faults()["corrupt-bytes"](probability=0.5, direction="both", duration_s=0.3)
    rig.home()
    assert rig.stages.channels[1].target == pytest.approx(150 if rig.settings.closed_loop else 37.5)


def test_a_dead_port_gets_a_clear_error_in_bounded_time(make, family):
    rig = make(family)
    rig.inject("amplifier-silent")
    with pytest.raises(DeviceError, match=r"port1 at 115200 baud: nothing came back.*flexhost scan"):
        rig.driver.connect()
    assert rig.clock.now() < 6


@pytest.mark.parametrize("other", ["E-727", "MDT", "NV200", "d-Drive"])
def test_another_family_on_the_port_is_refused_and_not_moved(make, family, other):
    rig, settings = make(other, 1), make(family, 1).settings
    if settings.driver != rig.settings.driver:
        with pytest.raises(DeviceError, match="flexhost scan"):
            settings.build(rig.ports, rig.clock, 1).connect()
    else:
        rig.driver.connect()
    rig.travel()
    assert rig.stages.peaks()["voltage_max_v"] == 0


@pytest.mark.parametrize("name", ["E-727", "NV200"])
def test_a_stroke_beyond_the_stage_is_refused(make, name):
    rig = make(name, stroke_um=200, device={"stroke_um": 100})
    with pytest.raises(DeviceError, match=r"limited to 0 to 100 µm.*stroke_um"):
        rig.driver.connect()


@pytest.mark.parametrize("name", ["E-517 open", "MDT", "NV200 open", "d-Drive open"])
def test_a_voltage_beyond_the_amplifier_is_refused(make, name):
    rig = make(name, voltage_min_v=-60, device={"voltage_min_v": 0})
    with pytest.raises(DeviceError, match="voltage_min_v"):
        rig.driver.connect()


@pytest.mark.parametrize("name", ["E-727 open", "NV200 open", "d-Drive open"])
def test_the_actuators_voltage_range_bounds_a_stronger_amplifier(make, name):
    rig = make(name).home()
    rig.go(1.4)
    rig.go(-0.2)
    assert (rig.stages.peaks()["voltage_min_v"], rig.stages.peaks()["voltage_max_v"]) == pytest.approx(
        (0, 75)
    )


def test_a_non_finite_command_is_never_sent(make, family):
    rig = make(family).start()
    rig.tap(lambda data: pytest.fail(f"sent {data}"))
    with pytest.raises(DeviceFault, match="not finite"):
        rig.driver.write(np.array([1.0, np.nan, 1.0]))


@pytest.mark.parametrize(
    ("settings", "count", "layout"),
    [
        (GcsSettings(), 4, ["1234"]),
        (GcsSettings(port=("a", "b", "c")), 3, ["1", "1", "1"]),
        (GcsSettings(channels=[1, 2, 1, 2]), 4, ["12", "12"]),
        (ThorlabsSettings(), 4, ["xyz", "x"]),
        (ThorlabsSettings(channels=list("XYXY")), 4, ["xy", "xy"]),
        (Nv200Settings(), 3, ["0", "0", "0"]),
        (DDriveSettings(channels=[4, 2]), 2, ["42"]),
    ],
)
def test_actuators_are_spread_over_ports(settings, count, layout):
    assert ["".join(unit) for unit in settings.layout(count)] == layout
    assert settings.port_count(count) == len(layout)


def test_settings_that_cannot_work_say_why(make):
    with pytest.raises(ValidationError, match="closed_loop = false"):
        ThorlabsSettings(closed_loop=True)
    with pytest.raises(ValidationError, match="one of x, y, z"):
        ThorlabsSettings(channels=[1])
    with pytest.raises(ValidationError, match="letters and digits"):
        GcsSettings(channels=["1 300 2"])
    with pytest.raises(DeviceError, match="names 2 channels"):
        GcsSettings(channels=[1, 2]).port_count(3)
    rig = make("MDT")
    with pytest.raises(DeviceError, match="take 2 port"):
        rig.settings.build(rig.ports, rig.clock, 4)
