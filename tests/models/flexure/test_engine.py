"""Laws that hold for any network, and closed forms for simple ones."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from flexhost.models.base import ModelError
from flexhost.models.flexure import profiles
from flexhost.models.flexure.hinges import MeasuredHinge, Notch
from flexhost.models.flexure.materials import MATERIALS
from flexhost.models.flexure.network import Load, Network
from flexhost.models.flexure.parts import (
    GROUND,
    PLATFORM,
    Actuator,
    Body,
    Joint,
    Parts,
    X,
    Y,
    Z,
    block,
    skew,
    unit,
)
from flexhost.models.flexure.performance import fidr, input_coupling, natural_modes
from flexhost.models.flexure.stage import Stage
from flexhost.models.flexure.stiffness import Structure
from flexhost.models.flexure.workspace import Workspace

STEEL = MATERIALS["spring-steel"]
for_any_network = settings(derandomize=True, deadline=None, max_examples=20)
seeds = given(st.integers(0, 2**32))


def random_network(seed):
    """A ring of bodies through the ground, with cross braces, every kind of hinge and two actuators."""
    rng = np.random.default_rng(seed)
    names = [PLATFORM, *(f"body{i}" for i in range(rng.integers(2, 6)))]
    mixed = (np.eye(6) + 0.2 * rng.normal(size=(6, 6))) * np.repeat([1e-3, 0.1], 3)[:, None]
    hinges = [
        Notch(profiles.circular(3e-3), 5e-4, STEEL, 5e-3),
        Notch(profiles.v_notch(5e-3, 1e-3), 8e-4, STEEL),
        Notch(profiles.corner_filleted(0.01, 1e-3), 4e-4, STEEL, 6e-3),
        MeasuredHinge(mixed @ mixed.T),
    ]
    pairs = [*pairwise([GROUND, *names, GROUND]), *(rng.choice(names, 2, replace=False) for _ in range(2))]
    joints = [
        Joint(
            f"joint{i}",
            hinges[i % 4],
            tuple(pair),
            rng.uniform(-0.05, 0.05, 3),
            *Rotation.random(None, rng).as_matrix()[:2],
        )
        for i, pair in enumerate(pairs)
    ]
    actuators = [
        Actuator("rail", names[1], rng.uniform(-0.05, 0.05, 3), rng.normal(size=3), guided=True),
        Actuator("stack", names[2], rng.uniform(-0.05, 0.05, 3), rng.normal(size=3), stiffness=1e6),
    ]
    bodies = [block(name, 0.05, rng.uniform(-0.05, 0.05, 3), rng.uniform(0.01, 0.03, 3)) for name in names]
    return Network(Parts(bodies, joints, actuators), ("x",))


def assert_close(ours, expected, tolerance=1e-7):
    np.testing.assert_allclose(ours, expected, rtol=0, atol=tolerance * abs(expected).max())


@for_any_network
@seeds
def test_compliance_and_input_stiffness_are_symmetric_and_positive_definite(seed):
    stage = Stage(random_network(seed))
    for matrix in (stage.held_compliance, stage.free_compliance, stage.input_stiffness):
        assert_close(matrix, matrix.T)
        assert np.linalg.eigvalsh(matrix)[0] > 0


@for_any_network
@seeds
def test_a_load_moves_a_drive_point_as_a_drive_force_moves_the_platform(seed):
    network = random_network(seed)
    wrench = np.random.default_rng(seed).normal(size=6)
    limp = [replace(actuator, stiffness=1e-6) for actuator in network.parts.actuators]
    free = Structure(replace(network.parts, actuators=limp))
    twists = free.held(free.unit_loads(PLATFORM, network.point)) @ wrench
    moved = [
        unit(each.direction, "") @ free.twist_at(each.body, each.at)[:3] @ twists[free.index[each.body]]
        for each in limp
    ]
    assert_close(moved, wrench @ Stage(network).force_mapping, 1e-5)


@for_any_network
@seeds
@pytest.mark.parametrize("hand", [1, -1], ids=["turned", "mirrored"])
def test_results_do_not_depend_on_the_frame(hand, seed):
    network, rng = random_network(seed), np.random.default_rng(seed)
    turn, shift = hand * Rotation.random(None, rng).as_matrix(), rng.uniform(-5, 5, 3)
    here, there = Stage(network), Stage(replace(network, parts=network.parts.moved(turn, shift), point=shift))
    twist = block_diag(turn, hand * turn)
    assert_close(there.compliance, twist @ here.compliance @ twist.T)
    assert_close(there.mapping, twist @ here.mapping)
    assert_close(natural_modes(there).frequencies, natural_modes(here).frequencies, 1e-6)
    travel = rng.normal(size=(5, 2)) * 1e-5
    assert_close(there.stress(travel)[1], here.stress(travel)[1], 1e-6)


@for_any_network
@seeds
def test_moving_the_reported_point_is_a_rigid_body_transform(seed):
    network, point = random_network(seed), np.array([0.02, -0.03, 0.05])
    carry = np.block([[np.eye(3), -skew(point)], [np.zeros((3, 3)), np.eye(3)]])
    assert_close(Stage(replace(network, point=point)).compliance, carry @ Stage(network).compliance @ carry.T)


@for_any_network
@seeds
def test_the_quick_stress_search_finds_the_worst_of_all_sections(seed):
    stage = Stage(replace(random_network(seed), load=Load(force=(3, -2, 5))))
    travel = np.random.default_rng(seed).normal(size=(20, 2)) * 1e-5
    table = stage.stress_table
    axial, soft, stiff, shear = (table.gains @ np.column_stack([travel, np.ones(20)]).T).swapaxes(0, 1)
    bending = np.where(table.is_round[:, None], np.hypot(soft, stiff), abs(soft) + abs(stiff))
    assert_close(stage.stress(travel)[0], np.sqrt((abs(axial) + bending) ** 2 + 3 * shear**2).max(axis=0))


LENGTH, DIAMETER = 0.4, 2e-3
RIGIDITY = STEEL.youngs * np.pi * DIAMETER**4 / 64


def cantilever(count, mass=0.0, load=None, **drive):
    """A rod along x in `count` pieces, with its tip at the origin, pushed there along y."""
    step = LENGTH / count
    wire = Notch(profiles.straight(step), DIAMETER, STEEL)
    names = [*(f"node{i}" for i in range(1, count)), PLATFORM]
    bodies = [Body(name, mass / count, ((i + 1) * step - LENGTH) * X) for i, name in enumerate(names)]
    joints = [
        Joint(f"piece{i}", wire, pair, ((i + 0.5) * step - LENGTH) * X, X)
        for i, pair in enumerate(pairwise([GROUND, *names]))
    ]
    push = Actuator("push", PLATFORM, 0 * X, Y, **drive)
    return Network(Parts(bodies, joints, [push]), ("y",), load=load or Load())


@pytest.mark.parametrize("count", [1, 400, 2000])
def test_a_chain_of_any_length_bends_as_one_cantilever(count):
    stage = Stage(cantilever(count))
    slip = 10 / 9 * LENGTH / (STEEL.shear * np.pi * DIAMETER**2 / 4)
    assert stage.force_mapping[1, 0] == pytest.approx(LENGTH**3 / (3 * RIGIDITY) + slip, rel=1e-8)
    used, stress, hinge = stage.stress(np.array([[1e-3]]))
    assert stress[0] == pytest.approx(1.5 * STEEL.youngs * DIAMETER * 1e-3 / LENGTH**2, rel=1e-4)
    assert (used[0], stage.hinge_names[hinge[0]]) == (pytest.approx(stress[0] / STEEL.allowable), "piece0")


def test_a_finely_divided_cantilever_rings_at_euler_and_bernoullis_frequencies():
    stage = Stage(cantilever(200, mass=0.01))
    base = np.sqrt(RIGIDITY / (0.01 * LENGTH**3)) / (2 * np.pi)
    free, propped = natural_modes(stage, 3, held=False), natural_modes(stage, 2)
    np.testing.assert_allclose(free.frequencies / base, [3.516, 3.516, 22.03], rtol=0.01)
    np.testing.assert_allclose(propped.frequencies / base, [3.516, 15.42], rtol=0.01)


def test_a_payload_sags_and_rings_on_a_massless_rod():
    stage = Stage(cantilever(1, load=Load(payload=0.1)))
    stiffness = 3 * RIGIDITY / LENGTH**3
    assert stage.load_offset[2] == pytest.approx(-0.981 / stiffness, rel=1e-4)
    assert natural_modes(stage).frequencies[0] == pytest.approx(
        np.sqrt(stiffness / 0.1) / (2 * np.pi), rel=1e-4
    )
    assert stage.stress(np.zeros((1, 1)))[1][0] == pytest.approx(32 * 0.981 * LENGTH / (np.pi * DIAMETER**3))


def test_a_rod_sags_under_its_own_weight():
    stage = Stage(cantilever(400, mass=0.01, load=Load(self_weight=True)))
    assert stage.load_offset[2] == pytest.approx(-0.0981 * LENGTH**3 / (8 * RIGIDITY), rel=5e-3)


def test_an_actuator_as_stiff_as_its_load_delivers_half_its_travel():
    stiffness = Stage(cantilever(1)).input_stiffness[0, 0]
    stage = Stage(cantilever(1, load=Load(force=Y), stiffness=stiffness))
    assert stage.travel_mapping[1, 0] == pytest.approx(0.5)
    assert stage.load_offset[1] == pytest.approx(0.5 / stiffness)
    assert stage.load_forces[0] == pytest.approx(-0.5)


def test_pushing_the_tip_drags_the_middle_by_five_sixteenths():
    network = cantilever(2)
    middle = Parts(actuators=[Actuator("middle", "node1", -LENGTH / 2 * X, Y)])
    assert input_coupling(Stage(replace(network, parts=network.parts + middle)))[1, 0] == pytest.approx(
        5 / 16, rel=1e-3
    )


def test_an_actuator_between_two_bodies_loads_nothing_below_them():
    network = cantilever(2)
    inner = Actuator("stack", PLATFORM, 0 * X, X, against="node1")
    stage = Stage(replace(network, parts=replace(network.parts, actuators=[inner]), axes=("x",)))
    assert stage.force_mapping[0, 0] == pytest.approx(LENGTH / 2 / (STEEL.youngs * np.pi * DIAMETER**2 / 4))


def test_the_workspace_ends_at_whichever_of_stroke_and_stress_comes_first():
    stage = Stage(cantilever(1))
    breaking = STEEL.allowable * LENGTH**2 / (1.5 * STEEL.youngs * DIAMETER)
    assert Workspace(stage, 1e-3).ranges()["y"][1] == (pytest.approx(1e-3), "stroke of push")
    assert Workspace(stage, 1.0).ranges()["y"][0] == (pytest.approx(-breaking, rel=1e-4), "stress in piece0")
    crushed = Workspace(Stage(cantilever(1, load=Load(force=10 * Z))), 1e-3)
    assert (crushed.holds_home, crushed.volume()) == (False, 0)


def test_fidr_is_the_shortfall_over_the_pose_reached():
    stage = Stage(cantilever(1))
    assert fidr(stage, "fikm", np.array([[0.0], [1e-4]]), 0.8 * stage.travel_mapping) == pytest.approx(0.25)


def test_a_travel_that_is_not_a_number_counts_as_overstress():
    assert Stage(cantilever(1)).stress(np.array([[np.nan]]))[0][0] > 1


def test_stiffnesses_too_far_apart_are_refused_not_rounded_away():
    network = cantilever(2)
    first, second = network.parts.joints
    weld = replace(second, hinge=MeasuredHinge(np.eye(6) * 1e-24), pivot=Z)
    with pytest.raises(ModelError, match="too far apart"):
        Stage(replace(network, parts=replace(network.parts, joints=[first, weld])))
