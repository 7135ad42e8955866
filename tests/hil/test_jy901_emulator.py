"""The emulator alone, spoken to in the manuals' bytes and read without the driver."""

import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from flexhost.drivers.jy901.settings import Jy901Settings
from flexhost.hil.emulators.jy901 import emulate
from flexhost.hil.virtual import VirtualBench

UNLOCK, SAVE, FAST = "69 88 B5", "00 00 00", ("03 09 00", "1F 01 00")


class Unit:
    def __init__(self, pose=lambda t: [0, 0, 0], ideal=True, seed=0, firmware="current", **keys):
        bench, settings = VirtualBench(), Jy901Settings(**keys)
        self.clock = bench.clock
        (emulator,) = emulate(
            settings,
            lambda: np.radians(pose(self.clock.now())),
            np.random.default_rng(seed),
            ideal,
            firmware=firmware,
        )
        self.faults = emulator.faults()
        self.port = bench.attach(emulator, settings.baud)
        self.clock.sleep_until(0.01)

    def send(self, *commands):
        for command in commands:
            self.port.write(bytes.fromhex(f"FF AA {command}"))
            self.clock.sleep_until(self.clock.now() + 0.2)
        return self

    def words(self, kind, duration, flush=True):
        if flush:
            self.port.read()
        self.clock.sleep_until(self.clock.now() + duration)
        frames = np.frombuffer(self.port.read(), np.uint8).reshape(-1, 11)
        assert (frames[:, 0] == 0x55).all() and (frames[:, :10].sum(1) % 256 == frames[:, 10]).all()
        return frames[frames[:, 1] == kind, 2:10].copy().view("<i2")

    def degrees(self, duration):
        return self.words(0x53, duration)[:, :3] / 32768 * 180

    def rate(self):
        return pytest.approx(len(self.degrees(1.0)), abs=1)


def test_it_starts_at_10_hz_and_obeys_only_while_unlocked():
    unit = Unit()
    assert unit.send("03 09 00").rate() == 10
    assert unit.send(UNLOCK, "03 08 00").rate() == 50
    unit.degrees(10)
    assert unit.send("03 09 00").rate() == 50


@pytest.mark.parametrize(
    ("firmware", "code", "rate"),
    [("early", "0A", 200), ("early", "0B", 0), ("2017", "0A", 125), ("2017", "0B", 200)],
)
def test_old_firmware_changes_rate_after_a_power_cycle_by_its_own_codes(firmware, code, rate):
    unit = Unit(firmware=firmware).send(f"03 {code} 00", SAVE)
    assert unit.rate() == 10
    unit.faults["brown-out"](duration_s=0.1)
    assert unit.send(UNLOCK, UNLOCK).rate() == rate


@pytest.mark.parametrize(("firmware", "answer"), [("current", [[0x1E, 6, 6, 0]]), ("2017", [])])
def test_only_current_firmware_answers_a_read(firmware, answer):
    assert Unit(firmware=firmware).send("27 02 00").words(0x5F, 0, flush=False).tolist() == answer


def test_over_budget_it_slows_to_what_the_link_carries():
    assert Unit(baud=9600, rate_hz=10).send(UNLOCK, *FAST).rate() == 21.8


def test_the_factory_bandwidth_repeats_each_value_five_times():
    roll = Unit(lambda t: [10 * t, 0, 0]).send(UNLOCK, "03 09 00").degrees(1.0)[:, 0]
    assert len(set(roll)) == pytest.approx(20, abs=1)


def test_auto_zero_swallows_a_steady_turn_and_doubles_it_on_reversal():
    unit = Unit(lambda t: [0, 0, 2 * min(t, 10 - t)]).send(UNLOCK, *FAST)
    unit.degrees(2.0)
    assert np.ptp(unit.degrees(2.0)[:, 2]) < 0.01
    unit.degrees(0.5)
    assert unit.words(0x52, 0.5)[:, 2] / 32768 * 2000 == pytest.approx(-4, abs=0.1)


def test_the_attitude_is_the_platforms_through_the_mounting_in_every_frame():
    unit = Unit(lambda t: [10, -20, 30], mounting_deg=(5, 40, 90)).send(UNLOCK, "02 0A 02")
    true = Rotation.from_euler("xyz", [10, -20, 30], True) * Rotation.from_euler("xyz", [5, 40, 90], True)
    assert unit.degrees(0.2)[0] == pytest.approx(true.as_euler("xyz", True), abs=0.003)
    assert (Rotation.from_quat(unit.words(0x59, 0.2)[0], scalar_first=True) * true.inv()).magnitude() < 1e-4
    assert unit.words(0x51, 0.2)[0, :3] / 2048 == pytest.approx(true.inv().apply([0, 0, 1]), abs=1e-3)


def test_its_errors_have_the_stated_sizes():
    angles = Unit(ideal=False).send(UNLOCK, *FAST, "61 01 00").degrees(30.0)
    assert angles[:, :2].std(0) == pytest.approx(0.02, rel=0.1)
    assert abs(np.polyfit(np.arange(len(angles)) / 6000, angles[:, 2], 1)[0]) == pytest.approx(0.5, rel=0.05)
    zeros = np.abs([Unit(ideal=False, seed=seed).degrees(0.2)[0] for seed in range(20)]).max(0)
    assert (zeros > [1.5, 1.5, 120]).all() and (zeros[:2] < 2.1).all()


def test_it_is_10_ms_late_whatever_the_rig_believes():
    unit = Unit(lambda t: [100 * (t > 2), 0, 0], ideal=False, delay_ms=0).send(UNLOCK, *FAST)
    unit.clock.sleep_until(2.0)
    assert unit.degrees(0.0135)[:, 0].max() < 5  # 10 ms, then 2.9 ms of wire and 1 ms of adapter
    assert unit.degrees(0.0105)[:, 0].max() > 95


def test_each_fault_shows_on_the_wire():
    unit = Unit(lambda t: [0, t, 0]).send(UNLOCK, *FAST, "61 01 00")
    unit.faults["magnetic-yaw"](angle_deg=-8, over_s=1.0)
    assert unit.degrees(2.0)[[50, -1], 2] == pytest.approx([-4, -8], abs=0.2)
    unit.faults["imu-freeze"](duration_s=1.0)
    assert np.ptp(unit.degrees(1.0)[2:, 1]) == 0
    unit.faults["imu-silent"](duration_s=1.0)
    assert len(unit.degrees(1.0)) <= 2
    unit.faults["brown-out"]()
    assert math.isclose(unit.degrees(1.0)[-1, 2], 0, abs_tol=0.01)
    assert unit.rate() == 10
