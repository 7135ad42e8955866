"""What flexhost expects of a driver and its emulator, as checks that a plug-in's own tests can run.

    @pytest.mark.parametrize("check", conformance.CHECKS)
    def test_conforms(check):
        check(load_rig("rig.toml"))

Each check builds the simulated rig in virtual time, and raises `AssertionError` with the rule that is broken.
"""

import contextlib
import pickle
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from flexhost.controller.plan import find_trajectory, make_plan
from flexhost.controller.precompute import build_machine
from flexhost.controller.rig.tables import Rig
from flexhost.controller.session import Session
from flexhost.drivers.devices import Actuators, Sensor
from flexhost.drivers.errors import DeviceError, DeviceFault
from flexhost.hil.benches import SteppedBench
from flexhost.hil.simulation import Simulation
from flexhost.hil.virtual import VirtualClock, VirtualPort
from flexhost.models.base import Array

_MOVE = {"rad": -0.2}  # pays cable out; a piezo goes a tenth of its span
_SLACK = 1e-6  # s
_GIVING_UP = 20.0  # s for a silent device
_STOPPING = 2.0  # s


class _Trial:
    """Drivers on a simulated rig, with a bare loop."""

    def __init__(self, rig: Rig) -> None:
        self.simulation = Simulation(rig)
        self.rig, timeline = self.simulation.rig, self.simulation.timeline
        self.clock = VirtualClock(timeline)
        self.links, self.sensor_link = self.simulation.actuator_links, self.simulation.sensor_link
        low, high = rig.actuators.span
        self.move = _MOVE.get(rig.actuators.unit, (high - low) / 10)

    def actuators(self) -> Actuators:
        """As a new process would build them."""
        settings, timeline = self.rig.actuators, self.simulation.timeline
        ports = [
            VirtualPort(name, settings.baud, link, timeline)
            for name, link in zip(settings.ports, self.links, strict=True)
        ]
        return settings.build(ports, self.clock, self.rig.mechanism.actuator_count)

    def sensor(self) -> Sensor:
        settings = self.rig.sensor
        assert settings is not None and self.sensor_link is not None
        port = VirtualPort(settings.ports[0], settings.baud, self.sensor_link, self.simulation.timeline)
        return settings.build(port, self.clock)

    def moved(self) -> tuple[Actuators, Array, float]:
        """Actuators that have followed a ramp, their last command, and the share of ticks with a reading."""
        driver = self.actuators()
        driver.connect()
        start = driver.enable()
        # Each goes another distance, so that crossed channels show.
        goal = start + self.move * np.linspace(1.0, 0.5, len(start))
        fresh = self.run(driver, np.linspace(start, goal, round(0.3 * self.rig.rate)))
        self.run(driver, np.tile(goal, (round(0.7 * self.rig.rate), 1)))
        return driver, goal, fresh

    def run(self, driver: Actuators, commands: Array) -> float:
        period, fresh = 1 / self.rig.rate, 0
        for command in commands:
            due = self.clock.now()
            fresh += driver.read(due + period / 4)
            _require(self.clock.now() <= due + period / 4 + _SLACK, "read must return by its deadline")
            _require(np.isfinite(driver.reading.values).all(), "a reading must stay finite")
            driver.write(command)
            _require(self.clock.now() < due + period, "write must not wait for a reply")
            self.clock.sleep_until(due + period)
        return fresh / len(commands)

    def wait(self, seconds: float) -> None:
        self.clock.sleep_until(self.clock.now() + seconds)

    def disturb(self, fault: str, **arguments: float) -> None:
        for link in self.simulation.timeline.links:
            link.faults()[fault](**arguments)

    def near(self, values: Array, wanted: Array) -> bool:
        return bool(np.abs(values - wanted).max() < 0.15 * abs(self.move))


def settings_are_described_and_can_cross_to_the_loop(rig: Rig) -> None:
    for table in filter(None, (rig.actuators, rig.sensor)):
        bare = [key for key, field in type(table).model_fields.items() if not field.description]
        _require(not bare, f"every key needs a description for flexhost init: {', '.join(bare)}")
        _require(pickle.loads(pickle.dumps(table)) == table, "settings must survive pickling")
    _require(rig.actuators.span[0] < rig.actuators.span[1], "span must run from low to high")


def building_sends_nothing(rig: Rig) -> None:
    trial = _Trial(rig)
    sent: list[bytes] = []
    for link in trial.simulation.timeline.links:
        link.send = lambda data, now: sent.append(data)  # type: ignore[method-assign]
    trial.actuators()
    if rig.sensor:
        trial.sensor()
    _require(not sent, "build must send nothing")


def actuators_follow_at_the_rigs_rate(rig: Rig) -> None:
    trial = _Trial(rig)
    driver, goal, fresh = trial.moved()
    _require(fresh > 0.9, f"nine ticks in ten must bring a reading, and only {fresh:.0%} did")
    _require(not driver.reading.bad_packets, "a clean line must give no bad packets")
    _require(trial.near(driver.reading.values, goal), "readings must follow commands, in the same unit")
    _require(0 <= trial.clock.now() - driver.reading.time < 0.1, "a reading must be dated on the clock")


def a_new_host_stops_and_takes_over_without_moving(rig: Rig) -> None:
    trial = _Trial(rig)
    _, goal, _ = trial.moved()
    _require(trial.actuators().stop() == [], "stop must work without connect, and report no problem")
    driver = trial.actuators()
    _require(bool(driver.connect()), "connect must describe the device")
    _require(trial.near(driver.reading.values, goal), "stop and connect must leave the actuators in place")
    command = driver.enable()
    _require(trial.near(command, goal), "enable must return the command that holds")
    trial.run(driver, np.tile(command, (round(0.7 * rig.rate), 1)))
    _require(trial.near(driver.reading.values, goal), "enable must not move the actuators")


def damaged_replies_are_counted_and_ridden_through(rig: Rig) -> None:
    trial = _Trial(rig)
    driver, goal, _ = trial.moved()
    for fault in ("corrupt-bytes", "drop-bytes", "split-bytes"):
        trial.disturb(fault, probability=0.05, duration_s=1.0)
    trial.run(driver, np.tile(goal, (round(1.2 * rig.rate), 1)))
    _require(driver.reading.bad_packets > 0, "damaged replies must be counted in bad_packets")
    _require(trial.run(driver, np.tile(goal, (20, 1))) > 0.9, "readings must resume once the line is clean")


def silence_is_reported_in_bounded_time(rig: Rig) -> None:
    trial = _Trial(rig)
    trial.disturb("drop-packets")
    for driver in (trial.actuators(), *([trial.sensor()] if rig.sensor else ())):
        start = trial.clock.now()
        with contextlib.suppress(DeviceError):
            driver.connect()
            _require(False, "connect must raise DeviceError when nothing answers")
        _require(trial.clock.now() - start < _GIVING_UP, f"connect must give up within {_GIVING_UP:g} s")


def stop_reports_an_unplugged_port_and_never_raises(rig: Rig) -> None:
    trial = _Trial(rig)
    driver, _, _ = trial.moved()
    trial.disturb("unplug")
    start = trial.clock.now()
    try:
        problems = driver.stop()
    except (DeviceError, DeviceFault) as error:
        raise AssertionError("stop must never raise") from error
    _require(bool(problems), "stop must name what it cannot reach")
    _require(trial.clock.now() - start < _STOPPING, f"stop must return within {_STOPPING:g} s")


def a_sensor_streams_at_its_rate_and_never_waits(rig: Rig) -> None:
    if rig.sensor is None:
        return
    trial = _Trial(rig)
    sensor = trial.sensor()
    _require(bool(sensor.connect()), "connect must describe the sensor")
    _require(len(sensor.reading.values) == len(rig.sensor.axes), "a reading needs one value for each axis")

    def listen(samples: int) -> float:
        assert rig.sensor is not None
        fresh = 0
        for _ in range(2 * samples):
            trial.wait(0.5 / rig.sensor.rate_hz)
            asked = trial.clock.now()
            fresh += sensor.read()
            _require(trial.clock.now() == asked, "a sensor's read must not wait")
            _require(np.isfinite(sensor.reading.values).all(), "a reading must stay finite")
            _require(sensor.reading.time <= asked, "a sample cannot be dated in the future")
        return fresh / samples

    _require(abs(listen(50) - 1) <= 0.1, "read must be true once for each sample")
    deadline = trial.clock.now() + 2 / rig.sensor.rate_hz
    sensor.listen(deadline)
    _require(trial.clock.now() <= deadline and sensor.read(), "read must report the samples that listen took")
    trial.disturb("corrupt-bytes", probability=0.2, duration_s=50 / rig.sensor.rate_hz)
    listen(55)
    _require(sensor.reading.bad_packets > 0, "damaged samples must be counted in bad_packets")
    _require(listen(20) >= 0.9, "samples must resume once the line is clean")


def the_rig_homes_and_follows_its_own_trajectory(rig: Rig) -> None:
    """This is also the check of a mechanism. A fault or a refusal is raised as it is."""
    machine = build_machine(rig)
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.closing(SteppedBench(rig)) as bench,
        Session(machine, bench.site, Path(folder) / "run.mcap") as session,
    ):
        session.connect()
        session.start()
        session.follow(make_plan(machine, find_trajectory(machine, None, None)), keep=False)


def _require(holds: object, rule: str) -> None:
    if not holds:
        raise AssertionError(rule)


DRIVER_CHECKS: tuple[Callable[[Rig], None], ...] = (
    settings_are_described_and_can_cross_to_the_loop,
    building_sends_nothing,
    actuators_follow_at_the_rigs_rate,
    a_new_host_stops_and_takes_over_without_moving,
    damaged_replies_are_counted_and_ridden_through,
    silence_is_reported_in_bounded_time,
    stop_reports_an_unplugged_port_and_never_raises,
    a_sensor_streams_at_its_rate_and_never_waits,
)
CHECKS = (*DRIVER_CHECKS, the_rig_homes_and_follows_its_own_trajectory)
