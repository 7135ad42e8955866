import copy
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest

from flexhost.controller.bringup import ports
from flexhost.controller.bringup.scan import Finding, identify, rig_lines
from flexhost.controller.rig.load import load_rig
from flexhost.drivers.dynamixel.settings import DynamixelSettings
from flexhost.drivers.dynamixel.tables import MX_TABLE, X_TABLE
from flexhost.drivers.jy901 import codec
from flexhost.drivers.jy901.bringup import discover as discover_imu
from flexhost.drivers.piezo import bringup as piezo
from flexhost.hil.emulator import Burst
from flexhost.hil.emulators import jy901
from flexhost.hil.emulators.dynamixel import bus
from flexhost.hil.plants.winch import Winches
from flexhost.hil.simulation import Simulation, Variant
from flexhost.hil.virtual import VirtualBench, VirtualClock, VirtualPort

AMPLIFIERS = [
    ("pi-gcs", {}),
    ("pi-gcs", {"model": "E-517"}),
    ("thorlabs-mdt", {}),
    ("thorlabs-mdt", {"firmware": "1.05"}),
    ("thorlabs-mdt", {"mdt693a_mode": True}),
    ("jena-nv200", {}),
    ("jena-ddrive", {}),
]


class Mute:
    """Answers nothing, but for a greeting, and so hears every probe that there is."""

    def __init__(self, greeting=b""):
        self.heard, self.greeting = [], greeting

    def receive(self, data, baud, now):
        self.heard.append((data, baud))
        return []

    def next_event(self):
        return 0.5 if self.greeting else np.inf

    def advance(self, now):
        greeting, self.greeting = self.greeting, b""
        return [Burst(now, greeting, 115200)]


def scanned(emulator, plant=None, thorough=False):
    bench = VirtualBench(plant)
    return identify(bench.attach(emulator, 115200), bench.clock, thorough)


@pytest.fixture(scope="module")
def probes():
    mute = Mute()
    assert scanned(mute, thorough=True).table is None
    return mute.heard


def servos(model, protocol, **keys):
    winches = Winches(3, np.random.default_rng(0))
    return bus.emulate(DynamixelSettings(**keys), winches, None, model=model, protocol=protocol)[0], winches


def imu(firmware="current", baud=115200):
    settings = load_rig("cable-3r").sensor.model_copy(update={"baud": baud})
    return jy901.emulate(settings, lambda: np.zeros(3), np.random.default_rng(0), False, firmware=firmware)[0]


def amplifier(driver, options, baud=115200):
    """Its stages stand part of the way out, where a stop, a reset or a set-point would show."""
    rig = load_rig("3pss", {"actuators.driver": driver, "actuators.baud": baud})
    simulation = Simulation(rig, Variant(actuators=options))
    for channel in simulation.plant.stages.channels:
        channel.target = 0.3 * channel.span
    return simulation, simulation.actuator_links[0]


def settings_of(unit):
    """All that the unit holds, but for its line buffer, its clock and its last error."""
    plain = {
        name: copy.copy(value)
        for name, value in vars(unit).items()
        if name not in ("_line", "_now", "age", "error", "_error", "_previous") and not callable(value)
    }
    return plain, [(channel.target, channel.closed) for channel in unit.channels.values()]


@pytest.mark.parametrize(("driver", "options"), AMPLIFIERS)
def test_no_probe_at_any_baud_rate_changes_an_amplifier(probes, driver, options):
    unit = amplifier(driver, options)[1].emulator
    before = settings_of(unit)
    for data, baud in probes:
        unit.receive(data, baud, 1.0)
    for data, _ in probes:  # as if it were set to whichever rate is being tried
        unit.receive(data, unit.baud, 1.0)
    assert settings_of(unit) == before


@pytest.mark.parametrize(("model", "protocol"), [(310, 1), (311, 1), (311, 2)])
def test_no_probe_at_any_baud_rate_changes_a_servo(probes, model, protocol):
    chain, _ = servos(model, protocol)
    before = [dict(servo.values) for servo in chain.servos]
    for step, (data, _) in enumerate(probes, 1):
        chain.receive(data, 1_000_000, step * 1e-3)
    assert [servo.values for servo in chain.servos] == before


@pytest.mark.parametrize("firmware", ["early", "2017", "current"])
def test_no_probe_at_any_baud_rate_changes_an_imu_that_happens_to_be_silent(probes, firmware):
    assert b"\xff\xaa" not in b"".join(data for data, _ in probes)
    unit = imu(firmware)
    before = dict(unit.registers), dict(unit.saved)
    for step, (data, _) in enumerate(probes, 1):
        unit.receive(data, unit.baud, step)
    assert (unit.registers, unit.saved) == before


@pytest.mark.parametrize(
    ("driver", "options", "baud"),
    [(*case, 115200) for case in AMPLIFIERS] + [("pi-gcs", {}, baud) for baud in piezo.BAUDS[1:]],
)
def test_an_amplifier_is_identified_at_its_baud_rate(driver, options, baud):
    simulation, link = amplifier(driver, options, baud)
    simulation.timeline.plant = None
    found = identify(VirtualPort("A", 115200, link, simulation.timeline), VirtualClock(simulation.timeline))
    assert (found.table, found.keys["driver"], found.keys["baud"]) == ("actuators", driver, baud)


@pytest.mark.parametrize(
    ("model", "protocol", "baud"),
    [(310, 1, baud) for baud in MX_TABLE.bauds] + [(311, 2, baud) for baud in X_TABLE.bauds],
)
def test_servos_are_identified_at_every_baud_rate(model, protocol, baud):
    found = scanned(servos(model, protocol, baud=baud, ids=(2, 5, 77))[0])
    assert [(servo["id"], servo["model"], servo["protocol"]) for servo in found.devices] == [
        (servo_id, model, protocol) for servo_id in (2, 5, 77)
    ]
    assert all(servo["baud"] == pytest.approx(baud, rel=0.03) for servo in found.devices)


@pytest.mark.parametrize("baud", codec.BAUD_CODES)
def test_an_imu_is_identified_at_every_baud_rate_and_sent_nothing(baud):
    unit = imu("2017", baud)
    unit.receive = lambda *_: pytest.fail("bytes were sent to a port that streams")
    found = scanned(unit)
    assert (found.keys["driver"], found.devices[0]["baud"]) == ("jy901", baud)


def test_frames_left_over_from_another_baud_rate_are_not_believed():
    bench = VirtualBench()
    port = bench.attach(imu(baud=9600), 9600)
    bench.clock.sleep_until(0.3)
    stale = port.read()
    port.set_baud(115200)
    bench.timeline.at(0.301, lambda: port.link.inbox.extend(stale))
    assert discover_imu(port, bench.clock).baud == 9600


def test_a_device_that_only_greets_is_still_asked():
    scanned(mute := Mute(b"NV200/D NET>\r\n"))
    assert mute.heard


def test_a_second_candidate_for_a_table_is_commented_out():
    findings = [Finding(port, (), "sensor", {"driver": "jy901", "baud": 115200}) for port in ('a"µ', "b")]
    text = rig_lines(findings)
    assert tomllib.loads(text)["sensor"]["port"] == 'a"µ' and '# port = "b"' in text


def test_usb_adapters_are_listed_first_under_names_that_survive_replugging(tmp_path, monkeypatch):
    (folder := tmp_path / "dev/serial/by-id").mkdir(parents=True)
    (folder / "usb-FTDI").symlink_to("../../ttyUSB0")
    infos = [
        SimpleNamespace(device=str(tmp_path / "dev" / name), description="", vid=vid)
        for name, vid in (("ttyS0", None), ("ttyUSB0", 0x403))
    ]
    monkeypatch.setattr(ports, "comports", lambda: infos)
    assert [item.port for item in ports.list_ports(tmp_path)] == [str(folder / "usb-FTDI"), infos[0].device]
