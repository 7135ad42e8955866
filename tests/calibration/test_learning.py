import json
from pathlib import Path

import numpy as np
import pytest

from flexhost.calibration import learning
from flexhost.calibration.learned import apply_learned
from flexhost.controller.plan import find_trajectory, make_plan
from flexhost.controller.precompute import build_machine
from flexhost.controller.rig.load import load_rig

SAMPLES = Path(__file__).parents[1] / "formats"
HOP = SAMPLES / "hop.csv"
RIG = "3pss-open-loop"


def magnitude(errors):
    return np.linalg.norm([axis["rms"] if isinstance(axis, dict) else axis for axis in errors.values()])


def test_a_learned_correction_cuts_the_true_error_of_a_later_run(cli):
    learnt = cli("learn", RIG, HOP, "--virtual", "--out", "hop.json", "--passes=5", "--json")
    scores = [magnitude(one["rms"]) for one in learnt["passes"]]
    assert scores[learnt["best_pass"] - 1] < scores[0] / 5
    before, after = (
        magnitude(cli("run", RIG, HOP, "--virtual", "--json", *extra)["error"]["true"])
        for extra in ((), ("--learned", "hop.json"))
    )
    assert after < before / 5


def test_a_pass_that_makes_things_worse_ends_learning_and_is_not_kept(cli, monkeypatch):
    monkeypatch.setattr(learning, "_GAIN", -0.5)
    learnt = cli("learn", "3pss", HOP, "--virtual", "--out", "hop.json", "--json", status=1)
    assert (len(learnt["passes"]), learnt["best_pass"], learnt["file"]) == (2, 1, None)
    assert not Path("hop.json").exists()


def test_a_correction_that_would_pass_a_limit_is_never_run(cli):
    Path("top.csv").write_text("t_s,z_um\n0,0\n1,-140.3\n1.5,-140.3\n")
    learnt = cli(
        "learn",
        RIG,
        "top.csv",
        "--virtual",
        "--out",
        "top.json",
        "--json",
        "--set=simulation.seed=1",
        status=1,
    )
    assert "runs out of stroke" in learnt["stopped_because"]


def test_a_rig_that_measures_nothing_cannot_learn(cli):
    assert "no error to learn from" in cli(
        "learn", RIG, "--virtual", "--out=x", "--set=sensor.driver=none", status=2
    )


def test_format_1_opens_with_its_correction_whole():
    machine = build_machine(load_rig(RIG))
    plan = apply_learned(
        SAMPLES / "learned-1.json", machine, make_plan(machine, find_trajectory(machine, HOP))
    )
    stored = json.loads((SAMPLES / "learned-1.json").read_text())
    first = round(-stored["start_s"] * 100)
    np.testing.assert_allclose(
        (plan.aim - plan.target)[plan.track], stored["correction"][first : first + 151], atol=1e-12
    )


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ([RIG, "circle"], "this trajectory differs"),
        ([RIG, HOP, "--set=mechanism.rail_angle_deg=50"], "mechanism.rail_angle_deg was 45"),
        ([RIG, HOP, "--set=control.inverse=rikm"], "control.inverse = fikm"),
    ],
)
def test_a_correction_is_for_its_own_rig_and_trajectory_only(cli, arguments, said):
    assert said in cli("run", *arguments, "--virtual", "--learned", SAMPLES / "learned-1.json", status=2)


def test_a_correction_with_rows_cut_off_is_refused(cli):
    stored = json.loads((SAMPLES / "learned-1.json").read_text())
    Path("cut.json").write_text(json.dumps(stored | {"correction": stored["correction"][:100]}))
    assert "does not cover" in cli("run", RIG, HOP, "--virtual", "--learned", "cut.json", status=2)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["learn", RIG, "--out", "plain/hop.json"], "Cannot write"),
        (["learn", RIG, "--out", "hop", "--log", "hop"], "both name"),
        (["calibrate", "rig", RIG, "--out", "."], "is a folder"),
        (["calibrate", "mapping", RIG, "--html", "plain/page.html"], "Cannot write"),
    ],
)
def test_a_result_that_could_not_be_kept_is_refused_before_anything_moves(cli, arguments, said):
    Path("plain").write_text("a file, not a folder")
    assert said in cli(*arguments, "--virtual", status=2)
    assert list(Path().iterdir()) == [Path("plain")]


@pytest.mark.parametrize("text", ["", "[]", '{"kind": "flexhost learned correction", "format": 1}'])
def test_a_damaged_file_is_refused(cli, text):
    Path("bad.json").write_text(text)
    assert "bad.json" in cli("run", RIG, HOP, "--virtual", "--learned", "bad.json", status=2)
