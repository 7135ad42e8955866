"""A plant is wired one way and the rig file says another. The advice is then followed to the letter."""

import contextlib
import json
import re
from itertools import permutations

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from flexhost.controller.bringup.directions import check_directions
from flexhost.controller.cable.directions import miswiring
from flexhost.controller.errors import Fault
from flexhost.controller.loop.records import Mode
from flexhost.controller.precompute import build_machine
from flexhost.controller.rig.load import load_rig
from flexhost.controller.session import Session
from flexhost.hil.benches import SteppedBench
from flexhost.hil.simulation import Variant

XYZ = ["x_um", "y_um", "z_um"]


@pytest.fixture
def wired(tmp_path):
    @contextlib.contextmanager
    def start(name, truth, keys, **plant):
        with contextlib.closing(SteppedBench(load_rig(name, truth), Variant(plant=plant))) as bench:
            log = tmp_path / f"{len(list(tmp_path.iterdir()))}.mcap"
            with Session(build_machine(load_rig(name, keys)), bench.site, log) as session:
                session.connect()
                session.start()
                yield session, bench.simulation.plant

    return start


def advised(message):
    keys = {key: json.loads(value) for key, value in re.findall(r"(\w+\.\w+) = (\[.*?\])", message)}
    if yaw := re.search(r"Add (-?\d+)° to the yaw", message):
        keys["sensor.mounting_deg"] = [0, 0, int(yaw[1])]
    return keys


def test_following_the_advice_mends_a_3r_with_three_faults_at_once(wired):
    truth = {"sensor.mounting_deg": [0, 0, 90], "simulation.seed": 1}
    keys = {}
    for _ in range(3):
        with wired("cable-3r", truth, keys, cable_order=(2, 1, 3), reversed_spools=[1]) as (session, plant):
            try:
                check_directions(session)
                break
            except Fault as fault:
                keys |= advised(fault.message)
    else:
        pytest.fail(f"two rounds of advice did not mend it: {keys}")
    assert plant.peaks()["tension_n"] < 5
    assert keys["actuators.ids"] == [2, 1, 3] and keys["actuators.reversed"] == [False, True, False]
    assert keys["sensor.mounting_deg"][2] == pytest.approx(90, abs=4)


def test_an_upturned_imu_is_found_without_a_move(wired):
    with wired("cable-3r", {"sensor.mounting_deg": [180, 0, 0]}, {}) as (session, _):
        start = session.command
        with pytest.raises(Fault, match="upside down"):
            check_directions(session)
        assert (session.command == start).all()


@pytest.mark.parametrize("yaw", [0, 90, 180, -90])
@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_the_advice_lines_up_every_order_of_cables_with_every_square_mounting(order, yaw):
    def turned(vectors, degrees):
        return Rotation.from_euler("z", degrees, degrees=True).apply(vectors)

    expected = np.array([turned([1.0, 0.0, 0.5], 120 * cable) for cable in range(3)])
    seen = turned(expected[list(order)], 2 - yaw)
    keys = advised(miswiring(seen, expected, (1, 2, 3)) or "")
    assert bool(keys) == (order != (0, 1, 2) or yaw != 0)
    winches = np.array(keys.get("actuators.ids", [1, 2, 3])) - 1
    mended = turned(seen[winches], keys.get("sensor.mounting_deg", [0, 0, 0])[2])
    assert mended == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize(
    ("name", "key", "truth", "believed"),
    [
        ("3pss-open-loop", "actuators.channels", ["y", "z", "x"], ["x", "y", "z"]),
        ("3pss-open-loop", "sensor.columns", ["x_um", "y_um", "-z_um"], XYZ),
        ("3pss-open-loop", "sensor.columns", ["y_mm", "-x_mm", "z_mm"], XYZ),
        ("2prs-2pss", "actuators.channels", ["1", "4", "3", "2"], ["1", "2", "3", "4"]),
        ("n4r", "sensor.columns", ["skip", "rx_arcsec", "rz_urad"], ["skip", "rx_urad", "rz_urad"]),
    ],
)
def test_a_miswired_flexure_is_told_its_true_wiring_before_feedback_closes(wired, name, key, truth, believed):
    common = {"sensor.driver": "ascii-pose", "control.mode": "feedback"}
    with wired(name, common | {key: truth}, common | {key: believed}) as (session, _):
        modes = set()
        session.supervisor.observers.append(lambda ticks: modes.update(ticks["mode"]))
        with pytest.raises(Fault) as fault:
            session.home()
    assert fault.value.code == "miswired" and modes == {Mode.DIRECT}
    assert advised(fault.value.message)[key] == truth


@pytest.mark.parametrize("name", ["3prs", "2prs-2pss", "n4r"])
def test_a_well_wired_flexure_passes_despite_its_hysteresis_and_its_errors(wired, name):
    columns = [*XYZ, "rx_urad", "ry_urad", "rz_urad"]
    keys = {"actuators.driver": "thorlabs-mdt", "sensor.driver": "ascii-pose", "sensor.columns": columns}
    with wired(name, keys, keys) as (session, _):
        assert "as the model says" in check_directions(session)


def test_a_stage_that_does_not_move_is_named(wired):
    with wired("3pss-open-loop", {}, {}) as (session, plant):
        plant.faults()["stage-jam"](actuator=2)
        with pytest.raises(Fault, match="Actuator 2 moves nothing"):
            check_directions(session)
