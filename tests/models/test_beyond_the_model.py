"""`fk`, `ik` and `model` say so when an answer breaks a limit, or when there is nothing to show."""

import pytest

PARALLELOGRAM = """
format = 1
[mechanism]
kind = "flexure"
commanded_axes = ["x"]
actuators.push = { body = "platform", at_mm = [0, 0, 0], direction = [1, 0, 0] }
[mechanism.hinges.blade]
shape = "measured"
compliance = [
    [1e-8, 0, 0, 0, 0, 0], [0, 1e-4, 0, 0, 0, 0], [0, 0, 1e-6, 0, 0, 0],
    [0, 0, 0, 1, 0, 0], [0, 0, 0, 0, 0.01, 0], [0, 0, 0, 0, 0, 2],
]
[mechanism.groups.leg]
mirror = [1, 0, 0]
[mechanism.groups.leg.joints.leaf]
hinge = "blade"
between = ["ground", "platform"]
centre_mm = [15, 0, 0]
along = [0, 0, 1]
pivot = [0, 1, 0]
[actuators]
driver = "pi-gcs"
stroke_um = 100
"""


@pytest.mark.parametrize(
    ("arguments", "warned"),
    [
        ("fk 3pss s1=150um", []),
        ("fk 3pss s2=-151um", ["s2 is beyond the stroke, ±150 µm"]),
        ("fk 3pss s1=5mm", ["s1 is beyond the stroke", "allowable stress"]),
        ("ik cable-3r roll=10deg", []),
        ("ik cable-3r yaw=33deg", ["yaw is above max_yaw_deg"]),
        ("fk cable-3r l1=160mm l2=120mm l3=120mm", ["1 is over cable_max_mm", "1 is under min_tension_n"]),
    ],
)
def test_an_answer_outside_the_rigs_limits_names_them(cli, arguments, warned):
    warnings = cli(*arguments.split(), "--json")["warnings"]
    assert all(part in warning for part, warning in zip(warned, warnings, strict=True))
    assert ("Outside the rig's limits" in cli(*arguments.split())) == bool(warned)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [("ik 2prs-2pss ry=0.1deg", "ry cannot be commanded"), ("fk 3prs s1=1um --model rikm", "inverse model")],
)
def test_a_question_that_the_model_cannot_answer_is_explained(cli, arguments, said):
    assert said in cli(*arguments.split(), status=2)


def test_unknown_stress_and_mass_are_not_shown_as_zero(cli, tmp_path):
    (tmp_path / "rig.toml").write_text(PARALLELOGRAM, encoding="utf-8")
    shown = cli("model", "rig.toml")
    assert "Stress is not checked in leg1.leaf, leg2.leaf" in shown
    assert "MPa" not in shown
    swept = cli("model", "rig.toml", "--sweep", "actuators.stroke_um=50,100", "--show", "frequency")
    assert "No body has a mass" in swept


def test_a_built_in_trajectory_beyond_the_stroke_is_marked(cli):
    shown = cli("model", "3pss", "--set", "mechanism.rail_angle_deg=30")  # spiral ±136 µm, circle 173 µm
    assert "circle needs more than the stroke" in shown
    assert "spiral needs" not in shown
