"""The shipped scenarios pass, and each would notice a guard that is gone."""

from dataclasses import replace

import pytest

from flexhost.controller.loop.guards import Guard
from flexhost.controller.rig.load import built_in_rigs, load_rig
from flexhost.hil.scenario.family import Options
from flexhost.hil.scenario.schema import load_scenario, shipped_scenarios
from flexhost.hil.scenario.sweep import run_scenarios

SHIPPED = {path.stem: load_scenario(path) for path in shipped_scenarios()}
GROUPS = {
    "3r": [name for name in SHIPPED if name.startswith("3r") and not SHIPPED[name].table.bench.plant],
    "miswired": [name for name in SHIPPED if SHIPPED[name].table.bench.plant],
    "flexures": [name for name in SHIPPED if not name.startswith("3r")],
}
ON_FLEXURES = {
    "non-finite": "3pss-open-loop-sensor-nan",
    "overruns": "3pss-host-stall",
    "actuators-silent": "3pss-silent",
    "sensor-jump": "3pss-open-loop-sensor-jump",
    "sensor-frozen": "3pss-open-loop-sensor-freeze",
    "disagreement": "3pss-open-loop-stage-jam",
    "port-lost": "3pss-unplugged",
    "amplifier-error": "3pss-amplifier-error",
    "amplifier-saturated": "3pss-saturation",
    "amplifier-mismatch": "3pss-open-loop-knob",
    "amplifier-reboot": "2prs-2pss-ddrive-brown-out",
}
ON_THE_3R = {
    "sensor-silent": "3r-imu-silent",
    "actuator-packet-loss": "3r-bus-lossy",
    "sensor-packet-loss": "3r-imu-lossy",
    "following-error": "3r-spool-jam",
    "overload": "3r-servo-overload",
    "overheat": "3r-servo-hot",
    "servo-reboot": "3r-servo-brown-out",
    "supply-voltage": "3r-servo-supply",
    "position-jump": "3r-turn-count-lost",
    "watchdog": "3r-host-stall",
}


def run(names, logs, unguarded=()):
    return run_scenarios(
        [SHIPPED[name] for name in names], Options(logs=logs, unguarded=frozenset(unguarded))
    )


def test_at_least_40_scenarios_cover_every_rig_and_driver():
    rigs = [load_rig(one.table.rig, one.table.set) for one in SHIPPED.values()]
    drivers = {table.driver for rig in rigs for table in (rig.actuators, rig.sensor) if table}
    assert len(SHIPPED) >= 40 and {rig.source for rig in rigs} == set(built_in_rigs())
    assert drivers == {
        "dynamixel",
        "jy901",
        "pi-gcs",
        "thorlabs-mdt",
        "jena-nv200",
        "jena-ddrive",
        "ascii-pose",
    }
    assert {guard.code for guard in Guard} <= {*ON_FLEXURES, *ON_THE_3R}


@pytest.mark.parametrize("group", GROUPS)
def test_the_shipped_scenarios_pass(group, tmp_path):
    verdicts = run(GROUPS[group], tmp_path)
    assert {verdict.name: verdict.problems for verdict in verdicts if not verdict.passed} == {}
    assert len(verdicts) == len(GROUPS[group]) and not list(tmp_path.iterdir())


@pytest.mark.parametrize("code", ON_FLEXURES)
def test_switching_off_a_guard_fails_its_scenario(code, tmp_path):
    (verdict,) = run([ON_FLEXURES[code]], tmp_path, [code])
    assert verdict.outcome == "failed" and verdict.log.exists()


def test_switching_off_the_3rs_guards_fails_their_scenarios(tmp_path):
    """All at once, so that they share one homing: each scenario expects its own code and no other."""
    assert all(SHIPPED[name].table.expect.fault == [code] for code, name in ON_THE_3R.items())
    assert {verdict.outcome for verdict in run(ON_THE_3R.values(), tmp_path, ON_THE_3R)} == {"failed"}


def test_without_its_guards_a_jam_really_overstresses_the_plant(tmp_path):
    jam = SHIPPED["2prs-2pss-stage-jam"]
    early = [jam.table.fault[0].model_copy(update={"after": "start", "at_s": 0.0})]
    jam = replace(jam, table=jam.table.model_copy(update={"fault": early}))
    codes = frozenset(jam.table.expect.fault)
    guarded, bare = (
        run_scenarios([jam], Options(logs=tmp_path, unguarded=off))[0] for off in (frozenset(), codes)
    )
    assert guarded.measurements["stress_percent"] < 100 < bare.measurements["stress_percent"]
    assert bare.problems[0].startswith("stress_percent")
