import json

import numpy as np
import pytest
from rich.console import Console
from scipy.spatial.transform import Rotation

from flexhost.analysis.cable import describe, tables
from flexhost.analysis.cable_figures import figures
from flexhost.models.base import ModelError
from flexhost.models.cable.design import CableDesign
from flexhost.models.cable.equilibrium import SlackError
from flexhost.models.cable.mobility import rotation_centre
from flexhost.models.cable.network import Network, train_network
from flexhost.models.cable.network_model import NetworkModel
from flexhost.models.cable.validation import comparisons


@pytest.fixture(scope="module")
def network(design):
    return NetworkModel(design)


@pytest.fixture(scope="module")
def study(design, surrogate):
    return describe(design, surrogate)


def test_levenberg_marquardt_recovers_a_known_network():
    rng = np.random.default_rng(0)
    teacher, inputs = Network(rng.normal(size=(2, 3)), rng.normal(size=(3, 2))), rng.uniform(-1, 1, (300, 2))
    pupil = train_network(inputs[:200], teacher(inputs[:200]), np.ones(200), 3, rng)
    assert pupil(inputs[200:]) == pytest.approx(teacher(inputs[200:]), abs=1e-4)


@pytest.mark.parametrize("swarm", [False, True])
def test_the_network_solves_the_reference_poses_roughly(network, swarm):
    taut = network.forward([0.11, 0.13, 0.125], swarm=swarm)
    assert np.degrees(taut.angles) == pytest.approx([-2.60, 12.73, 10.68], abs=0.1)
    slack = network.forward([0.15, 0.12, 0.12], swarm=swarm)
    assert slack.tensions == pytest.approx([0, 1.796, 1.810], abs=0.05)
    lengths = network.inverse(np.radians([10, 0, 0]), swarm=swarm).lengths
    assert lengths * 1e3 == pytest.approx([131.956, 131.819, 118.986], abs=0.1)


def test_the_swarm_is_seeded(network):
    first, second = (network.forward([0.11, 0.13, 0.125], swarm=True, finish=False) for _ in range(2))
    assert np.array_equal(first.angles, second.angles)


def test_the_network_neither_extrapolates_nor_pushes(network):
    with pytest.raises(ModelError, match="rod model"):
        network.forward([0.07, 0.07, 0.07])
    with pytest.raises(SlackError, match="Cable 2"):
        network.inverse(np.radians([0, 25, 0]))


@pytest.mark.parametrize("angles", [(0.3, -0.2, 0.5), (0, 0, 0.4)])
def test_the_rotation_centre_of_a_ball_joint_is_its_pivot(angles):
    pivot = np.array([0, 0, 0.056])
    centre, radius = rotation_centre(
        np.array(angles), pivot + Rotation.from_euler("xyz", angles).apply(pivot)
    )
    assert [*centre, radius] == pytest.approx([*pivot, 0.056])


def test_the_workspace_matches_the_reference(study):
    space = study["workspace"]
    assert np.degrees(space["yaws"]) == pytest.approx([-60, -45, -30, -15, 0, 15, 30])
    assert np.array(space["level_tensions"])[:, 0] == pytest.approx(
        [0, 0.39, 0.72, 1.06, 1.48, 2.12, 3.37], abs=0.01
    )
    assert np.degrees(space["taut"]).min(axis=1)[2:5] == pytest.approx([8, 14, 22], abs=0.5)
    assert np.degrees(list(study["singular_yaw"].values())) == pytest.approx([-60, 60])


def test_the_usable_tilt_is_the_edge_of_the_surrogates_domain(study, surrogate):
    space = study["workspace"]
    tilts, directions = np.array(space["usable"][4]), np.array(space["directions"])
    edge = np.column_stack([tilts * np.cos(directions), tilts * np.sin(directions), 0 * tilts])
    assert surrogate.reachable(0.98 * edge).all()
    assert not surrogate.reachable(1.02 * edge).any()


def test_each_refinement_of_the_model_is_more_accurate(study):
    order = ["shooting", "surrogate", "network, Newton", "ball joint, zeroed at home"]
    errors = [study["solvers"]["methods"][name]["rms_rad"] for name in order]
    assert errors == sorted(errors)


def test_a_study_becomes_json_tables_and_figures(study):
    loaded, console = json.loads(json.dumps(study, allow_nan=False)), Console(record=True, width=100)
    console.print(*tables(loaded))
    assert "127.79, 127.79, 127.79" in console.export_text()
    assert [len(figure.data) > 1 for figure in figures(loaded)] == [True] * 3


def test_a_design_outside_its_own_limits_is_still_described():
    study = describe(CableDesign(half_rod_mm=120, pre_rotation_deg=20, max_yaw_deg=0))
    assert "cable_max_mm" in study["notice"]
    assert json.dumps(study, allow_nan=False) and tables(study) and figures(study)


def test_a_published_figure_reproduces_unless_a_reason_is_given():
    rows = comparisons()
    assert [row.quantity for row in rows if row.reproduces == bool(row.reason)] == []
    assert sum(row.reproduces for row in rows) == 5
