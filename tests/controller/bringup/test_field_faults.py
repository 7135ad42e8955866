"""Troubles that users of these devices report, and that only the whole controller can answer."""

import contextlib
from unittest.mock import Mock

import numpy as np
import pytest

from flexhost.controller.errors import Fault
from flexhost.controller.plan import find_trajectory, make_plan
from flexhost.controller.precompute import build_machine
from flexhost.controller.rig.load import load_rig
from flexhost.controller.session import Session
from flexhost.drivers.jy901 import codec
from flexhost.hil import factory
from flexhost.hil.benches import SteppedBench
from flexhost.hil.simulation import Variant


@contextlib.contextmanager
def started(rig, bench, folder):
    with contextlib.closing(bench), Session(build_machine(rig), bench.site, folder / "run.mcap") as session:
        session.connect()
        session.start()
        yield session


def test_home_survives_a_lost_turn_count_and_a_swallowed_turn_then_stops_the_run(tmp_path):
    """Two troubles in one test, because homing is what takes the time."""
    rig = load_rig("cable-3r")
    bench = SteppedBench(rig, Variant(plant={"start": "home"}))
    simulation = bench.simulation
    servos = simulation.actuator_links[0].emulator.servos
    for servo, turns in zip(servos, (2, -1, 0), strict=True):
        servo.offset += 4096 * turns
    factory.carry_out("power-cycle actuators", simulation)
    bench.clock.sleep_until(0.5)
    assert all(0 <= servo.position() < 4096 for servo in servos)
    with started(rig, bench, tmp_path) as session:
        session.home()
        assert np.degrees(np.abs(simulation.plant.pose())).max() < 1

        imu, now = simulation.sensor_link.emulator, bench.clock.now()
        imu.receive(codec.command(codec.Register.UNLOCK, codec.UNLOCK_KEY), imu.baud, now)
        for delay, (register, value) in enumerate(
            ((0x61, 60000), (0x63, 100)), 1
        ):  # auto-zero, at its keenest
            imu.receive(codec.command(register, value), imu.baud, now + 0.1 * delay)
        with pytest.raises(Fault) as fault:
            session.move_to(np.radians([0, 0, 12]))
        assert fault.value.code == "disagreement"


def test_an_interrupt_in_mid_exchange_leaves_the_bus_usable(monkeypatch):
    rig = load_rig("cable-3r")
    with contextlib.closing(SteppedBench(rig)) as bench:
        port = bench.open_port(bench.site.ports[0], rig.actuators.baud)
        driver = rig.actuators.build([port], bench.clock, 3)
        driver.connect()
        driver.write(driver.enable())
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(port, "read", Mock(side_effect=KeyboardInterrupt))
            driver.read(bench.clock.now() + 0.005)
        assert driver.stop() == []
        assert "ID 1, 2, 3" in driver.connect()


@pytest.mark.parametrize("driver", ["pi-gcs", "thorlabs-mdt", "jena-nv200", "jena-ddrive"])
@pytest.mark.parametrize("name", ["3pss", "3prs", "2prs-2pss", "n4r"])
def test_any_flexure_moves_on_any_amplifier_by_changing_only_the_driver(tmp_path, name, driver):
    rig = load_rig(name, {"actuators.driver": driver})
    bench = SteppedBench(rig)
    with started(rig, bench, tmp_path) as session:
        machine, stages = session.machine, bench.simulation.plant.stages
        poses = make_plan(machine, find_trajectory(machine, None, None)).target
        furthest = poses[np.abs(machine.travel(poses)).max(axis=1).argmax()]
        session.home()
        home = stages.travel
        session.move_to(furthest)
        wanted = machine.travel(furthest[None])[0]
        # Gain errors are 2 %. In open loop, hysteresis takes up to a third off a move from a reversal.
        tolerance = (0.03 if rig.actuators.closed_loop else 0.35) * np.abs(wanted).max()
        assert stages.travel - home == pytest.approx(wanted, abs=tolerance)
