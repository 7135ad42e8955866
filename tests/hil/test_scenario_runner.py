"""`flexhost hil` as a user meets it: files, verdicts, reports and sites."""

import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from flexhost.cli.app import app
from flexhost.controller.errors import InputError
from flexhost.controller.log.reader import read_log
from flexhost.controller.loop.loop import Loop
from flexhost.controller.rig.load import load_rig
from flexhost.hil.benches import PtyBench
from flexhost.hil.scenario.family import Options
from flexhost.hil.scenario.schema import build_scenario, load_scenario
from flexhost.hil.scenario.sweep import run_scenarios

EXAMPLES = Path(__file__).parents[2] / "examples" / "testing"
FORMAT_1 = """format = 1
rig = "3pss"
speed_factor = 3
duration_s = 0.6

[[fault]]
kind = "amplifier-error"
at_s = 0.2

[expect]
fault = "amplifier-error"
max.detect_ms = 100
"""
PATIENT = {
    "loop.rate_hz": 50,
    "safety.silence_ms": 2000,
    "safety.overrun_ms": 2000,
    "safety.packet_loss_percent": 99,
    "limits.following_error_mm": 1,
    "limits.disagreement_percent": 100,
}


@pytest.fixture
def hil(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def hil(*arguments, input=None, **files):
        for name, text in files.items():
            Path(f"{name}.toml").write_text(text)
        words = ["hil", *(f"{name}.toml" for name in files), "--jobs", "2", *arguments]
        return CliRunner().invoke(app, words, input=input)

    return hil


def test_a_rig_that_failed_differs_from_a_test_that_could_not_run(hil):
    slow, typo = FORMAT_1.replace("= 100", "= 1"), FORMAT_1.replace("3pss", "3ps")
    result = hil("--junit", "out/junit.xml", good=FORMAT_1, **{"[b]a&d": slow}, typo=typo)
    assert result.exit_code == 1 and "1 passed, 1 failed, 1 could not run" in result.stdout
    assert "[b]a&d, seed 0: failed" in result.stdout and "above the limit of 1." in result.stdout
    suite = ElementTree.parse("out/junit.xml").find("testsuite")
    assert [suite.get(count) for count in ("tests", "failures", "errors")] == ["3", "1", "1"]
    assert [[part.tag for part in case][1:] for case in suite] == [[], ["failure"], ["error"]]
    (kept,) = Path("runs/hil").iterdir()
    assert read_log(kept).event("fault").details["code"] == "amplifier-error" and kept.name in result.stdout
    assert hil(typo=typo).exit_code == 2 and hil(good=FORMAT_1).exit_code == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "reads format 1"),
        ("duration_s", "duration", "Did you mean duration_s?"),
        ("max.detect_ms", "max.detect_s", "Did you mean detect_ms?"),
        ("max.detect_ms", "max.tension_n", "does not measure tension_n"),
        ('kind = "amplifier-error"', 'kind = "amplifier-eror"', "Did you mean amplifier-error?"),
        ('kind = "amplifier-error"', 'kind = "imu-freeze"', "no fault called imu-freeze"),
        ('kind = "amplifier-error"', 'kind = "drop-bytes"\nprobability = 5', "from 0 to 1"),
        ('kind = "amplifier-error"', 'kind = "delay-bytes"\ndelay_ms = "5"', "without quotes"),
        ("at_s", "at", "Did you mean at_s?"),
        ("at_s = 0.2", "actuator = 7", "from 1 to 3"),
        ("at_s = 0.2", "port = 2", "no port 2"),
        ("at_s = 0.2", "at_s = 1.5", "before its first fault"),
        ("speed_factor = 3", "speed_factor = 900", "Cannot run"),
        ("speed_factor = 3", "bench.actuators.modle = 1", "has no option 'modle'"),
    ],
)
def test_a_mistake_in_a_scenario_names_its_cause(hil, old, new, message):
    result = hil("--json", mistaken=FORMAT_1.replace(old, new))
    (run,) = json.loads(result.stdout)["runs"]
    assert (result.exit_code, run["outcome"]) == (2, "could-not-run") and message in run["problems"][0]


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(at=st.integers(0, len(FORMAT_1)), noise=st.binary(max_size=8), cut=st.integers(0, 8))
def test_arbitrary_bytes_in_a_scenario_are_read_or_refused(tmp_path_factory, at, noise, cut):
    path = tmp_path_factory.getbasetemp() / "noisy.toml"
    path.write_bytes(FORMAT_1.encode()[:at] + noise + FORMAT_1.encode()[at + cut :])
    with contextlib.suppress(InputError):
        assert load_scenario(path).table.format == 1


def test_seeds_in_parallel_and_shared_beginnings_give_what_lone_runs_give(tmp_path):
    def scenario(kind, at_s, after):
        fault = {"kind": kind, "at_s": at_s, "after": after} | (
            {"probability": 0.1} if "bytes" in kind else {}
        )
        return build_scenario({"rig": "3pss", "duration_s": 0.5, "seeds": [1, 2], "fault": [fault]}, kind)

    scenarios = [scenario("unplug", 0.3, "start"), scenario("corrupt-bytes", 0.1, "track")]
    scenarios += [scenario("amplifier-silent", 0.2, "track"), scenario("stage-push", 0.1, "track")]
    together = run_scenarios(scenarios, Options(logs=tmp_path, jobs=4))
    alone = [verdict for one in scenarios for verdict in run_scenarios([one], Options(logs=tmp_path))]
    assert [(v.name, v.seed, v.measurements) for v in together] == [
        (v.name, v.seed, v.measurements) for v in alone
    ]
    assert together[0].measurements != together[1].measurements


def test_a_host_that_drives_on_after_a_trip_fails_the_time_to_stop(tmp_path, monkeypatch):
    end = Loop.end

    def dawdle(loop, *ending):
        for _ in range(5):
            loop._command += 1e-7
            loop._actuators.write(loop._command)
            loop._clock.sleep_until(loop._clock.now() + 0.01)
        end(loop, *ending)

    monkeypatch.setattr(Loop, "end", dawdle)
    (tmp_path / "late.toml").write_text(FORMAT_1)
    (verdict,) = run_scenarios([tmp_path / "late.toml"], Options(logs=tmp_path))
    assert verdict.problems[0].startswith("stop_ticks is 4.")  # the fifth is sent four ticks late


def real_time(**keys):
    return {"rig": "3pss-open-loop", "duration_s": 1.0, "speed_factor": 2, "set": PATIENT, **keys}


@pytest.mark.realtime
def test_a_scenario_runs_over_ptys(tmp_path):
    faults = [{"kind": "host-stall", "duration_s": 0.1}, {"kind": "unplug", "device": "sensor", "at_s": 0.5}]
    expect = {"fault": "port-lost", "min": {"missed_ticks": 2}, "max": {"stop_ticks": 1000}}
    scenario = build_scenario(real_time(fault=faults, expect=expect, duration_s=5.0), "ptys")
    (verdict,) = run_scenarios([scenario], Options(sim=True, logs=tmp_path))
    assert verdict.problems == [] and not list(tmp_path.iterdir())


@pytest.mark.realtime
def test_real_actuators_move_the_simulated_mechanism_once_that_is_confirmed(hil):
    keys = real_time(set=PATIENT | {"actuators.driver": "pi-gcs"}, duration_s=2.0)
    text = tomli_w.dumps(keys | {"expect": {"min": {"stress_percent": 10}}})
    with contextlib.closing(PtyBench(load_rig("3pss", {"simulation.seed": 5}))) as desk:
        real = ("--real", f"actuators={desk.site.ports[0]}")
        refused = hil(*real, input="n\n", mixed=text)
        assert refused.exit_code == 130 and max(desk.call(lambda it: it.drives.travel)) < -140e-6
        result = hil(*real, "--json", input="y\n", mixed=text)
        assert result.exit_code == 0, result.output
        assert desk.call(lambda it: it.plant.peaks()["travel_max_m"]) > 20e-6
        aimed = hil(*real, "--yes", aimed=tomli_w.dumps(keys | {"fault": [{"kind": "unplug"}]}))
        assert aimed.exit_code == 2 and "into a real device" in aimed.stdout
        assert hil(*real, "--yes", "--unguard", "overruns", mixed=text).exit_code == 2


def pytest_in(folder, *arguments):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-c", os.devnull, *arguments]
    return subprocess.run([*command, "--rootdir", folder], cwd=folder, capture_output=True, text=True)


def test_the_plugin_costs_unrelated_tests_no_import(tmp_path):
    (tmp_path / "test_unrelated.py").write_text(
        "import sys\n"
        "def test():\n"
        "    ours = {name for name in sys.modules if name.startswith('flexhost')}\n"
        "    assert ours == {'flexhost', 'flexhost.hil', 'flexhost.hil.pytest_plugin'}\n"
    )
    assert "1 passed" in pytest_in(tmp_path).stdout


def test_the_plugins_examples_pass():
    result = pytest_in(EXAMPLES)
    assert "4 passed" in result.stdout, result.stdout


def test_the_plugin_fails_a_test_whose_law_is_unstable(flexhost_scenario):
    with pytest.raises(pytest.fail.Exception, match="error_um is"):
        flexhost_scenario(
            rig="3pss", duration_s=1.0, law=lambda s: -3 * s.error, expect={"max": {"error_um": 3}}
        )
    with pytest.raises(InputError, match="could not run"):
        flexhost_scenario(rig="3pss", trajectory="none-such")
