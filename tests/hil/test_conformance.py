"""Every built-in driver, and the example plug-in found through real entry points, against one contract."""

import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from flexhost.controller.errors import InputError
from flexhost.controller.registry import ACTUATORS, SENSORS
from flexhost.controller.rig.load import load_rig
from flexhost.hil import conformance

ROOT = Path(__file__).parents[2]
PLUGIN = ROOT / "examples/plugin"
RIGS = {
    "dynamixel": ("cable-3r", {}),
    "dynamixel-310": ("cable-3r", {"actuators.protocol": 1, "actuators.reversed": [True, False, True]}),
    "pi-gcs": ("3pss", {}),
    "pi-gcs-open-loop": ("3pss", {"actuators.closed_loop": False}),
    "thorlabs-mdt": ("3pss-open-loop", {}),
    "jena-nv200": ("3pss", {"actuators.driver": "jena-nv200"}),
    "jena-ddrive": ("3pss", {"actuators.driver": "jena-ddrive"}),
}


def install(folder, monkeypatch, name, groups):
    """What pip leaves in site-packages, as far as entry points go."""
    info = folder / f"{name}-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
    sections = [
        f"[{group}]\n" + "".join(f"{key} = {value}\n" for key, value in entries.items())
        for group, entries in groups.items()
    ]
    (info / "entry_points.txt").write_text("".join(sections))
    monkeypatch.syspath_prepend(folder)


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    project = tomllib.loads((PLUGIN / "pyproject.toml").read_text())["project"]
    monkeypatch.syspath_prepend(PLUGIN)
    install(tmp_path, monkeypatch, "flexhost_acme", project["entry-points"])
    return load_rig(PLUGIN / "rig.toml")


def test_every_built_in_driver_is_under_test():
    rigs = [load_rig(*case) for case in RIGS.values()]
    assert {rig.actuators.driver for rig in rigs} == set(ACTUATORS.built_in)
    assert {rig.sensor.driver for rig in rigs if rig.sensor} == set(SENSORS.built_in)


@pytest.mark.parametrize("check", conformance.DRIVER_CHECKS)
@pytest.mark.parametrize("name", RIGS)
def test_a_built_in_driver_conforms(name, check):
    check(load_rig(*RIGS[name]))


@pytest.mark.parametrize("check", conformance.CHECKS)
def test_the_example_plug_in_conforms(plugin, check):
    check(plugin)


def test_the_example_driver_also_runs_a_built_in_mechanism(plugin):
    conformance.actuators_follow_at_the_rigs_rate(load_rig("2prs-2pss", {"actuators.driver": "acme-dac"}))


def test_the_example_slide_moves_as_far_as_it_is_pushed(plugin):
    assert plugin.mechanism.build().travel_mapping[:3, 0] == pytest.approx([1, 0, 0], abs=1e-3)


def zeroing(self):
    self.write(np.zeros(1))
    return np.zeros(1)


@pytest.mark.parametrize(
    ("method", "flaw", "rule"),
    [
        ("enable", zeroing, "enable must return the command that holds"),
        ("stop", lambda self: self.connect() and [], "stop must never raise"),
        ("stop", lambda self: [], "stop must name"),
        ("connect", lambda self: "Acme", "must leave the actuators in place|must raise DeviceError"),
        ("write", lambda self, command: self.port.write(b"?\n"), "must follow commands"),
        ("write", lambda self, command: self.clock.sleep_until(self.clock.now() + 0.02), "must not wait"),
    ],
)
def test_a_flawed_driver_is_told_which_rule_it_breaks(plugin, monkeypatch, method, flaw, rule):
    monkeypatch.setattr(sys.modules["flexhost_acme.driver"].Dac, method, flaw)
    with pytest.raises(AssertionError, match=rule):
        for check in conformance.DRIVER_CHECKS:
            check(plugin)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("no_such_module:Settings", "failed to load: No module named 'no_such_module'"),
        ("json:loads", "must be a subclass of ActuatorSettings"),
        ("flexhost.drivers.piezo.settings:PiezoSettings", "does not define build, max_rate"),
    ],
)
def test_a_broken_plug_in_is_named_and_harms_no_other_rig(tmp_path, monkeypatch, target, message):
    install(tmp_path, monkeypatch, "broken", {"flexhost.actuators": {"broken": target, "pi-gcs": target}})
    with pytest.raises(InputError, match=message):
        load_rig("3pss", {"actuators.driver": "broken"})
    assert load_rig("3pss").actuators.driver == "pi-gcs"


def test_two_plug_ins_of_one_name_are_refused(plugin, tmp_path, monkeypatch):
    (other := tmp_path / "other").mkdir()
    install(other, monkeypatch, "rival", {"flexhost.actuators": {"acme-dac": "rival:Settings"}})
    with pytest.raises(InputError, match="Several plug-ins are called acme-dac"):
        load_rig(PLUGIN / "rig.toml")


def test_a_plug_in_sensor_without_an_emulator_is_for_hardware_only(tmp_path, monkeypatch):
    (tmp_path / "own_sensor.py").write_text(
        "from flexhost.drivers.ascii_pose import AsciiPoseSettings\n"
        "class Own(AsciiPoseSettings):\n    driver: str\n"
    )
    install(tmp_path, monkeypatch, "own", {"flexhost.sensors": {"own": "own_sensor:Own"}})
    rig = load_rig("3pss", {"sensor.driver": "own"})
    assert type(rig.sensor).__name__ == "Own"
    with pytest.raises(InputError, match="has no emulator"):
        conformance.building_sends_nothing(rig)


def test_the_manual_shows_the_whole_example_in_under_100_lines():
    page = (ROOT / "docs/plugins.md").read_text()
    sources = [(PLUGIN / f"flexhost_acme/{name}.py").read_text() for name in ("driver", "emulator", "slide")]
    assert all(source in re.findall(r"```python\n(.*?)```", page, re.DOTALL) for source in sources)
    assert sum(len(source.splitlines()) for source in sources) < 100
