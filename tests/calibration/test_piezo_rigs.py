import itertools
from dataclasses import replace

import numpy as np
import pytest

from flexhost.calibration.flexure import steps as flexure
from flexhost.calibration.procedure import amended, calibrated
from flexhost.calibration.recording import Samples, read_recording
from flexhost.calibration.response import step as response
from flexhost.calibration.response.design import Transfer, feedback_gains
from flexhost.controller.errors import InputError
from flexhost.controller.flexure.calibration import FlexureCalibration
from flexhost.controller.log.reader import read_log
from flexhost.controller.log.tracking import tracking
from flexhost.controller.loop.records import Phase
from flexhost.controller.plan import find_trajectory, make_plan, violations
from flexhost.controller.precompute import build_machine
from flexhost.controller.rig.load import load_rig
from flexhost.controller.trajectory.core import Trajectory
from flexhost.hil.simulation import Simulation
from flexhost.models.piezo import Stack
from flexhost.opening import open_session

FAST = {"actuators.driver": "pi-gcs", "actuators.closed_loop": False, "actuators.baud": 921_600}
FAST |= {"sensor.baud": 921_600, "sensor.rate_hz": 800, "loop.rate_hz": 800}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, numbers = tmp_path_factory.mktemp("runs"), itertools.count()

    def run(rig, move):
        with open_session(build_machine(rig), "virtual", folder / f"{next(numbers)}.mcap") as session:
            session.connect()
            session.start()
            move(session)
        return session.log

    return run


def fit_of(run, rig, family):
    (step,) = family.steps(rig)
    recording = read_recording(run(rig, step.record), rig)
    return step.fit(build_machine(rig), recording), recording


def true_error(run, rig, trajectory=None, before=lambda session: None):
    machine = build_machine(rig)
    plan = make_plan(machine, trajectory or find_trajectory(machine, None))
    seen = tracking(read_log(run(rig, lambda session: (before(session), session.follow(plan)))))
    return seen.error(seen.true)[seen.on_track]


@pytest.fixture(scope="module")
def volts(run):
    rig = load_rig("3pss-open-loop", {})
    fit, recording = fit_of(run, rig, flexure)
    return rig, calibrated(rig, fit.calibration), fit, recording, np.linalg.norm(true_error(run, rig))


def test_calibrated_stacks_track_six_times_better_than_a_linear_drive(run, volts):
    _, rig, _, _, linear = volts
    assert np.linalg.norm(true_error(run, rig)) < linear / 6


def test_the_stacks_memory_follows_direct_commands_that_the_limits_cut_short(run, volts):
    def shove(session):
        session.home()
        assert session.drive(np.tile([500.0, -500.0, 60.0], (4, 1)), Phase.DRIVE)["limited"].all()

    _, rig, _, _, linear = volts
    assert np.linalg.norm(true_error(run, replace(rig, sensor=None), before=shove)) < linear / 6


def test_loop_width_and_creep_are_those_of_the_plant_and_unseen_rows_stay_nominal(volts):
    rig, _, fit, _, _ = volts
    found = {item.name: item for item in fit.parameters}
    for stack in (1, 2, 3):
        assert 0.10 < found[f"stack {stack} loop width"].value < 0.155
        assert found[f"stack {stack} creep a decade"].value == pytest.approx(0.015, abs=0.004)
    assert found["x by actuator 2"].determined and not found["rx by actuator 1"].determined
    assert (np.array(fit.calibration.flexure.mapping)[3:] == build_machine(rig).mapping[3:]).all()


def test_preflight_allows_what_compensated_stacks_reach_and_no_more(run, volts):
    machine = build_machine(volts[1])

    def rise(share):
        top = machine.forward @ np.full(3, share * machine.stroke)
        return make_plan(machine, Trajectory("rise", machine.axes, 0.2, lambda t: np.outer(t**0, top)))

    edge = max(share for share in np.arange(0.4, 0.6, 0.004) if not violations(machine, rise(share)))
    assert [found.code for found in violations(machine, rise(edge + 0.01))] == ["stroke"]
    ticks = read_log(run(volts[1], lambda session: session.follow(rise(edge)))).ticks
    assert 73 < ticks["command"][ticks["phase"] == Phase.TRACK].max() < 75


def test_a_sensor_with_swapped_columns_or_no_motion_is_refused(volts):
    rig, _, _, recording, _ = volts
    time, seen = recording.sensor.time[::8], recording.sensor.values[::8]
    for values in (seen[:, [1, 0, 2]], np.random.default_rng(0).normal(0, 5e-9, seen.shape)):
        with pytest.raises(InputError, match="sensor's columns"):
            flexure.steps(rig)[0].fit(build_machine(rig), replace(recording, sensor=Samples(time, values)))


def test_a_calibration_that_cannot_be_inverted_is_refused():
    rig = load_rig("3pss-open-loop", {})
    folded = FlexureCalibration(stacks=(Stack(weights=(0.2,) * 8),) * 3)
    with pytest.raises(InputError, match="cannot be inverted"):
        build_machine(calibrated(rig, amended(rig, flexure=folded)))


def test_the_mapping_and_its_parasitic_rows_are_found_in_spite_of_outliers(run):
    columns = ["x_um", "y_um", "z_um", "rx_urad", "ry_urad", "rz_urad"]
    rig = load_rig("3pss", {"sensor.driver": "ascii-pose", "sensor.columns": columns})
    (step,), machine = flexure.steps(rig), build_machine(rig)
    recording = read_recording(run(rig, step.record), rig)
    recording.sensor.values[::20] += 80e-6
    fit = step.fit(machine, recording)
    plant = Simulation(rig).plant
    true = plant._stage.travel_mapping * plant.stages._strokes / machine.stroke
    missed, nominal = (
        np.abs(mapping - true) for mapping in (fit.calibration.flexure.mapping, machine.mapping)
    )
    assert (missed.max(axis=1) < nominal.max(axis=1) / 5).all()
    assert "outliers" in fit.notes[0]


def test_shaping_cuts_ringing_five_times_on_a_fast_link(run):
    rig = load_rig("3pss-open-loop", FAST)
    fit, _ = fit_of(run, rig, response)
    for mode in fit.calibration.dynamics.resonances:
        assert 200 < mode.frequency < 300 and mode.damping == pytest.approx(0.03, rel=0.15)
    step = Trajectory("step", ("x", "y", "z"), 0.2, lambda t: np.outer(t > 0.1, [1.5e-6, 1.5e-6, 1e-6]))
    plain, shaped = (true_error(run, one, step)[92:130] for one in (rig, calibrated(rig, fit.calibration)))
    assert np.linalg.norm(shaped.std(axis=0)) < np.linalg.norm(plain.std(axis=0)) / 5


def test_a_rig_without_a_pose_sensor_gets_its_lag_and_is_told_the_rest(run, volts):
    rig = load_rig("3pss", {})
    fit, _ = fit_of(run, rig, response)
    servo, hold, wire = 1 / (2 * np.pi * 30), 0.005, 40 * 10 / 115_200
    assert fit.calibration.dynamics.lead == pytest.approx(servo + hold + wire, abs=0.002)
    assert not flexure.steps(rig) and "cannot be measured" in fit.notes[-1]
    assert not fit.calibration.dynamics.resonances and "neither seen nor shaped" in fit.notes[1]
    with pytest.raises(InputError, match="whole multisine"):
        response.steps(rig)[0].fit(build_machine(rig), volts[3])


def test_gains_hold_a_resonance_down_by_the_gain_margin():
    hertz = np.geomspace(0.01, 500, 4000)
    gains = feedback_gains([(hertz, Transfer(1e9, 1.0, 1e-3, 0.0, 50.0, 0.02)(hertz))], 1000, 1e-3)
    # At the mode, an integrator's loop gain is ki / ω times Q.
    assert gains.integral / (2 * np.pi * 50) / (2 * 0.02) == pytest.approx(1 / 3, rel=0.02)
    assert gains.proportional == 0 and np.degrees(gains.phase_margin) > 85
