import contextlib
import os
import subprocess
import sys

import pytest

from flexhost.controller.bringup import wakeups
from flexhost.controller.bringup.doctor import check_computer, check_devices, check_ports
from flexhost.controller.bringup.ports import holders
from flexhost.controller.rig.load import load_rig
from flexhost.hil.benches import SteppedBench
from flexhost.hil.simulation import Variant


@pytest.fixture
def machine(tmp_path):
    """A root with two FTDI adapters, which are plain files, and the 3R on them."""
    for name in ("ttyUSB0", "ttyUSB1"):
        (tmp_path / name).touch()
        (tmp_path / "sys/bus/usb-serial/devices" / name).mkdir(parents=True)
    (tmp_path / "by-id").symlink_to("ttyUSB0")
    return load_rig("cable-3r").on_ports([str(tmp_path / "by-id"), str(tmp_path / "ttyUSB1")])


def findings(checks):
    return [check for check in checks if check.status != "ok"]


def examined(name, keys=None, latency=1e-3, fault=None):
    rig = load_rig(name, keys)
    with contextlib.closing(SteppedBench(rig, Variant(latency=latency))) as bench:
        if fault:
            bench.simulation.sensor_link.faults()[fault](probability=0.1)
        checks = {c.name: c for c in check_devices(rig.on_ports(bench.site.ports), *bench.site.stepped)}
        return checks, bench.simulation


@pytest.mark.parametrize(("timer", "statuses"), [(1, []), (2, ["warn", "warn"]), (16, ["fail", "warn"])])
def test_the_latency_timer_of_each_adapter_is_read_through_its_link(machine, tmp_path, timer, statuses):
    for adapter in (tmp_path / "sys/bus/usb-serial/devices").iterdir():
        (adapter / "latency_timer").write_text(f"{timer}\n")
    found = findings(check_ports(machine, tmp_path))
    assert [check.status for check in found] == statuses
    assert all(f"devices/ttyUSB{n}/latency_timer" in check.fix for n, check in enumerate(found))


def test_a_missing_port_and_a_forbidden_one_each_get_their_fix(machine, tmp_path, monkeypatch):
    (tmp_path / "ttyUSB0").unlink()
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may open anything
    missing, forbidden = findings(check_ports(machine, tmp_path))
    assert "flexhost scan" in missing.fix and "usermod -aG" in forbidden.fix and "root" not in forbidden.fix


def test_a_program_that_holds_the_port_without_a_lock_is_named(machine, tmp_path):
    with (tmp_path / "ttyUSB1").open() as port:
        command = [sys.executable, "-S", "-c", "import sys; sys.stdin.read()"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=[port.fileno()]) as other:
            (holder,) = holders(port.name)
    assert f"process {other.pid}" in holder and holders(port.name) == []


@pytest.mark.parametrize("name", ["cable-3r", "3pss", "3pss-open-loop"])
def test_a_healthy_rig_has_no_findings(name):
    checks, _ = examined(name)
    assert not findings(checks.values()) and "round-trip" in checks


@pytest.mark.parametrize(("name", "keys"), [("cable-3r", {}), ("3pss", {"loop.rate_hz": 150})])
def test_a_16_ms_adapter_shows_in_the_round_trip(name, keys):
    trip = examined(name, keys, latency=0.016)[0]["round-trip"]
    assert trip.status == "fail" and 0.016 < trip.value < 0.022 and "latency timer" in trip.fix


def test_the_doctor_takes_no_control():
    servos = examined("cable-3r")[1].actuator_links[0].emulator.servos
    assert not any(servo.values["torque"] or servo.eeprom_writes for servo in servos)


def test_a_noisy_sensor_and_a_slow_link_are_found():
    checks, _ = examined("3pss-open-loop", {"loop.rate_hz": 150}, fault="drop-bytes")
    assert (checks["link"].status, checks["sensor-rate"].status) == ("fail", "warn")


@pytest.mark.parametrize(
    ("granted", "late", "missed", "statuses"),
    [
        (True, 50e-6, 0, ["ok", "ok"]),
        (False, 1e-3, 0.01, ["warn", "warn"]),
        (True, 0.02, 0.3, ["ok", "fail"]),
    ],
)
def test_wake_ups_are_judged_against_the_period(granted, late, missed, statuses):
    checks = list(check_computer(wakeups.Wakeups({"priority": granted}, late, late, missed), 200))
    assert [check.status for check in checks] == statuses
    assert all(bool(check.fix) == (check.status != "ok") for check in checks)


@pytest.mark.realtime
def test_wake_ups_are_measured_without_changing_this_process():
    before = os.sched_getscheduler(0), os.sched_getaffinity(0)
    measured = wakeups.measure(200, 0.0, True, None, duration=0.1)
    assert set(measured.granted) == {"priority", "memory", "core"}
    assert 0 < measured.late_p99 <= measured.late_max
    assert (os.sched_getscheduler(0), os.sched_getaffinity(0)) == before
