import tomllib
from pathlib import Path

import pytest

from flexhost.controller.errors import InputError
from flexhost.controller.rig.load import build_rig, built_in_rigs, load_rig, parse_overrides, rig_document
from flexhost.controller.rig.template import rig_text

XY_STAGE = Path(__file__).parents[2] / "examples" / "xy-stage.toml"
RIGS = [*built_in_rigs(), XY_STAGE]


def refusal(source, overrides=None):
    with pytest.raises(InputError) as caught:
        load_rig(source, overrides)
    return str(caught.value)


def test_every_error_is_reported_at_once_with_its_suggestion():
    message = refusal("3pss", {"mechanism.rail_angle": 30, "loop.rate_hz": -1, "controll.mode": "feedback"})
    assert "mechanism.rail_angle: unknown key. Did you mean rail_angle_deg?" in message
    assert "loop.rate_hz = -1: should be greater than or equal to 10" in message
    assert "Did you mean control?" in message


@pytest.mark.parametrize(
    ("rig", "key", "value", "said"),
    [
        ("3pss", "loop.rate_hz", float("nan"), "loop.rate_hz"),
        ("3pss", "loop.rate_hz", True, "loop.rate_hz"),
        ("3pss", "control.rate_hz", 100, "It belongs in [loop]"),
        ("3pss", "control.inverse", "ball-joint", "3pss has fikm"),
        ("3pss", "actuators.driver", "pi_gcs", "Did you mean pi-gcs?"),
        ("3pss", "actuators.port", 3, "actuators.port = 3"),
        ("3pss", "sensor.driver", "jy901", "none of x, y, z"),
        ("3pss", "loop", 100, "loop = 100"),
        ("3pss", "loop.rate_hz.max", 1, "no table loop.rate_hz"),
        ("3pss", "format", 2, "reads format 1"),
        ("cable-3r", "sensor.driver", "none", "needs an IMU"),
        ("cable-3r", "actuators.driver", "pi-gcs", "needs winches"),
    ],
)
def test_a_wrong_key_is_named(rig, key, value, said):
    assert said in refusal(rig, {key: value})


def test_feedback_needs_something_that_measures():
    assert "feedback needs" in refusal(
        "3pss-open-loop", {"sensor.driver": "none", "control.mode": "feedback"}
    )


def test_an_unknown_rig_lists_the_built_in_ones():
    assert "Did you mean cable-3r?" in refusal("cable3r")


def test_overrides_are_toml_or_plain_text():
    typed = [
        "loop.rate_hz=50",
        "actuators.port=/dev/a,/dev/b",
        "sensor.port = /dev/c",
        "actuators.ids=[3, 1, 2]",
    ]
    assert list(parse_overrides(typed).values()) == [50, ["/dev/a", "/dev/b"], "/dev/c", [3, 1, 2]]
    with pytest.raises(InputError, match=r"table\.key=value"):
        parse_overrides(["rate"])


@pytest.mark.parametrize("source", RIGS)
def test_the_template_reads_back_as_the_same_rig_with_or_without_its_comment_marks(source):
    rig = load_rig(source)
    text = rig_text(rig, rig_document(source))
    live = [line[2:] if line.startswith("# ") and " = " in line else line for line in text.splitlines()]
    for version in (text, "\n".join(live)):
        assert build_rig({"name": rig.name} | tomllib.loads(version), "copy").document() == rig.document()


@pytest.mark.parametrize("source", RIGS)
def test_the_resolved_document_reads_back_as_the_same_rig(source):
    rig = load_rig(source)
    assert build_rig(rig.document(), rig.source) == rig


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_gives_the_same_rig(tmp_path, encoding):
    rig = load_rig("3pss")
    path = tmp_path / "3pss.toml"
    path.write_text(
        "# 300 µm stages\n" + rig_text(rig, rig_document("3pss")), encoding, "replace", newline="\r\n"
    )
    assert load_rig(path).document() == rig.document()


def test_a_default_trajectory_is_found_beside_its_rig_file(tmp_path):
    (tmp_path / "scan.csv").write_text("t_s,x_um\n0,0\n1,5\n")
    (tmp_path / "rig.toml").write_text(
        rig_text(load_rig("3pss", {"trajectory": "scan.csv"}), rig_document("3pss"))
    )
    assert load_rig(tmp_path / "rig.toml").trajectory == str(tmp_path / "scan.csv")
