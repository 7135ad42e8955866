"""The driver and its bring-up against the emulator, with the faults that users of these units report."""

import math
import struct

import numpy as np
import pytest
from pydantic import ValidationError
from scipy.spatial.transform import Rotation

from flexhost.drivers.clock import WallClock
from flexhost.drivers.errors import DeviceError
from flexhost.drivers.jy901 import bringup, relatives
from flexhost.drivers.jy901.driver import _PLAUSIBLE_STEP, _turn
from flexhost.drivers.jy901.settings import Jy901Settings
from flexhost.drivers.port import SerialPort
from flexhost.hil.emulator import Burst
from flexhost.hil.emulators.jy901 import Jy901Emulator
from flexhost.hil.pty_server import serve_in_thread
from flexhost.hil.virtual import VirtualBench

CONTENT, RATE, BAUD, BANDWIDTH, ALGORITHM, STILL_THRESHOLD, STILL_TIME = 2, 3, 4, 0x1F, 0x24, 0x61, 0x63
READY = {RATE: 9, BANDWIDTH: 1, ALGORITHM: 1, STILL_THRESHOLD: 1}
SPEED = math.radians(1)  # of the default motion, a roll from which the true time of a sample can be read
BLE_PACKET = b"\x55\x61" + struct.pack("<9h", 10, -20, 2048, 0, 0, 0, 62, -22, 0)


class Stranger:
    """Sends `data` at 100 Hz, answers from `replies`, and ignores the rest."""

    def __init__(self, data=b"", baud=115200, replies=()):
        self.data, self.baud, self.replies = data, baud, dict(replies)
        self.due = 0.0 if data else math.inf

    def receive(self, data, baud, now):
        return [Burst(now, self.replies[data], baud)] if baud == self.baud and data in self.replies else []

    def next_event(self):
        return self.due

    def advance(self, now):
        self.due += 0.01
        return [Burst(now, self.data, self.baud)]


class Rig:
    def __init__(self, device=None, pose=None, ideal=True, rate_hz=100, **unit):
        bench = VirtualBench()
        self.clock = bench.clock
        self.settings = Jy901Settings(rate_hz=rate_hz)
        self.pose = pose or (lambda t: [SPEED * t, 0, 0])
        self.unit = device or Jy901Emulator(
            self.settings,
            lambda: np.array(self.pose(self.clock.now()), float),
            np.random.default_rng(3),
            ideal,
            **unit,
        )
        self.port = bench.attach(self.unit, 115200, "/dev/imu")
        self.sent = []
        write = self.port.write
        self.port.write = lambda data: (self.sent.append(data), write(data))
        self.sensor = self.settings.build(self.port, self.clock)

    def connected(self):
        self.sensor.connect()
        return self

    def run(self, duration):
        """Rows of time, roll, pitch and yaw, read at 200 Hz."""
        rows, reading = [], self.sensor.reading
        for tick in self.clock.now() + np.arange(0.0017, duration, 0.005):
            self.clock.sleep_until(tick)
            if self.sensor.read():
                rows.append([reading.time, *reading.values])
        return np.reshape(rows, (-1, 4))

    def written(self):
        return [data[2] for data in self.sent if data[2] not in (0x27, 0x69)]

    def set_up(self):
        plan = bringup.plan_setup(self.port, self.clock, self.settings)
        assert self.written() == []
        return plan, bringup.apply_setup(self.port, self.clock, plan)

    def power_cycle(self):
        self.unit.faults()["brown-out"]()
        self.clock.sleep_until(self.clock.now() + 1)
        self.port.set_baud(115200)
        self.sent.clear()


def frame(kind, *words):
    body = struct.pack("<BB4h", 0x55, kind, *words)
    return body + bytes([sum(body) % 256])


# Connecting


def test_a_factory_unit_is_ready_in_about_a_second_and_nothing_is_saved():
    rig = Rig(ideal=False)
    saved = dict(rig.unit.saved)
    assert "100.0 Hz measured, 6-axis, firmware 11608" in rig.sensor.connect()
    assert rig.clock.now() < 1.1
    assert rig.unit.registers.items() >= READY.items()  # 6-axis: motors' magnets cannot turn the heading
    assert rig.unit.saved == saved
    assert 0 < rig.clock.now() - rig.sensor.reading.time < 0.02


def test_a_unit_that_is_ready_is_only_asked_questions():
    rig = Rig(saved=READY).connected()
    assert rig.written() == []
    assert rig.clock.now() < 0.3


def test_a_unit_that_needs_longer_pauses_gets_them():
    assert Rig(busy=0.15).connected().unit.registers.items() >= READY.items()


@pytest.mark.parametrize("code", [3, 5, 7, 0x0B])
def test_a_unit_left_at_another_rate_is_not_taken_for_dead(code):
    assert "100.0 Hz" in Rig(saved={RATE: code}).sensor.connect()


@pytest.mark.parametrize("rate", [10, 20, 50, 200])
def test_each_rate_can_be_asked_for(rate):
    assert len(Rig(rate_hz=rate).connected().run(1.0)) == pytest.approx(rate, abs=1)


@pytest.mark.parametrize(
    "content", [0x001E, 0x0206, 0x0008], ids=["no quaternion", "no angles", "only angles"]
)
def test_angles_arrive_whatever_the_unit_was_sending(content):
    assert len(Rig(saved=READY | {CONTENT: content}).connected().run(0.5)) == pytest.approx(50, abs=1)


def test_a_missing_angle_frame_is_named_beside_those_that_came():
    with pytest.raises(DeviceError, match="acceleration, gyro but no angles"):
        Rig(Stranger(frame(0x51, 0, 0, 2048, 2500) + frame(0x52, 0, 0, 0, 2500))).connected()


def test_an_overloaded_link_is_relieved_rather_than_trusted():
    rig = Rig(saved=READY | {CONTENT: 0x7FF})  # 11 frames at 100 Hz are 105 % of the wire
    assert "100.0 Hz" in rig.sensor.connect()


@pytest.mark.parametrize("bad", [{"baud": 9600}, {"baud": 100000}, {"rate_hz": 125}])
def test_settings_that_no_unit_can_meet_are_refused(bad):
    with pytest.raises(ValidationError, match=next(iter(bad))):
        Jy901Settings(**bad)


@pytest.mark.parametrize(
    ("device", "message"),
    [
        (Stranger(), r"Nothing arrives on /dev/imu.*actuator.*RS-485 Modbus"),
        (Stranger(BLE_PACKET), "Bluetooth LE model"),
        (Stranger(b"1.0,2.0,3.0\r\n"), "sends text.*ascii-pose"),
        (Stranger(frame(0x53, 0, 0, 0, 0), 19200), "not JY901 frames at 115200 baud"),
    ],
    ids=["servo, piezo or Modbus", "BLE", "text", "wrong baud"],
)
def test_a_wrong_device_is_named_and_sent_nothing(device, message):
    rig = Rig(device)
    with pytest.raises(DeviceError, match=message):
        rig.sensor.connect()
    assert rig.sent == []


def test_a_jy61_is_spared_the_commands_that_would_change_its_baud_or_interface():
    rig = Rig(Stranger(b"".join(frame(kind, 0, 0, 0, 2500) for kind in (0x51, 0x52, 0x53))))
    assert "cannot confirm" in rig.sensor.connect()
    assert not set(rig.written()) & {0x52, *range(0x60, 0x68)}


def test_a_setting_that_the_unit_ignores_is_reported():
    rig = Rig(saved=READY)
    del rig.unit.registers[ALGORITHM]
    with pytest.raises(DeviceError, match=r"did not take.*6-axis"):
        rig.sensor.connect()


def test_the_200_hz_code_is_not_risked_on_firmware_that_it_may_silence():
    rig = Rig(rate_hz=200, firmware="early")
    with pytest.raises(DeviceError, match="rate_hz = 100"):
        rig.sensor.connect()
    assert rig.sent == []


@pytest.mark.realtime
def test_it_connects_over_a_pty():
    settings = Jy901Settings()
    unit = Jy901Emulator(settings, lambda: np.array([0.1, -0.2, 0.3]), np.random.default_rng(0), True)
    with serve_in_thread(unit) as path:
        port = SerialPort(path, 115200)
        sensor = settings.build(port, WallClock())
        sensor.connect()
        port.close()
    assert sensor.reading.values == pytest.approx([0.1, -0.2, 0.3], abs=1e-4)


# Reading


@pytest.mark.parametrize("content", [0x0A, 0x1E, 0x20F])
def test_a_sample_is_dated_when_it_was_true(content):
    rig = Rig(pose=lambda t: [0.5 * t, 0, 0], saved=READY | {CONTENT: content}).connected()
    time, roll, _, _ = rig.run(1.0).T
    assert np.abs(roll / 0.5 - time).max() < 0.2e-3


def test_a_slow_steady_turn_is_not_swallowed_as_gyro_bias():
    yaw = Rig(pose=lambda t: [0, 0, SPEED * t]).connected().run(5.0)[:, 3]
    assert math.degrees(yaw[-1] - yaw[0]) == pytest.approx(5, abs=0.05)


def test_values_that_never_change_are_still_samples():
    rig = Rig(pose=lambda t: [0, 0, 0]).connected()
    assert len(rig.run(2.0)) == pytest.approx(200, abs=1)
    assert rig.sensor.reading.bad_packets == 0


@pytest.mark.parametrize("pause", [0.3, 40.0])
def test_a_backlog_never_makes_a_reading_late(pause):
    rig = Rig().connected()
    rig.clock.sleep_until(rig.clock.now() + pause)
    assert rig.sensor.read()
    assert rig.clock.now() - rig.sensor.reading.values[0] / SPEED < 0.03
    assert rig.sensor.reading.bad_packets == 0


def test_a_backlog_whose_newest_bytes_were_dropped_is_not_taken_as_fresh():
    rig = Rig().connected()
    rig.clock.sleep_until(rig.clock.now() + 10)
    del rig.port.link.inbox[4095:]
    assert rig.sensor.read()
    assert rig.clock.now() - rig.sensor.reading.values[0] / SPEED < 0.03


def test_an_adapter_that_holds_bytes_for_16_ms_is_tolerated():
    rig = Rig(pose=lambda t: [0.3 * t, 0, 0])
    read, held, timer = rig.port.read, bytearray(), [0.0]

    def bunched(deadline=0.0):
        rig.clock.sleep_until(min(deadline, timer[0]))
        if rig.clock.now() < timer[0]:
            return b""
        timer[0] = max(timer[0] + 0.016, rig.clock.now())
        held.extend(read())
        data, held[:] = bytes(held), b""
        return data

    rig.port.read = bunched
    time, roll, _, _ = rig.connected().run(4.0)[20:].T
    assert np.abs(roll / 0.3 - time).max() < 2.5e-3
    assert rig.sensor.reading.bad_packets <= 2


@pytest.mark.parametrize("fault", ["drop-packets", "drop-bytes", "corrupt-bytes", "duplicate-bytes"])
def test_a_noisy_line_is_counted_and_ridden_through(fault):
    rig = Rig(pose=lambda t: [0.3 * t, 0, 0]).connected()
    rig.port.link.faults()[fault](probability=0.05)
    time, roll, pitch, yaw = rig.run(8.0).T
    assert len(time) > 740
    assert 20 < rig.sensor.reading.bad_packets < 60  # 40 expected
    assert np.abs(roll / 0.3 - time).max() < 1e-3
    assert not pitch.any() and not yaw.any()


@pytest.mark.parametrize("wrong", [(3000, 0, 0), (0, 0, -256), (0, 30000, 0)])
def test_a_corrupt_frame_with_a_good_sum_never_reaches_the_reading(wrong):
    rig = Rig(pose=lambda t: [0, 0, 0]).connected()
    rig.port.link.inbox += frame(0x53, *wrong, 0)
    assert not rig.run(0.1)[:, 1:].any()
    assert rig.sensor.reading.bad_packets == 1


def test_a_jump_that_persists_is_passed_on_one_sample_later():
    rig = Rig(pose=lambda t: [0, 0, 0]).connected()
    rig.unit.faults()["imu-jump"](angle_deg=20)
    rows = rig.run(0.2)
    assert math.degrees(rows[-1, 1]) == pytest.approx(20, abs=0.01)
    assert np.diff(rows[:, 0]).max() == pytest.approx(0.02)


def test_steps_are_measured_as_rotations_not_as_euler_differences():
    rng = np.random.default_rng(0)
    for a, b in rng.uniform(-1, 1, (50, 2, 3)) * [math.pi, math.pi / 2, math.pi]:
        angle = (Rotation.from_euler("xyz", a).inv() * Rotation.from_euler("xyz", b)).magnitude()
        assert _turn(a, b) * _PLAUSIBLE_STEP == pytest.approx(angle)


def test_real_hand_motion_with_wraps_and_gimbal_swings_is_never_counted_as_damage(recordings):
    data = (recordings / "imu/wt901sd_card.bin").read_bytes()
    rig = Rig(Stranger())
    fresh = 0
    for at in range(0, len(data), 44):
        rig.clock.sleep_until(rig.clock.now() + 0.01)
        rig.port.link.inbox += data[at : at + 44]
        fresh += rig.sensor.read()
    assert fresh > 0.98 * 2017
    assert np.degrees(rig.sensor.reading.values) == pytest.approx([0.670, -3.340, 142.850], abs=1e-3)


# Bring-up


@pytest.mark.parametrize(("code", "baud"), [(1, 4800), (2, 9600), (6, 115200), (9, 921600)])
def test_discovery_finds_any_baud_rate_by_listening(code, baud):
    rig = Rig(firmware="2017", saved={BAUD: code})
    found = bringup.discover(rig.port, rig.clock)
    assert str(found) == f"JY901 at {baud} baud, 10 Hz, sending acceleration, gyro, angles, field"
    assert (rig.port.baud, rig.sent) == (baud, [])


@pytest.mark.parametrize("device", [Stranger(), Stranger(b"1,2,3\n", 57600)])
def test_discovery_leaves_other_devices_alone(device):
    rig = Rig(device)
    assert bringup.discover(rig.port, rig.clock) is None
    assert (rig.port.baud, rig.sent) == (115200, [])


def test_a_ble_model_is_named_and_not_set_up():
    rig = Rig(Stranger(BLE_PACKET, 230400))
    assert "WT901BLECL" in bringup.discover(rig.port, rig.clock).refusal
    with pytest.raises(DeviceError, match="Bluetooth LE"):
        rig.set_up()


def test_a_modbus_model_is_named_when_it_may_be_polled():
    reply = relatives.modbus_packet(bytes.fromhex("50 03 06 00 3a ff df 00 1c"))
    rig = Rig(Stranger(baud=9600, replies={relatives.MODBUS_POLL: reply}))
    assert "WT901C-485" in bringup.discover(rig.port, rig.clock, ask_modbus=True).refusal


def test_setup_shows_each_change_then_makes_it_last():
    rig = Rig(saved={BAUD: 2})
    plan, outcome = rig.set_up()
    assert plan.steps == [
        "fusion: 9-axis -> 6-axis",
        "bandwidth: 20 Hz -> 188 Hz",
        "gyro auto-zero: on -> off",
        "content: acceleration, gyro, angles, field -> acceleration, angles",
        "rate: 10 Hz -> 100 Hz",
        "baud: 9600 -> 115200",
        "save the settings in the sensor",
    ]
    assert not plan.needs_power_cycle and not outcome.needs_power_cycle
    rig.power_cycle()
    assert rig.connected().written() == []


def test_setup_saves_what_a_run_had_only_set():
    rig = Rig().connected()
    rig.sent.clear()
    rig.set_up()
    assert rig.unit.saved.items() >= READY.items()


@pytest.mark.parametrize("firmware", ["early", "2017"])
@pytest.mark.parametrize("code", [2, 6])
def test_old_firmware_works_after_setup_and_the_power_cycle_that_it_asks_for(firmware, code):
    rig = Rig(firmware=firmware, saved={BAUD: code})
    with pytest.raises(DeviceError, match="flexhost setup"):
        rig.sensor.connect()
    rig.sent.clear()
    plan, outcome = rig.set_up()
    assert plan.needs_power_cycle and outcome.needs_power_cycle
    rig.power_cycle()
    assert "100.0 Hz" in rig.sensor.connect()
    assert rig.unit.registers.get(STILL_TIME, 1) == 1
