"""One simulated prototype is calibrated once. Its hidden parameters are the expected values."""

import json
import logging
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from typer.testing import CliRunner

from flexhost.calibration.cable.geometry import fit_geometry
from flexhost.calibration.cable.signals import trailing
from flexhost.calibration.cable.timing import fit_timing
from flexhost.calibration.file import load_calibration
from flexhost.calibration.procedure import calibrated
from flexhost.calibration.recording import Samples, read_recording
from flexhost.cli.app import app
from flexhost.controller.errors import InputError
from flexhost.controller.log.reader import read_log
from flexhost.controller.log.rig import logged_rig
from flexhost.controller.log.summary import summarise
from flexhost.controller.precompute import build_machine
from flexhost.controller.rig.load import load_rig
from flexhost.hil.emulators import jy901
from flexhost.hil.simulation import Simulation
from flexhost.opening import open_session

SEED = 1  # at rest it leans by 8°, and its IMU is 2° askew
RIG = load_rig("cable-3r", {"simulation.seed": SEED})


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    out = tmp_path_factory.mktemp("calibration") / "c.json"
    arguments = f"calibrate rig cable-3r --virtual --json --set simulation.seed={SEED} --out".split()
    ran = CliRunner().invoke(app, [*arguments, str(out)])
    assert ran.exit_code == 0, ran.output
    return json.loads(ran.stdout)


@pytest.fixture(scope="module")
def machine(result):
    return build_machine(load_calibration(result["file"], RIG))


@pytest.fixture(scope="module")
def stations(result):
    return read_recording(Path(result["data"], "geometry.mcap"), RIG)


@pytest.fixture(scope="module")
def sweep(result):
    return read_recording(Path(result["data"], "timing.mcap"), RIG)


def with_imu(recording, values):
    return replace(recording, sensor=Samples(recording.sensor.time, values))


def shape_change(machine, fit):
    """The most that a refit changes the cable lengths over the everyday box, in metres."""
    poses = np.radians(np.random.default_rng(0).uniform(-10, 10, (200, 3)))
    return np.abs(build_machine(calibrated(RIG, fit.calibration)).travel(poses) - machine.travel(poses)).max()


def test_the_hidden_parameters_lie_within_three_deviations(result):
    plant = Simulation(RIG).plant
    found = {item["name"]: item for step in result["parameters"].values() for item in step}
    hidden = {f"spool radius {i + 1}": plant._winding[i, i] for i in range(3)}
    hidden |= {"IMU delay": jy901.DELAY, "IMU drift": jy901.YAW_DRIFT, "backlash 1": 0.0}
    hidden |= {"platform lag": 0.2 / (math.pi * plant.frequency)}
    hidden |= {"rod length offset lower 1": plant.model.parts.rod_lengths[3] - 0.095}
    for name, value in hidden.items():
        assert found[name]["determined"], name
        assert found[name]["value"] == pytest.approx(value, abs=3 * found[name]["deviation"]), name
    assert found["first mode"]["value"] == pytest.approx(plant.frequency, rel=0.03)
    assert found["anchor offset 1 z"]["value"] == 0 and "anchor offset 1 z" in result["undetermined"]


def test_unseen_motion_is_truly_followed_better_from_a_truer_home(result):
    before, after = (
        summarise(read_log(Path(result["data"], f"{name}.mcap"))) for name in ("before", "after")
    )
    for axis, error in after["error"]["true"].items():
        assert error["rms"] < min(math.radians(0.03), before["error"]["true"][axis]["rms"] / 3)
    assert math.hypot(*after["homing_error"].values()) < math.radians(0.6)
    assert after["ticks"] < before["ticks"] - 4 * RIG.rate  # homing needs no survey
    assert "Before and after" in Path(result["page"]).read_text(encoding="utf-8")


def test_a_log_alone_rebuilds_the_calibrated_rig(result, machine):
    assert logged_rig(read_log(Path(result["data"], "after.mcap"))).calibration == machine.rig.calibration


def test_glitches_and_knocked_standstills_do_not_bend_the_fit(machine, stations):
    time, values = stations.sensor.time, stations.sensor.values.copy()
    values[::37] += 0.5
    for start, size in ((26.0, 0.05), (34.0, -0.02), (42.0, 0.01)):
        values[(time > start) & (time < start + 1.2), 0] += size
    fit = fit_geometry(machine, with_imu(stations, values))
    assert "0 more" not in fit.notes[0]
    assert shape_change(machine, fit) < 0.05e-3


def test_backlash_beyond_the_encoder_is_found(machine, stations):
    spools = stations.positions.values
    flank = np.where(spools > trailing(spools, 0.003), 1.0, -1.0)
    encoders = Samples(stations.positions.time, spools + flank * np.array([0.2e-3, 0.0, 0.1e-3]) / 2 / 0.015)
    found = fit_geometry(machine, replace(stations, positions=encoders)).calibration.cable.geometry
    assert found.backlash == pytest.approx([0.2e-3, 0.0, 0.1e-3], abs=0.02e-3)


def test_what_the_rod_model_cannot_explain_is_learned(machine, stations):
    """Cable 1 needs up to 0.6 mm more at large pitch, as if it bent over an edge."""

    def extra(poses):
        return np.outer(0.6e-3 * np.tanh(poses[:, 1] / 0.35) ** 2 / 0.5, [1.0, 0.0, 0.0])

    spools = stations.positions
    home = spools.values[-1] * 0.015 + machine.home_lengths
    poses = np.nan_to_num(machine.surrogate.angles(home - spools.values[::20] * 0.015))
    taut = machine.drawn.reachable(poses)[:, None] & (spools.time[::20, None] > 10)
    bent = spools.values - Samples(spools.time[::20], extra(poses) * taut).at(spools.time) / 0.015
    fit = fit_geometry(machine, replace(stations, positions=Samples(spools.time, bent)))
    unseen = np.radians([[0, 14, 8], [3, -13, 6], [-4, 8, 0]])
    change = machine.travel(unseen) - build_machine(calibrated(RIG, fit.calibration)).travel(unseen)
    assert "learned term cuts" in fit.notes[1]
    assert change == pytest.approx(extra(unseen), abs=0.1e-3)


def test_a_later_imu_is_not_mistaken_for_a_slower_platform(machine, sweep):
    usual = machine.rig.calibration.cable.timing
    late = replace(sweep, sensor=Samples(sweep.sensor.time + 0.008, sweep.sensor.values))
    fit = fit_timing(machine, late)
    assert fit.calibration.cable.timing.sensor_delay == pytest.approx(usual.sensor_delay + 0.008, abs=3e-4)
    assert fit.calibration.cable.timing.platform_lag == pytest.approx(usual.platform_lag, abs=3e-4)
    assert build_machine(calibrated(RIG, fit.calibration)).feedback_delay > machine.feedback_delay + 0.007


def test_without_sample_times_the_imus_delay_is_named_and_left_nominal(machine, sweep):
    fit = fit_timing(machine, replace(sweep, timestamped=False))
    assert "IMU delay" in [item.name for item in fit.parameters if not item.determined]
    assert fit.calibration.cable.timing.sensor_delay is None


def test_an_exported_table_gives_the_same_geometry_as_its_log(cli, result, machine):
    cli("export", Path(result["data"], "geometry.mcap"), "stations.csv")
    cli("calibrate", "geometry", "cable-3r", "--from", "stations.csv", "--out", "again.json")
    again = load_calibration("again.json", RIG).calibration.cable.geometry
    turn = Rotation.from_rotvec(again.mounting).inv() * Rotation.from_rotvec(
        machine.rig.calibration.cable.geometry.mounting
    )
    assert turn.magnitude() < math.radians(0.1)


def test_a_recording_that_cannot_serve_is_refused(result, machine, sweep):
    with pytest.raises(InputError, match="cannot show the geometry"):
        fit_geometry(machine, sweep)
    with pytest.raises(InputError, match=r"recorded on another rig:\n  mechanism.payload_g"):
        read_recording(
            Path(result["data"], "timing.mcap"), load_rig("cable-3r", {"mechanism.payload_g": 9.0})
        )


def test_homing_notices_a_prototype_that_has_changed_and_finds_level_afresh(machine, tmp_path, caplog):
    other = calibrated(load_rig("cable-3r", {"simulation.seed": 0}), machine.rig.calibration)
    with (
        caplog.at_level(logging.WARNING),
        open_session(build_machine(other), "virtual", tmp_path / "a.mcap") as run,
    ):
        run.connect()
        run.start()
        run.home()
    assert "Finding level afresh" in caplog.text
    assert math.hypot(*summarise(read_log(run.log))["homing_error"].values()) < math.radians(1.0)
