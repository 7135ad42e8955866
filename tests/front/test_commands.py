"""`init`, `check`, `run`, `home`, `fk` and `ik`, as a user types them."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from mcap.reader import make_reader

from flexhost.controller.rig.load import load_rig
from flexhost.hil.pty_server import serve_in_thread
from flexhost.hil.simulation import Simulation

XY_STAGE = Path(__file__).parents[2] / "examples" / "xy-stage.toml"


@pytest.fixture
def nudge(tmp_path):
    (tmp_path / "nudge.csv").write_text("t_s,x_um\n0,0\n0.3,10\n")
    return "nudge.csv"


def test_help_does_not_import_numba():
    probe = (
        "import sys; from flexhost.cli.app import main\ntry: main()\nfinally: print('numba' in sys.modules)"
    )
    printed = subprocess.run([sys.executable, "-c", probe, "--help"], capture_output=True, text=True).stdout
    assert "demo" in printed
    assert printed.split()[-1] == "False"


@pytest.mark.parametrize("rig", ["3pss", "3pss-open-loop", "3prs", "2prs-2pss", "n4r", XY_STAGE])
def test_each_flexure_rig_completes_its_default_trajectory(cli, rig):
    summary = cli("run", rig, "--virtual", "--json")
    assert (summary["status"], summary["missed_ticks"], summary["limited_ticks"]) == ("completed", 0, 0)
    reach = {axis: span["max"] - span["min"] for axis, span in cli("check", rig, "--json")["axes"].items()}
    for axis, error in summary["error"]["true"].items():
        assert 0 < error["rms"] < (0.2 * reach[axis] or 1e-6)


def test_one_seed_gives_identical_figures_and_another_does_not(cli, nudge):
    first, again, other = (
        cli("run", "3pss", nudge, "--virtual", "--json", f"--set=simulation.seed={seed}")["error"]
        for seed in (1, 1, 2)
    )
    assert first == again != other


def test_the_mcap_library_reads_the_log_and_report_repeats_the_summary(cli, nudge):
    summary = cli("run", "3pss", nudge, "--virtual", "--log", "run.mcap", "--json")
    with Path("run.mcap").open("rb") as file:
        ticks = [json.loads(message.data) for _, _, message in make_reader(file).iter_messages("/tick")]
    assert len(ticks) == summary["ticks"]
    assert [tick["target"][0] for tick in ticks if tick["phase"] == "track"][-1] == pytest.approx(10e-6)
    assert cli("report", "run.mcap", "--json") == summary


def test_a_rig_without_a_sensor_has_no_measured_error(cli, nudge):
    arguments = ("run", "3pss-open-loop", nudge, "--virtual", "--set=sensor.driver=none")
    assert cli(*arguments, "--json")["error"]["measured"] is None
    assert "no measured error" in cli(*arguments)


@pytest.mark.parametrize("command", [("init", "3pss", "kept"), ("run", "3pss", "--virtual", "--log", "kept")])
def test_an_existing_file_is_never_overwritten(cli, command):
    Path("kept").write_text("mine")
    assert "exists" in cli(*command, status=2)
    assert Path("kept").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["3pss"], "does not set actuators.port"),
        (["3pss", "--set=actuators.port=no-such-port", "--yes"], "no-such-port does not exist"),
        (["cable-3r", "--set=actuators.port=same", "--set=sensor.port=same"], "named twice"),
        (["3pss", "--virtual", "--set=loop.rate_hz=500"], "carries at most"),
        (["3pss", "--virtual", "--set=loop.rate=50"], "Did you mean rate_hz?"),
        (["3pss", "--virtual", "--set=actuators.stroke_um=100"], "runs out of stroke"),
        (["3pss", "cirle", "--virtual"], "Did you mean circle?"),
        (["3pss", "--virtual", "--sim"], "Choose one"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_no_log(cli, arguments, said):
    printed = cli("run", *arguments, status=2)
    assert said in printed
    assert "Traceback" not in printed
    assert not list(Path().rglob("*.mcap"))


@pytest.mark.realtime
def test_the_wrong_device_on_a_port_is_refused(cli):
    imu = Simulation(load_rig("cable-3r")).sensor_link.emulator
    with serve_in_thread(imu) as port:
        assert port in cli("run", "3pss", f"--set=actuators.port={port}", "--yes", status=2)


@pytest.mark.realtime
@pytest.mark.parametrize(("answer", "status"), [("n\n", 130), ("", 2)])
def test_hardware_does_not_move_without_a_yes(cli, answer, status):
    simulation = Simulation(load_rig("3pss"))
    before = simulation.plant.pose()
    with serve_in_thread(simulation.actuator_links[0].emulator, simulation.plant) as port:
        assert "has moved" in cli("run", "3pss", f"--set=actuators.port={port}", input=answer, status=status)
    np.testing.assert_allclose(simulation.plant.pose(), before, atol=1e-7)


def test_a_fault_on_the_very_first_tick_still_ends_in_a_summary(cli):
    summary = cli("run", "3pss", "--virtual", "--set=limits.following_error_mm=1e-9", "--json", status=1)
    assert (summary["status"], summary["fault"]["code"]) == ("fault", "following-error")


def test_check_lists_violations_and_fails(cli):
    verdict = cli("check", "3pss", "circle", "--set=actuators.stroke_um=200", "--json", status=1)
    assert (verdict["ok"], [found["code"] for found in verdict["violations"]]) == (False, ["stroke"])
    assert verdict["axes"]["x"] == pytest.approx({"min": -100e-6, "max": 100e-6}, rel=1e-3)


@pytest.mark.parametrize("model", ["rod", "surrogate"])
def test_ik_and_fk_give_the_reference_solution(cli, model):
    inverse = cli("ik", "cable-3r", "roll=10deg", "--model", model, "--json")
    np.testing.assert_allclose(inverse["actuators"], [0.131956, 0.131819, 0.118986], atol=5e-5)
    np.testing.assert_allclose(inverse["tensions"], [1.146, 1.157, 2.013], atol=0.02)
    forward = cli("fk", "cable-3r", "l1=110mm", "l2=13cm", "l3=0.125m", "--model", model, "--json")
    np.testing.assert_allclose(np.degrees(list(forward["pose"].values())), [-2.60, 12.73, 10.68], atol=0.05)


def test_a_flexures_fk_follows_its_mapping_and_ik_undoes_it(cli):
    pose = cli("fk", "3pss", "s1=10um", "--json")["pose"]
    assert (pose["y"], pose["z"], pose["rx"]) == pytest.approx((-17.613e-6, 3.1192e-6, 24.74e-6), rel=1e-3)
    travel = cli("ik", "3pss", f"y={pose['y']}m", f"z={pose['z']}m", "--json")["actuators"]
    np.testing.assert_allclose(travel, [10e-6, 0, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["ik", "cable-3r", "roll=5"], "unit"),
        (["ik", "cable-3r", "x=5mm"], "roll, pitch, yaw"),
        (["ik", "cable-3r", "pitch=30deg", "--model=surrogate"], "nearest reachable pose"),
        (["ik", "3pss", "z=1mm"], "runs out of stroke"),
        (["ik", "3pss", "--model=rod"], "Choose from fikm"),
        (["fk", "cable-3r", "l1=120mm"], "l2, l3 missing"),
    ],
)
def test_a_pose_that_cannot_be_solved_is_explained(cli, arguments, said):
    assert said in cli(*arguments, status=2)
