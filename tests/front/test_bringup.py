"""Bring-up through the command line. "Hardware" is a simulated rig that lasts from command to command."""

import io
import json
import os
import re
import shlex
import signal
import string
import subprocess
import sys
import termios
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from flexhost.cli.app import app
from flexhost.controller.bringup.jog import Jog
from flexhost.controller.rig.load import load_rig
from flexhost.controller.site import Site
from flexhost.hil import factory
from flexhost.hil.benches import SteppedBench
from flexhost.hil.simulation import Variant

MANUAL = (Path(__file__).parents[2] / "docs/hardware.md").read_text()
ACTUATORS, SENSOR = "emulated-actuators", "emulated-sensor"
PORTS = f"--set actuators.port={ACTUATORS} --set sensor.port={SENSOR}"


class Lab(io.StringIO):
    """The rig, and as standard input a person who does what the screen says."""

    def __init__(self, monkeypatch, capsys):
        super().__init__()
        self.monkeypatch, self.capsys = monkeypatch, capsys
        self.bench, self.terminal, self.answer, self.swaps = None, False, "y\n", False

    def build(self, rig, variant=None):
        self.bench = SteppedBench(rig, variant)
        site = Site("hardware", None, self.bench.site.stepped)
        for module in ("flexhost.controller.site", "flexhost.opening"):
            self.monkeypatch.setattr(f"{module}.Site", lambda: site)
        self.plant = self.bench.simulation.plant

    def unbox(self, name, **sensor):
        rig, variant = factory.unboxed(load_rig(name))
        self.build(rig, Variant(actuators=variant.actuators, sensor=sensor))
        self.do(*factory.first_commands(rig))

    def do(self, *commands):
        for command in commands:
            factory.carry_out(command, self.bench.simulation)

    @property
    def servos(self):
        servos = self.bench.simulation.actuator_links[0].emulator.servos
        return [(s.values["id"], round(s.baud, -4), s.values["return_delay"]) for s in servos]

    def run(self, line, keys=""):
        self.seek(0), self.truncate(), self.write(keys), self.seek(0)
        self.out = self.err = ""
        status = app(shlex.split(line), standalone_mode=False) or 0
        self.look()
        return status

    def look(self):
        out, err = self.capsys.readouterr()
        self.out, self.err = self.out + out, self.err + err
        return err

    def isatty(self):
        return self.terminal

    def readline(self):
        screen = self.look()
        if self.answer and (winches := re.search(r"add the servo of winch (.*) to the chain", screen)):
            wanted = re.findall(r"\d", winches[1])
            if self.swaps and len(wanted) == 1:
                self.do(*(f"unplug {winch}" for winch in (1, 2, 3)))
            self.do(*(f"plug {winch}" for winch in wanted), "power-cycle actuators")
        if "Switch the IMU off and on" in screen:
            self.do("power-cycle sensor")
        return self.answer


@pytest.fixture
def lab(monkeypatch, capsys, tmp_path):
    lab = Lab(monkeypatch, capsys)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.stdin", lab)
    monkeypatch.setattr("flexhost.controller.bringup.ports.comports", list)
    monkeypatch.setattr("serial.Serial", lambda name, *_, **__: pytest.fail(f"{name} was opened"))
    yield lab
    if lab.bench:
        lab.bench.close()


@pytest.mark.parametrize(
    ("title", "rig"),
    [
        ("cable-driven 3R", "cable-3r"),
        ("flexure on closed-loop piezos", "3pss"),
        ("flexure on open-loop piezos, with a pose sensor", "3pss-open-loop"),
    ],
)
def test_the_checklist_leads_from_factory_settings_to_a_completed_run(lab, title, rig):
    section = MANUAL.split(f"## Checklist: {title}\n")[1].split("\n## ")[0]
    ports = {"SERVOS": ACTUATORS, "AMPLIFIER": ACTUATORS, "IMU": SENSOR, "SENSOR": SENSOR}
    lab.unbox(rig)
    for line in re.findall(r"^ +flexhost (.*)$", section, re.MULTILINE):
        status = lab.run(string.Template(line).substitute(ports), keys="1+-2+-3+-q")
        assert status == 0, (line, lab.out, lab.err)
    assert line.startswith("run") and ": completed" in lab.out


def test_scan_opens_only_what_is_confirmed_at_a_terminal(lab, monkeypatch):
    lab.unbox("3pss")
    adapter = SimpleNamespace(device=ACTUATORS, description="FT232R", vid=0x403)
    monkeypatch.setattr("flexhost.controller.bringup.ports.comports", lambda: [adapter])
    for lab.terminal, lab.answer in ((False, "y\n"), (True, "n\n"), (True, "\n"), (True, "")):
        assert lab.run("scan") == 0
        assert "FT232R" in lab.out and lab.bench.clock.now() == 0
    lab.answer = "y\n"
    assert lab.run("scan") == 0 and 'driver = "pi-gcs"' in lab.out


def test_scan_prints_lines_that_make_a_rig_and_names_a_missing_port(lab):
    lab.build(load_rig("2prs-2pss", {"actuators.driver": "thorlabs-mdt", "sensor.driver": "ascii-pose"}))
    assert lab.run(f"scan {' '.join(lab.bench.site.ports)} gone --json") == 1
    report = json.loads(lab.out)
    assert "does not exist" in report["found"][-1]["lines"][0]
    assert "voltage_max_v" not in tomllib.loads(report["rig"])["actuators"]
    Path("rig.toml").write_text(f'[mechanism]\nkind = "2prs-2pss"\n{report["rig"]}')
    assert lab.run("doctor rig.toml") == 0, lab.out


@pytest.mark.parametrize(("answer", "status"), [("n\n", 130), ("", 2)])
def test_setup_shows_its_changes_and_makes_none_unasked(lab, answer, status):
    lab.unbox("cable-3r")
    lab.answer = answer
    assert lab.run(f"setup cable-3r {PORTS}") == status
    assert "baud: 9600 -> 115200" in lab.err
    assert lab.run(f"setup cable-3r {PORTS} --winch 2") == status
    assert "change its ID from 1 to 2" in lab.err
    assert lab.bench.simulation.sensor_link.emulator.baud == 9600 and lab.servos[0] == (1, 60000, 250)


def test_setup_numbers_servos_that_are_plugged_in_alone_and_power_cycles_an_old_imu(lab):
    lab.unbox("cable-3r", firmware="2017")
    lab.swaps = True
    assert lab.run(f"setup cable-3r {PORTS} --set actuators.ids=[1,12,5]") == 0, lab.err
    assert lab.servos == [(1, 1e6, 0), (12, 1e6, 0), (5, 1e6, 0)]
    assert lab.bench.simulation.sensor_link.emulator.baud == 115200


def test_unattended_setup_does_one_servo_a_call(lab):
    lab.unbox("cable-3r")
    lab.answer = ""
    for winch in (2, 3):
        assert lab.run(f"setup cable-3r {PORTS} --yes") == 1 and f"winch {winch}" in lab.err
        lab.do(f"plug {winch}")
    assert lab.run(f"setup cable-3r {PORTS} --yes --json") == 0 and json.loads(lab.out)["ok"]
    assert [servo[0] for servo in lab.servos] == [1, 2, 3]


def test_setup_on_swapped_ports_stops_before_it_sends_anything(lab):
    lab.unbox("cable-3r")
    for link in lab.bench.simulation.timeline.links:
        link.send = lambda *_: pytest.fail("bytes were sent")
    assert lab.run(f"setup cable-3r --set actuators.port={SENSOR} --set sensor.port={ACTUATORS} --yes") == 2


def test_doctor_fails_on_factory_devices_and_names_the_fix(lab):
    lab.unbox("cable-3r")
    assert lab.run(f"doctor cable-3r {PORTS} --json") == 1
    fixes = {check["name"]: check["fix"] for check in json.loads(lab.out)["checks"] if check["fix"]}
    assert "flexhost setup" in fixes["sensor"] and "57600" in fixes["actuators"]


def jogged(lab, keys, rig="3pss", options=""):
    ports = PORTS if rig == "cable-3r" else f"--set actuators.port={ACTUATORS}"
    assert lab.run(f"jog {rig} {ports} {options} --json", keys) == 0, lab.err
    return json.loads(lab.out)


def test_jog_moves_only_the_chosen_actuator_and_stops_at_its_stroke(lab):
    lab.build(load_rig("3pss", {"simulation.ideal": True}))
    report = jogged(lab, "2 +\x1b[A\x1b[1;5Z ]+ 3 - 9 a + q +")
    assert lab.plant.stages.travel * 1e6 + 150 == pytest.approx([0, 3 + 3 + 15, 0], abs=0.3)
    assert [reason[:20] for reason in report["refused"]] == [
        "The actuator is at t",
        "There is no actuator",
        "An axis counts from ",
    ]


def test_jog_moves_an_axis_up_to_the_edge_of_the_workspace(lab):
    lab.build(load_rig("3pss", {"simulation.ideal": True}))
    report = jogged(lab, "]" + "+" * 25, options="--axis z")
    assert "runs out of stroke" in report["refused"][0]
    assert 135e-6 < abs(lab.plant.stages.travel).max() <= 150.5e-6
    assert lab.plant.pose()[:3] == pytest.approx([0, 0, report["pose"]["z"]], abs=1e-6)


@pytest.mark.parametrize("keys", ["h]1" + "+" * 9, "]1" + "+" * 19], ids=["homed", "unhomed"])
def test_jog_stops_short_of_overstressing_a_hinge(lab, keys):
    stage = load_rig("3pss").mechanism.build()
    corner = np.full(3, -150e-6) * (keys[0] != "h")
    limit = stage.stress(np.array([corner, np.add(corner, [120e-6, 0, 0])]))[1]
    allowable = (limit.max() if keys[0] == "h" else 1.2 * limit.max()) / 1e6
    lab.build(load_rig("3pss", {"simulation.ideal": True, "mechanism.allowable_stress_mpa": allowable}))
    report = jogged(lab, keys, options=f"--set mechanism.allowable_stress_mpa={allowable}")
    assert "overstress" in report["refused"][0]
    assert 0.7 < lab.plant.peaks()["stress_fraction"] < 1.02


def test_an_unhomed_winch_is_bounded_by_the_imu_and_by_its_travel(lab):
    lab.build(load_rig("cable-3r"), Variant(plant={"start": "home"}))
    report = jogged(lab, "]" + "+" * 7, "cable-3r")
    assert "taken back" in report["refused"][0] and "sensor roll" in lab.err
    assert 8 < np.degrees(lab.plant.peaks()["tilt_rad"]) < 13
    report = jogged(lab, "]--", "cable-3r", "--set homing.max_slack_mm=3")
    assert len(report["refused"]) == 1 and "max_slack_mm" in report["refused"][0]


@pytest.mark.parametrize("options", ["--axis roll", "--actuator 4", "--actuator 0", "--directions"])
def test_jog_refuses_what_the_rig_lacks_before_it_connects(lab, options):
    assert lab.run(f"jog 3pss --set actuators.port=never-opened {options}") == 2


@pytest.mark.parametrize(("ending", "status"), [("q", 0), ("signal", 130), ("fault", 1), ("bug", 1)])
def test_jog_restores_the_terminal_however_it_ends(lab, monkeypatch, ending, status):
    lab.build(load_rig("3pss"))
    keyboard, terminal = os.openpty()
    before, step, shown = termios.tcgetattr(terminal), Jog.step, Jog.__str__
    lab.terminal, lab.fileno = True, lambda: terminal
    steps = []

    def show(jog):
        if not steps and not termios.tcgetattr(terminal)[3] & termios.ICANON:
            os.write(keyboard, b"+++")
        return shown(jog)

    def end(jog, sign):
        steps.append(sign)
        if ending == "fault":
            lab.bench.simulation.actuator_links[0].faults()["unplug"]()
        step(jog, sign if ending != "bug" else None)
        signal.raise_signal(signal.SIGTERM) if ending == "signal" else os.write(keyboard, b"q")

    monkeypatch.setattr(Jog, "step", end)
    monkeypatch.setattr(Jog, "__str__", show)
    assert lab.run(f"jog 3pss --set actuators.port={ACTUATORS}") == status
    assert steps == [1] and termios.tcgetattr(terminal) == before
    os.close(keyboard), os.close(terminal)


@pytest.mark.realtime
def test_emulate_serves_factory_devices_and_takes_plug_commands():
    from dynamixel_sdk import PacketHandler, PortHandler

    command = [sys.executable, "-m", "flexhost", "emulate", "cable-3r", "--factory", "--json"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as emulator:
        try:
            port = PortHandler(json.loads(emulator.stdout.readline())["actuators"])
            assert port.setBaudRate(57600)
            assert any(PacketHandler(1.0).ping(port, 1)[0] == 310 for _ in range(100))
            emulator.stdin.write("plug 7\nunplug 1\n")
            emulator.stdin.close()
            said = list(iter(emulator.stderr.readline, "Done: unplug 1\n"))
            assert "Cannot 'plug 7'" in said[-1]
            assert PacketHandler(1.0).ping(port, 1)[0] != 310 and emulator.poll() is None
            port.closePort()
        finally:
            emulator.terminate()
    assert emulator.returncode == 0
