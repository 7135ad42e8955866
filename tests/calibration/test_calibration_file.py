import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pydantic import create_model

from flexhost.calibration.file import LIMIT_BYTES, check_destination, load_calibration, save_calibration
from flexhost.calibration.procedure import Parameter
from flexhost.controller.calibration import Calibration, fingerprint
from flexhost.controller.errors import InputError
from flexhost.controller.loop.records import TICK, Mode, blank
from flexhost.controller.precompute import build_machine
from flexhost.controller.rig.load import load_rig
from flexhost.models.cable.design import CableDesign

SAMPLE = Path(__file__).parents[1] / "formats" / "calibration-1.json"


def sample(**overrides):
    return load_calibration(SAMPLE, load_rig("cable-3r", overrides))


def edited(tmp_path, change):
    document = json.loads(SAMPLE.read_text(encoding="utf-8"))
    change(document)
    (tmp_path / "edited.json").write_text(json.dumps(document))
    return tmp_path / "edited.json"


def test_format_1_still_loads_and_its_fingerprint_has_not_changed():
    rig = sample()
    assert rig.calibration.cable.timing.servo_lag == pytest.approx(0.02907, abs=1e-5)
    assert fingerprint(rig) == json.loads(SAMPLE.read_text(encoding="utf-8"))["fingerprint"]


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("actuators.port", "COM7"),
        ("actuators.baud", 2_000_000),
        ("actuators.ids", [1, 2, 3]),
        ("actuators.reversed", [False] * 3),
        ("loop.rate_hz", 100.0),
        ("control.mode", "open-loop"),
        ("mechanism.max_tension_n", 8.0),
        ("mechanism.half_rod_mm", 95),
        ("simulation.seed", 5),
    ],
)
def test_a_calibration_outlives_changes_that_leave_the_mechanism_alone(key, value):
    assert fingerprint(sample(**{key: value})) == fingerprint(sample())


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("mechanism.half_rod_mm", 96.0),
        ("actuators.ids", [2, 1, 3]),
        ("sensor.mounting_deg", [0.0, 0.0, 90.0]),
    ],
)
def test_another_rigs_calibration_is_refused_by_naming_the_key(key, value):
    with pytest.raises(InputError, match=rf"another rig:\n  {key} was .*, and is now [^\n]*\nTo make"):
        sample(**{key: value})
    assert fingerprint(load_rig("cable-3r", {key: value})) != fingerprint(sample())


def test_a_key_added_by_a_later_release_counts_only_once_it_is_set():
    later, rig = create_model("Later", __base__=CableDesign, ring_mass_g=(float, 0.0)), load_rig("cable-3r")
    unset = replace(rig, mechanism=later(**rig.mechanism.model_dump()))
    assert fingerprint(load_calibration(SAMPLE, unset)) == fingerprint(rig)
    with pytest.raises(InputError, match="ring_mass_g was not set"):
        load_calibration(SAMPLE, replace(rig, mechanism=later(**rig.mechanism.model_dump(), ring_mass_g=4.0)))


def test_a_sensor_may_be_borrowed_just_to_calibrate(tmp_path):
    save_calibration(tmp_path / "c.json", replace(load_rig("3pss-open-loop"), calibration=Calibration()))
    blind = load_rig("3pss-open-loop", {"sensor": {"driver": "none"}})
    assert load_calibration(tmp_path / "c.json", blind).calibration == Calibration()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file.update(format=2), "Upgrade flexhost"),
        (lambda file: file.pop("kind"), "not a calibration"),
        (lambda file: file.update(rig={}), "rig table is missing"),
        (lambda file: file["calibration"]["cable"]["timing"].update(servo_lag=29), "timing.servo_lag"),
        (lambda file: file["calibration"]["cable"]["geometry"].update(drift=math.nan), "geometry.drift"),
        (lambda file: file["calibration"]["cable"]["geometry"]["residual"]["poses"].pop(), "each pose"),
    ],
)
def test_a_damaged_file_is_refused_by_naming_the_place(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        load_calibration(edited(tmp_path, change), load_rig("cable-3r"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SAMPLE.read_bytes()[:900], "cut short"),
        (b"[" * 99_999, "cut short"),
        (b" " * (LIMIT_BYTES + 1), "limit"),
    ],
    ids=["cut", "nested", "oversize"],
)
def test_a_file_that_cannot_be_read_is_refused(tmp_path, content, message):
    (tmp_path / "c.json").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_calibration(tmp_path / "c.json", load_rig("cable-3r"))


def test_saving_keeps_every_previous_file_and_the_other_steps_parameters(tmp_path):
    path, rig = tmp_path / "c.json", sample()
    path.write_bytes(SAMPLE.read_bytes())
    found = {"timing": [Parameter("IMU delay", 0.01, math.inf, "ms", determined=False)]}
    first, second = (save_calibration(path, rig, found, builds_on=path) for _ in range(2))
    assert first != second and first.read_bytes() == SAMPLE.read_bytes()
    assert load_calibration(path, rig).calibration == rig.calibration
    document = json.loads(path.read_text(encoding="utf-8"))
    assert {"IMU delay", "anchor offset 1 x"} <= set(document["undetermined"])


def test_a_file_that_is_no_calibration_is_never_replaced(tmp_path):
    check_destination(SAMPLE)
    (tmp_path / "rig.toml").write_text("name = 'mine'")
    with pytest.raises(InputError, match="is not a calibration"):
        check_destination(tmp_path / "rig.toml")


def test_a_winch_that_reverses_is_led_by_its_whole_play():
    rig = sample()
    machine, found = build_machine(rig), rig.calibration.cable
    law, tick = machine.law(), blank(TICK)
    law.zero(tick)

    def wanted_after(*yaws):
        for yaw in yaws:
            tick["mode"], tick["aim"][2] = Mode.FEEDFORWARD, yaw
            law.invert(tick)
        return tick["wanted"][:3] * 0.015

    winding_in, paying_out = wanted_after(-0.01, 0.0), wanted_after(0.01, 0.0)
    assert winding_in - paying_out == pytest.approx(np.add(found.timing.dead_band, found.geometry.backlash))
