"""Tests of a rig, a control law and a driver, with the fixtures that flexhost installs. Run: pytest"""

import numpy as np

import flexhost
from flexhost.drivers.ascii_pose import AsciiPoseSettings
from flexhost.hil.emulators.ascii_pose import AsciiPoseEmulator


def test_a_jam_is_caught(flexhost_scenario):
    flexhost_scenario("jam.toml")


def test_my_rig_stops_when_it_is_unplugged(flexhost_scenario):
    verdict = flexhost_scenario(
        rig="3pss", fault={"kind": "unplug", "at_s": 0.5}, expect={"fault": "port-lost"}
    )
    assert verdict.measurements["detect_ms"] < 20


class Integrator:
    total = 0.0

    def __call__(self, state: flexhost.ControlState):
        self.total -= 10 * state.error * state.dt
        return self.total


def test_my_law_rides_through_packet_loss(flexhost_scenario):
    lossy = {"kind": "drop-packets", "probability": 0.05}
    limits = {"max": {"error_um": 5}}
    flexhost_scenario(rig="3pss", duration_s=2, law=Integrator(), fault=lossy, expect=limits)


def test_my_driver_counts_lost_lines(flexhost_bench):
    settings, clock = AsciiPoseSettings(), flexhost_bench.clock
    emulator = AsciiPoseEmulator(settings, lambda: np.zeros(6), np.random.default_rng(0), ideal=False)
    port = flexhost_bench.attach(emulator, settings.baud)
    sensor = settings.build(port, clock)
    sensor.connect()
    port.link.faults()["drop-packets"](probability=0.2)
    for _ in range(100):
        clock.sleep_until(clock.now() + 0.01)
        sensor.read()
    assert sensor.reading.bad_packets > 5
