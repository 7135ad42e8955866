"""A mechanism described in the rig file, on the XY stage of the examples."""

import runpy
import tomllib
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

from flexhost.models.base import ModelError
from flexhost.models.flexure.mechanisms.own import OwnMechanism
from flexhost.models.flexure.performance import natural_modes
from flexhost.models.flexure.workspace import Workspace

EXAMPLES = Path(__file__).parents[3] / "examples"
YOUNGS, LENGTH, THICKNESS, WIDTH = 72e9, 25e-3, 0.5e-3, 10e-3
BLADE = YOUNGS * WIDTH * THICKNESS**3 / LENGTH**3
SIDE = "groups.limb.groups.side"


def xy_stage(changes=None):
    table = tomllib.loads((EXAMPLES / "xy-stage.toml").read_text(encoding="utf-8"))["mechanism"]
    for key, value in (changes or {}).items():
        *parents, last = key.split(".")
        reduce(lambda inner, name: inner.setdefault(name, {}), parents, table)[last] = value
    return OwnMechanism.model_validate(table)


def test_the_xy_stage_matches_its_closed_form():
    stage = xy_stage().build()
    # Twelve blades bend: four guides on each of two shuttles, and the four couplers across the motion.
    np.testing.assert_allclose(stage.input_stiffness, 12 * BLADE * np.eye(2), rtol=5e-3, atol=1e-3)
    np.testing.assert_allclose(stage.travel_mapping, np.eye(6, 2), rtol=5e-3, atol=1e-7)
    stress = stage.stress(np.array([[50e-6, 0]]))[1][0]
    assert stress == pytest.approx(3 * YOUNGS * THICKNESS * 50e-6 / LENGTH**2, rel=0.05)
    frequency = np.sqrt(12 * BLADE / (0.045 + 2 * 0.017)) / (2 * np.pi)
    np.testing.assert_allclose(natural_modes(stage, 2, held=False).frequencies, frequency, rtol=5e-3)
    assert Workspace(stage, 50e-6).volume() == pytest.approx(100e-6**2, rel=0.02)


def test_the_python_example_matches_its_closed_form(capsys):
    stage = runpy.run_path(str(EXAMPLES / "own_mechanism.py"))["stage"]
    rigidity, length, radius, arm = 114e9 * 8e-3 * 0.4e-3**3 / 12, 0.02, 0.02, 0.03
    torsional = 3 * (rigidity / length + 12 * rigidity * radius**2 / length**3)
    assert stage.input_stiffness[0, 0] == pytest.approx(torsional / arm**2, rel=5e-3)
    assert "stroke of push" in capsys.readouterr().out


@pytest.mark.parametrize(("half_stroke", "by_stroke"), [(50e-6, True), (0.05, False)])
def test_the_generic_path_uses_half_of_the_tighter_limit(half_stroke, by_stroke):
    design = xy_stage()
    stage, path = design.build(), design.paths(half_stroke)["lissajous"]
    travel = path.pose(np.linspace(0, path.duration, 2001)) @ stage.inverse().T
    used = abs(travel).max() / half_stroke if by_stroke else stage.stress(travel)[0].max()
    assert used == pytest.approx(0.5, rel=1e-3)


def test_a_measured_hinge_stands_in_for_the_one_that_it_measures():
    original = xy_stage().build()
    matrix = original.network.parts.joints[0].hinge.compliance.tolist()
    per_force = 6 * LENGTH / 2 / (WIDTH * THICKNESS**2)
    hinge = {"shape": "measured", "compliance": matrix, "stress_per_load": [0, per_force, 0, 0, 0, 0]}
    stage = xy_stage({"hinges.blade": hinge}).build()
    np.testing.assert_allclose(stage.compliance, original.compliance, atol=1e-15)
    travel = np.array([[50e-6, 0]])
    assert stage.stress(travel)[1] == pytest.approx(original.stress(travel)[1], rel=0.05)


def test_each_shape_of_the_rig_file_reaches_its_limiting_case():
    def stiffness(**hinge):
        return xy_stage({"hinges.blade": {"neck_mm": 0.5, **hinge}}).build().input_stiffness[0, 0]

    circular = stiffness(shape="circular", radius_mm=3, width_mm=10)
    assert stiffness(shape="elliptical", length_mm=6, depth_mm=3, width_mm=10) == pytest.approx(circular)
    assert stiffness(shape="corner-filleted", length_mm=6, fillet_mm=3, width_mm=10) == pytest.approx(
        circular
    )
    narrow_v = stiffness(shape="v", length_mm=6, fillet_mm=3, opening_deg=1, width_mm=10)
    assert narrow_v == pytest.approx(circular, rel=1e-3)
    wire = 12 * YOUNGS * np.pi * THICKNESS**4 / 64 / LENGTH**3
    assert stiffness(shape="wire", length_mm=25) == pytest.approx(12 * wire, rel=5e-3)


def test_a_material_of_your_own_sets_stiffness_and_stress_limit():
    stage = xy_stage({"materials.peek": {"youngs_gpa": 3.6, "allowable_mpa": 40}, "material": "peek"}).build()
    assert stage.input_stiffness[0, 0] == pytest.approx(12 * BLADE / 20, rel=5e-3)
    used, stress, _ = stage.stress(np.array([[1e-4, 0]]))
    assert stress / used == pytest.approx(40e6)


SECOND_X = {"body": "limb3.shuttle", "at_mm": [-45, 0, 0], "direction": [2, 0, 0]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bodies.mirror": {}}, "Floating: mirror"),
        ({"actuators.x.body": "shuttle"}, r"Actuator x names the body 'shuttle'.*limb\d\.shuttle"),
        ({"actuators.x.direction": [0, 0, 0]}, "Actuator x needs a direction"),
        ({"actuators.again": SECOND_X}, "singular: actuators x, again"),
        (
            {"actuators.x.guided": True, "actuators.again": SECOND_X | {"direction": [0, 1, 0]}},
            "again cannot move",
        ),
        ({"commanded_axes": ["x", "z"]}, r"rank 1 for 2 commanded axes.*\(x, y\) cannot move z"),
        ({"commanded_axes": ["x", "x"]}, "once each"),
        ({"hinges.blade.shape": "circular"}, "Hinge blade is impossible.*needs radius_mm"),
        ({"hinges.blade.fillet_mm": 1}, "Hinge blade is impossible.*takes no fillet_mm"),
        ({"hinges.blade.shape": "corner-filleted", "hinges.blade.fillet_mm": 20}, "Hinge blade.*do not fit"),
        ({"hinges.blade.material": "aluminum"}, "Hinge blade names the material.*'aluminium'"),
        ({f"{SIDE}.joints.inner.hinge": "blad"}, "Joint inner names the hinge.*'blade'"),
        ({f"{SIDE}.joints.inner.pivot": [0, 1, 1]}, r"limb1\.side1\.inner must be at right angles"),
        ({f"{SIDE}.joints.inner.pivot": None}, r"limb1\.side1\.inner needs a pivot axis"),
        ({f"{SIDE}.joints.inner.between": ["shuttle", "shuttle"]}, "at both ends"),
        ({f"{SIDE}.copies": 2}, "Group side has both"),
        ({"groups.limb.copies": 600, f"{SIDE}.copies": 600}, "Use fewer copies"),
    ],
)
def test_a_faulty_description_names_the_part(changes, message):
    with pytest.raises(ModelError, match=message):
        xy_stage(changes).build()
