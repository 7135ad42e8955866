import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from flexhost.drivers.ascii_pose import MAX_LINE, AsciiPoseSettings, Lines, discover
from flexhost.drivers.errors import DeviceError, DeviceFault
from flexhost.hil.emulator import Burst
from flexhost.hil.emulators.ascii_pose import emulate
from flexhost.hil.virtual import VirtualBench

POSE = np.array([12.5e-6, -3e-6, 40e-6, 1e-4, -2e-4, 3e-4])


class Printer:
    def __init__(self, line, baud=115200, period=0.01, start=0.0):
        self.line, self.baud, self.period, self.due = line, baud, period, start

    def receive(self, data, baud, now):
        raise AssertionError("the host must only listen")

    def next_event(self):
        return self.due

    def advance(self, now):
        self.due += self.period
        return [Burst(now, self.line, self.baud)]


class Rig:
    def __init__(self, device=None, pose=lambda t: POSE, ideal=True, **keys):
        bench, table = VirtualBench(), AsciiPoseSettings(**keys)
        self.clock = bench.clock
        self.device = (
            device or emulate(table, lambda: pose(self.clock.now()), np.random.default_rng(0), ideal)[0]
        )
        self.port = bench.attach(self.device, table.baud)
        self.sensor = table.build(self.port, self.clock)

    def connected(self):
        self.sensor.connect()
        return self

    def run(self, duration):
        rows = []
        for tick in self.clock.now() + np.arange(0.001, duration, 0.005):
            self.clock.sleep_until(tick)
            if self.sensor.read():
                rows.append([self.sensor.reading.time, *self.sensor.reading.values])
        return np.array(rows)


@pytest.mark.parametrize(
    ("line", "keys"),
    [
        (b"1.5,-2,3\r\n", {}),
        (b"  +1.5   -2.\t3e0 \n", {}),
        (b"1.5; -2; 3;\r", {}),
        (b"1.5|-2|3\n", {"separator": "|"}),
        (b"1,5;-2,0;3\n", {"decimal": ","}),
        (b"1,5\t-2,0\t3\n", {"decimal": ",", "separator": "\t"}),
        (b"POS,,3000,.0015,2,OK\n", {"columns": ["skip", "skip", "z_nm", "x_mm", "-y_µm", "skip"]}),
    ],
)
def test_lines_as_instruments_print_them_give_the_same_pose(line, keys):
    assert Rig(Printer(line), **keys).connected().sensor.reading.values == pytest.approx(
        [1.5e-6, -2e-6, 3e-6]
    )


def test_angles_come_in_radians_in_the_order_of_the_axes():
    rig = Rig(Printer(b"3600 90\n"), columns=["ry_arcsec", "rx_deg"]).connected()
    assert rig.sensor.reading.values == pytest.approx([math.pi / 2, math.pi / 180])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"columns": ["x"]}, "x_m, x_mm, x_um, x_nm"),
        ({"columns": ["rx_um"]}, "rx_rad"),
        ({"columns": ["time_s"]}, "skip"),
        ({"columns": ["x_um", "x_nm"]}, "twice"),
        ({"columns": ["skip"]}, "at least one axis"),
        ({"separator": ",", "decimal": ","}, "part of a number"),
    ],
)
def test_a_bad_table_is_explained(keys, message):
    with pytest.raises(ValidationError, match=message):
        AsciiPoseSettings(**keys)


@pytest.mark.parametrize(
    ("device", "message"),
    [
        (Printer(b"", start=math.inf), "Nothing arrives"),
        (Printer(b"1,2,3\n", baud=9600), "not lines of text at 115200 baud"),
        (Printer(bytes.fromhex("55 53 3A 00 DF FF 1C 00 58 2D 61")), "not lines of text"),
        (Printer(b"1,5,2,5,3,5\n"), "'1,5,2,5,3,5', which does not fit"),
        (Printer(b"1,nan,3\n"), "not finite"),
        (Printer(b"1,2,3\n", period=0.02), "50 usable lines a second.*rate_hz is 100"),
    ],
)
def test_a_stream_that_does_not_suit_is_explained(device, message):
    with pytest.raises(DeviceError, match=message):
        Rig(device).connected()


def test_a_microcontroller_is_given_time_to_restart():
    assert "100.0 Hz" in Rig(Printer(b"1,2,3\n", start=2.0)).sensor.connect()


def test_the_emulator_has_5_nm_of_noise_about_the_true_pose():
    rig = Rig(ideal=False, columns=["skip", "rz_deg", "x_mm", "-z_nm"]).connected()
    values = rig.run(5.0)[:, 1:]
    assert values.mean(0) == pytest.approx(POSE[[0, 2, 5]], rel=1e-4)
    assert values.std(0) == pytest.approx([5e-9, 5e-9, 1e-7], rel=0.1)


def test_a_sample_is_dated_when_it_was_true():
    time, x, _, _ = Rig(pose=lambda t: np.full(6, 1e-4 * t), delay_ms=4).connected().run(0.6).T
    assert np.abs(x / 1e-4 - time).max() < 0.3e-3


@pytest.mark.parametrize("fault", ["drop-bytes", "corrupt-bytes", "duplicate-bytes"])
def test_a_damaged_number_cannot_move_the_reading_far(fault):
    rig = Rig().connected()
    rig.port.link.faults()[fault](probability=0.02)
    rows = rig.run(20.0)
    assert len(rows) > 1900
    assert rig.sensor.reading.bad_packets > 5
    assert np.abs(rows[:, 1:] - POSE[:3]).max() < 10e-6


def test_one_non_finite_line_is_counted_and_a_run_of_them_is_a_fault():
    rig = Rig().connected()
    rig.device.faults()["sensor-nan"](duration_s=0.005)
    assert np.isfinite(rig.run(0.1)).all()
    assert rig.sensor.reading.bad_packets == 1
    rig.device.faults()["sensor-nan"]()
    with pytest.raises(DeviceFault, match="not finite"):
        rig.run(0.1)
    assert np.isfinite(rig.sensor.reading.values).all()


def test_the_emulator_freezes_jumps_and_falls_silent():
    rig = Rig(pose=lambda t: np.full(6, 1e-6 * t)).connected()
    faults = rig.device.faults()
    faults["sensor-freeze"](duration_s=0.5)
    assert np.ptp(rig.run(0.5)[:, 1]) == 0
    faults["sensor-jump"](distance_um=50)
    time, x, _, _ = rig.run(0.1)[-1]
    assert x - 1e-6 * time == pytest.approx(50e-6, abs=1e-9)
    faults["sensor-silent"]()
    assert len(rig.run(0.5)) <= 1


@pytest.mark.parametrize("baud", [9600, 115200, 921600])
def test_discovery_finds_the_baud_rate_by_listening(baud):
    rig = Rig(Printer(b"7 1.5 2.5 3.5\r\n", baud, period=0.02))
    assert str(discover(rig.port, rig.clock)) == f"4 fields a line at {baud} baud, 50 Hz: '7 1.5 2.5 3.5'"


def test_discovery_does_not_take_binary_for_numbers():
    rig = Rig(Printer(bytes.fromhex("55 53 0A 31 0A FF 1C 00 58 2D 61")))
    assert (discover(rig.port, rig.clock), rig.port.baud) == (None, 115200)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.lists(st.binary(max_size=20) | st.sampled_from([b"1,2,3\n", b"\r", b"9" * 600, b"1e308,", b"-.e"])),
    st.integers(1, 40),
)
def test_any_bytes_split_anywhere_leave_a_finite_reading_and_then_recover(pieces, size):
    data = b"".join(pieces) + b"\n" + b"4,5,6\n" * 4
    rig, cutter, lines = Rig(Printer(b"", start=math.inf)), Lines(), []
    for at in range(0, len(data), size):
        lines += cutter.feed(data[at : at + size])
        assert len(cutter._rest) <= MAX_LINE + 1
        rig.port.link.inbox += data[at : at + size]
        rig.sensor.read()
        assert np.isfinite(rig.sensor.reading.values).all()
    assert lines == Lines().feed(data)
    assert rig.sensor.reading.values == pytest.approx([4e-6, 5e-6, 6e-6])
