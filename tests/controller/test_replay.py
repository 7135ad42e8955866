import json
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

import flexhost
from flexhost.cli.app import app
from flexhost.controller.errors import Fault
from flexhost.controller.log.reader import read_log
from flexhost.controller.log.rig import logged_rig
from flexhost.controller.loop.records import Phase
from flexhost.controller.precompute import build_machine
from flexhost.controller.replay import replay
from flexhost.hil.scenario.family import Options
from flexhost.hil.scenario.schema import build_scenario
from flexhost.hil.scenario.sweep import run_scenarios

FEEDBACK = {"control.mode": "feedback"}


def replayed(log):
    return replay(log, build_machine(logged_rig(log)))


@pytest.fixture(scope="module")
def moves(tmp_path_factory):
    path = tmp_path_factory.mktemp("replay") / "moves.mcap"
    with flexhost.open_rig(flexhost.load_rig("3pss-open-loop", FEEDBACK), "virtual", log=path) as rig:
        rig.move_to([10e-6, 0, 0])
        with rig.stream() as send:
            send([0, 5e-6, 0])
            rig.wait(0.3)
        rig.home()
        rig.move_to([0, 0, 5e-6])
    return path


def test_moves_streams_and_a_second_homing_replay_to_the_same_commands(moves):
    result = CliRunner().invoke(app, ["replay", str(moves), "--json"])
    ticks = len(read_log(moves).ticks["time"])
    assert result.exit_code == 0
    assert json.loads(result.stdout) == {"ok": True, "ticks": ticks, "difference": None, "notes": []}


def test_another_gain_differs_once_feedback_acts(moves):
    result = CliRunner().invoke(app, ["replay", str(moves), "--set", "control.integral_per_s=1", "--json"])
    first = np.flatnonzero(read_log(moves).ticks["phase"] == Phase.DRIVE)[0]
    assert result.exit_code == 1 and first <= json.loads(result.stdout)["difference"]["tick"] < first + 20


def test_the_first_command_that_differs_is_named(moves):
    log = read_log(moves)
    log.ticks["command"][[120, 130], 1] += 0.5
    difference = replayed(log).difference
    assert (difference.tick, difference.actuator) == (120, 2)
    assert difference.logged - difference.replayed == pytest.approx(0.5)


def test_replay_ends_where_ticks_were_dropped_and_says_so(moves):
    log = read_log(moves)
    result = replayed(replace(log, ticks={k: np.delete(v, slice(90, 95), 0) for k, v in log.ticks.items()}))
    assert (result.ticks, result.difference) == (90, None) and "dropped" in result.notes[0]


def test_a_users_law_is_replayed_from_its_logged_corrections(tmp_path):
    with flexhost.open_rig("3pss", "virtual", log=tmp_path / "law.mcap", law=lambda s: -0.3 * s.error) as rig:
        rig.move_to([10e-6, 0, 0])
    result = replayed(read_log(tmp_path / "law.mcap"))
    assert result.difference is None and "control law" in result.notes[0]


def test_a_3r_run_with_losses_and_a_stall_replays_to_its_trip(tmp_path):
    faults = [
        {"kind": "drop-packets", "probability": 0.05},
        {"kind": "host-stall", "at_s": 0.3, "duration_s": 0.03},
        {"kind": "magnetic-yaw", "at_s": 0.6},
    ]
    scenario = build_scenario({"rig": "cable-3r", "duration_s": 2.0, "fault": faults}, "tripping")
    (verdict,) = run_scenarios([scenario], Options(logs=tmp_path))
    log = read_log(verdict.log)
    assert isinstance(verdict.fault, Fault) and log.ticks["missed"].any()
    assert replayed(log).difference is None
    rig = logged_rig(log)
    lax = replace(rig, limits=rig.limits.model_copy(update={"disagreement_deg": 10.0}))
    assert "does not trip on disagreement" in replay(log, build_machine(lax)).difference.message
