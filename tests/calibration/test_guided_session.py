"""The session around the steps. Two small steps of known effect stand in for the real ones."""

import contextlib
import json
from pathlib import Path

import pytest

from flexhost.calibration.procedure import Fit, Motion, Parameter, Step, amended
from flexhost.cli import calibrating, driving
from flexhost.controller.dynamics import Dynamics
from flexhost.controller.loop.records import Phase
from flexhost.controller.precompute import build_machine
from flexhost.controller.rig.load import load_rig
from flexhost.opening import open_session

GOOD, BAD, WORSE = build_machine(load_rig("3pss")).lead, 0.1, 0.2  # leads in seconds
COMMAND = ("calibrate", "rig", "3pss", "--out", "c.json", "--held-out", "hop.csv")
VIRTUAL = (*COMMAND, "--virtual")


class Steps:
    def __init__(self):
        self.lead, self.recorded, self.stop_in = BAD, [], None

    def __call__(self, rig):
        return [self._step("first"), self._step("second")]

    def _step(self, name):
        def record(session):
            self.recorded.append(name)
            session.home()
            if self.stop_in == name:
                session.supervisor.request_stop()
            session.dwell(0.2, Phase.DRIVE)

        def fit(machine, recording):
            found = [Parameter(f"{name} lead", self.lead, 1e-3, "ms"), Parameter(name, 0, 1, "%", False)]
            return Fit(amended(machine.rig, dynamics=Dynamics(lead=self.lead)), found)

        return Step(name, lambda _: Motion(f"do the {name} thing", 7.0), record, fit)


@pytest.fixture
def steps(cli, monkeypatch):
    """The rig starts with a lead that is much too long, in bad.json."""
    steps = Steps()
    monkeypatch.setattr(calibrating, "steps_for", steps)
    monkeypatch.setattr(calibrating, "write_calibration_page", lambda *_: None)
    Path("hop.csv").write_text("t_s,x_um\n0,0\n0.3,20\n0.6,0\n")
    rig = load_rig("3pss")
    bad = calibrating.calibrated(rig, amended(rig, dynamics=Dynamics(lead=BAD)))
    calibrating.save_calibration(Path("c.json"), bad)
    return steps


def lead_in(path):
    return json.loads(Path(path).read_text(encoding="utf-8"))["calibration"]["dynamics"]["lead"]


def test_a_better_calibration_is_saved_and_the_previous_file_kept(cli, steps):
    steps.lead = GOOD
    result = cli(*VIRTUAL, "--calibration", "c.json", "--json")
    assert (lead_in("c.json"), lead_in(result["previous"])) == (GOOD, BAD)
    assert result["undetermined"] == ["first", "second"]


def test_a_worse_calibration_is_not_saved(cli, steps):
    steps.lead = WORSE
    assert "was not saved" in cli(*VIRTUAL, "--calibration", "c.json", status=1)
    assert lead_in("c.json") == BAD


@pytest.mark.parametrize(
    ("again", "recorded"),
    [
        ((), ["second"]),
        (("--restart",), ["first", "second"]),
        (("--set", "simulation.seed=2"), ["first", "second"]),
    ],
)
def test_an_interrupted_session_resumes_with_what_it_recorded_on_this_rig(cli, steps, again, recorded):
    steps.lead, steps.stop_in = GOOD, "second"
    assert "same command again" in cli(*VIRTUAL, "--calibration", "c.json", status=130)
    steps.recorded, steps.stop_in = [], None
    cli(*VIRTUAL, "--calibration", "c.json", *again)
    assert steps.recorded == recorded
    assert Path("c.json.data/1/second.mcap").exists()  # cut short, and still kept


def test_a_finished_session_is_not_resumed(cli, steps):
    for _ in range(2):
        cli(*VIRTUAL, status=1)
    assert steps.recorded == ["first", "second"] * 2


def test_hardware_is_shown_the_plan_and_asked_once(cli, steps, monkeypatch):
    @contextlib.contextmanager
    def emulated(machine, where, log, *more):
        with open_session(machine, "virtual", log, *more) as session:
            yield session

    monkeypatch.setattr(driving, "open_session", emulated)
    refused = cli(*COMMAND, input="n\n", status=130)
    assert "7 s  do the second thing" in refused and not steps.recorded
    assert cli(*COMMAND, input="y\n", status=1).count("Go ahead?") == 1


def test_a_rig_that_measures_nothing_and_a_step_that_does_not_suit_are_refused(cli):
    blind = ("3pss-open-loop", "--set", "sensor.driver=none", "--virtual", "--out", "c.json")
    assert "Add a [sensor]" in cli("calibrate", "rig", *blind, status=2)
    assert "has no geometry step" in cli("calibrate", "geometry", "3pss", "--virtual", status=2)
