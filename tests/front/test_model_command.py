"""`flexhost model` and `flexhost validate`, on flexures."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from flexhost.analysis.flexure_sweep import FAMILIES, parse_values
from flexhost.cli.app import app
from flexhost.controller.rig.load import load_rig
from flexhost.models.flexure import validation
from flexhost.models.flexure.studies import STUDIES

XY_STAGE = Path(__file__).parents[2] / "examples" / "xy-stage.toml"


def run(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)))
    assert result.exit_code == status, result.output
    return json.loads(result.stdout) if "--json" in arguments else result.stdout


def test_json_holds_the_papers_compliance_and_mapping():
    study = run("model", "2prs-2pss", "--json")
    assert np.shape(study["compliance"]) == (6, 6)
    np.testing.assert_allclose(study["mapping"][2], [8.87e-7, 8.93e-7] * 2, rtol=5e-3)


def test_a_sliding_mechanism_has_no_force_mapping_but_three_inverses():
    shown = run("model", "3prs", "--set", "mechanism.payload_g=20")
    assert "Pose per force" not in shown
    assert all(word in shown for word in ("RIKM", "Sag in z", "Natural frequencies", "Workspace"))


def test_a_sweep_of_two_keys_follows_the_cube_of_the_blade_thickness():
    sweeps = ["--sweep", "mechanism.hinges.blade.neck_mm=0.25,0.5", "--sweep", "actuators.stroke_um=50:100:2"]
    results = [point["results"] for point in run("model", XY_STAGE, *sweeps, "--json")["points"]]
    assert results[2]["stiffness"]["x"] / results[0]["stiffness"]["x"] == pytest.approx(8, rel=5e-3)
    assert [each["workspace"]["x"] for each in results[:2]] == pytest.approx([50e-6, 100e-6], rel=5e-3)


def test_a_sweep_goes_on_past_a_point_that_cannot_be_built(tmp_path):
    shows = [word for family in FAMILIES for word in ("--show", family)]
    page = tmp_path / "sweep.html"
    shown = run("model", "3pss", "--sweep", "mechanism.link_length_mm=10,65", *shows, "--html", page)
    assert "4.996e-06" in shown and "too short" in shown
    assert page.read_text(encoding="utf-8").count('class="plotly-graph-div"') == len(FAMILIES)


def test_the_branch_study_shows_the_papers_change_of_sign():
    points = run("model", "n4r", "--study", "branches-mapping", "--json")["points"]
    assert [np.sign(point["results"]["mapping"]["x/f2"]) for point in points] == [-1, -1, 1, 1, 1]


@pytest.mark.parametrize("kind", STUDIES)
def test_every_study_can_be_built_at_both_ends_of_its_ranges(kind):
    for study in STUDIES[kind].values():
        assert study.shows in FAMILIES
        for end in (0, -1):
            keys = {f"mechanism.{key}": parse_values(values)[end] for key, values in study.ranges.items()}
            assert load_rig(kind, keys).mechanism.build().compliance[0, 0] > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["n4r", "--sweep", "mechanism.neck=1,2"], "Did you mean neck_mm"),
        (["n4r", "--sweep", "mechanism.neck_mm=1:2"], "start:stop:count"),
        (
            ["n4r", "--sweep", "mechanism.neck_mm=1:2:99", "--sweep", "mechanism.width_mm=1:2:99"],
            "up to 2500",
        ),
        (["n4r", "--study", "nothing"], "layout-scale"),
        (["cable-3r", "--study", "branches"], "Sweeps are for flexures"),
        ([XY_STAGE, "--set", "mechanism.groups.limb.copys=3"], "Did you mean copies"),
        ([XY_STAGE, "--html", XY_STAGE], "left as it is"),
    ],
)
def test_a_bad_request_says_what_to_change(arguments, message):
    assert message in run("model", *arguments, "--json", status=2)["message"]


def test_part_names_stay_text_in_tables_and_pages(tmp_path):
    rig, page = tmp_path / "rig.toml", tmp_path / "model.html"
    rig.write_text(XY_STAGE.read_text(encoding="utf-8").replace("\nx = {", '\n"[red]<img src=a>" = {'))
    assert "[red]<img src=a>" in run("model", rig, "--html", page)
    assert "<img src=a>" not in page.read_text(encoding="utf-8")


def test_validate_shows_what_does_not_reproduce_and_why():
    shown = run("validate", "--flexures")
    assert "+25.61%" in shown and "contradicts" in shown


def test_validate_fails_when_a_figure_drifts(monkeypatch):
    first, *others = validation.comparisons()
    monkeypatch.setattr(validation, "comparisons", lambda: [replace(first, ours=1.01 * first.ours), *others])
    assert run("validate", "--flexures", "--json", status=1)["ok"] is False
