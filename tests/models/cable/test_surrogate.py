import io
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from flexhost.controller.cable.cache import FIT_MODULES, cached_surrogate
from flexhost.models.base import ModelError
from flexhost.models.cable import training
from flexhost.models.cable.design import DEFAULT_BOX, CableDesign
from flexhost.models.cable.rod_model import RodModel
from flexhost.models.cable.surrogate import Surrogate, ball_joint_surrogate
from flexhost.models.cable.surrogate_kernel import DEGREE
from flexhost.models.cable.training import fit_surrogate, rotation_between

POSES = np.random.default_rng(5).uniform(*DEFAULT_BOX, (60, 3))
SMALL = {"max_yaw_deg": 10, "cable_min_mm": 110, "cable_max_mm": 140}


@pytest.fixture(scope="module")
def neural():
    return fit_surrogate(CableDesign(surrogate="neural"), samples=1200)


@pytest.fixture(params=["surrogate", "neural"])
def fitted(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="module")
def truth(design):
    """Random poses with their least room to the limits, by the rod model: 1 is about 1 mm or 0.06 N."""
    rod, rows = RodModel(design), []
    poses = np.radians(np.random.default_rng(6).uniform([-45, -45, -45], [45, 45, 30], (500, 3)))
    for pose in poses:
        rod.inverse([0, 0, pose[2]])
        try:
            solved = rod.inverse(pose, pushing=True)
        except ModelError:
            rows.append([-np.inf, *[np.nan] * 3])
            continue
        mm = solved.lengths * 1e3
        rows.append(
            [min(mm.min() - 80, 150 - mm.max(), (solved.tensions.min() - 0.2) / 0.06), *solved.lengths]
        )
    return poses, np.array(rows)[:, 0], np.array(rows)[:, 1:]


def misses(rod, surrogate, poses):
    reached = [rod.forward(lengths).angles for lengths in surrogate.lengths(poses)]
    return np.degrees(np.linalg.norm(rotation_between(poses, np.array(reached)), axis=1))


def test_it_drives_the_rod_model_to_the_pose(fitted, rod, truth):
    poses, room, _ = truth
    wide = misses(rod, fitted, poses[room > 0])
    assert len(wide) > 100
    assert np.sqrt(np.mean(wide**2)) < 0.05
    assert wide.max() < 0.2
    assert misses(rod, fitted, POSES).max() < 0.02
    assert np.degrees(fitted.held_out.wide_rms) == pytest.approx(np.sqrt(np.mean(wide**2)), rel=0.5)


def test_the_design_chooses_the_kind_of_residual(surrogate, neural):
    assert (surrogate.packed[DEGREE], neural.packed[DEGREE]) == (8, 0)


def test_the_cache_tells_the_kinds_apart_and_ignores_the_spools(surrogate, neural, tmp_path, monkeypatch):
    unused = [surrogate, neural]
    monkeypatch.setenv("FLEXHOST_CACHE", str(tmp_path))
    monkeypatch.setattr(training, "fit_surrogate", lambda design, progress: unused.pop(0))
    for keys, expected in (({}, surrogate), ({"surrogate": "neural"}, neural)):
        for spool in (15, 20):
            assert cached_surrogate(CableDesign(spool_radius_mm=spool, **keys)).held_out == expected.held_out


def test_its_domain_is_the_rod_models(surrogate, truth):
    poses, room, _ = truth
    clear = np.abs(room) > 0.05
    assert np.array_equal(surrogate.reachable(poses)[clear], room[clear] > 0)


def test_it_stays_accurate_a_little_outside_and_down_to_rest(surrogate, truth):
    poses, room, lengths = truth
    outside = (room > -3) & (room < 0)
    assert surrogate.lengths(poses[outside]) == pytest.approx(lengths[outside], abs=5e-5)
    assert surrogate.lengths(surrogate.rest_angles) == pytest.approx(surrogate.rest_lengths, abs=5e-5)


def test_it_predicts_the_reference_tensions(surrogate):
    assert surrogate.tensions(np.radians([-10, 10, -10])) == pytest.approx([2.068, 0.757, 0.527], abs=0.002)


def test_its_jacobian_is_the_slope_and_its_forward_form_the_inverse(fitted):
    slopes = [(fitted.lengths(POSES + h) - fitted.lengths(POSES - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert fitted.jacobian(POSES) == pytest.approx(np.stack(slopes, axis=-1), abs=1e-8)
    assert fitted.angles(fitted.lengths(POSES)) == pytest.approx(POSES, abs=1e-9)
    assert np.isnan(fitted.angles(np.array([[0.3, 0.3, 0.3]]))).all()


@pytest.mark.parametrize(
    ("degrees", "reason", "within"),
    [
        ((0, 25, 0), "cable 2 goes slack", 5),
        ((0, 0, 40), "yaw is above max_yaw_deg", 10.5),
        ((0, 0, -50), "runs out: it would be longer than 150 mm", 9),
        ((0, 0, -70), "every cable goes slack", 29),
        ((170, 0, 0), "cable", 135),
    ],
)
def test_a_refusal_gives_the_reason_and_a_pose_that_passes(surrogate, degrees, reason, within):
    refusal = surrogate.refusal(np.radians([(0, 0, 0), degrees, (90, 0, 0)]))
    assert refusal.index == 1
    assert reason in refusal.reason
    assert surrogate.refusal(np.radians(np.degrees(refusal.nearest).round(1))) is None
    assert np.linalg.norm(np.degrees(refusal.nearest) - degrees) < within


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e300])
def test_a_wild_sample_is_refused_quietly(surrogate, bad, recwarn):
    assert surrogate.refusal(np.array([[0, 0, 0], [bad, 0, 0]])).index == 1
    assert not recwarn


def test_pull_axes_point_the_way_each_cable_turns_the_ball_joint(design, surrogate):
    ours, rigid = surrogate.pull_axes, ball_joint_surrogate(design).pull_axes
    assert (ours[:, 2] > 0).all()
    assert np.angle((ours[:, :2] @ [1, 1j]) / (rigid[:, :2] @ [1, 1j])) == pytest.approx([0] * 3, abs=0.05)


def test_the_ball_joint_surrogate_sees_lengths_but_not_slack(design):
    rigid = ball_joint_surrogate(design)
    assert rigid.lengths(np.zeros(3)) == pytest.approx([0.129495] * 3, abs=1e-6)
    assert rigid.refusal(np.radians([[0, 25, 0]])) is None
    assert "cable 2 runs out" in rigid.refusal(np.radians([[0, 35, 0]])).reason


@pytest.mark.parametrize("base", ["surrogate", "neural", "ball-joint"])
def test_a_correction_adds_its_polynomial(request, design, base):
    before = ball_joint_surrogate(design) if base == "ball-joint" else request.getfixturevalue(base)
    errors = 1e-3 * (1 + POSES + POSES[:, [1, 2, 0]] * POSES)
    after = before.corrected(POSES[:30], errors[:30], 2)
    assert after.lengths(POSES) - before.lengths(POSES) == pytest.approx(errors, abs=1e-12)
    with pytest.raises(ModelError, match="too few or too alike"):
        before.corrected(POSES * [1, 1, 0], errors, 2)


def test_it_survives_storage(surrogate):
    file = io.BytesIO()
    np.savez(file, **surrogate.to_arrays())
    loaded = Surrogate.from_arrays(np.load(io.BytesIO(file.getvalue())))
    assert np.array_equal(loaded.lengths(POSES), surrogate.lengths(POSES))
    assert loaded.held_out == surrogate.held_out


def test_format_1_is_still_read():
    with np.load(Path(__file__).with_name("surrogate_format_1.npz")) as stored:
        lengths = Surrogate.from_arrays(stored).lengths(np.radians([10, 0, 0]))
    assert lengths * 1e3 == pytest.approx([131.956, 131.819, 118.986], abs=0.002)


@pytest.mark.parametrize("damage", [lambda a: a + 1e-9, np.ravel, lambda a: np.array("text"), None])
def test_damage_to_any_array_is_noticed(surrogate, damage):
    for name, array in surrogate.to_arrays().items():
        arrays = {key: value for key, value in surrogate.to_arrays().items() if key != name}
        if damage is np.ravel and array.ndim == 1:
            continue
        with pytest.raises(ModelError, match="Fit it again"):
            Surrogate.from_arrays(arrays | ({name: damage(array)} if damage else {}))


def test_another_design_gets_its_own_domain_and_the_same_fit_on_an_executor():
    design, steps = CableDesign(mounting="sideways", cable_stiffness_n_per_mm=2, **SMALL), []
    alone = fit_surrogate(design, samples=900, progress=lambda *step: steps.append(step))
    with ThreadPoolExecutor(2) as executor:
        assert np.array_equal(fit_surrogate(design, samples=900, executor=executor).packed, alone.packed)
    assert steps == [(done, 8) for done in range(9)]
    assert misses(RodModel(design), alone, POSES[alone.reachable(POSES)]).max() < 0.02
    assert "max_yaw_deg, 10°" in alone.refusal(np.radians([[0, 0, 12]])).reason


def test_a_generous_yaw_limit_is_cut_short_rather_than_spoil_the_fit():
    generous = fit_surrogate(CableDesign(max_yaw_deg=50), samples=1800)
    assert np.degrees(generous.held_out.wide_rms) < 0.05
    assert np.degrees(generous.held_out.box_max) < 0.02
    assert generous.refusal(np.radians([[0, 0, 36], [0, 0, -40]])) is None
    assert "too near buckling" in generous.refusal(np.radians([[0, 0, 49]])).reason


def test_a_dask_cluster_gives_the_same_fit():
    distributed = pytest.importorskip("distributed", reason="needs the 'crosscheck' extra")
    design = CableDesign(**SMALL)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    options |= {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        remote = fit_surrogate(design, executor=client.get_executor())
    assert np.array_equal(remote.packed, fit_surrogate(design).packed)


def test_limits_that_exclude_home_are_explained():
    with pytest.raises(ModelError, match=r"cables are 179\.4 to 179\.4 mm.*cable_max_mm"):
        fit_surrogate(CableDesign(half_rod_mm=120))


def test_the_loop_needs_no_rod_solver_and_the_cache_watches_all_that_a_fit_needs():
    script = (
        "import sys, flexhost.models.cable.design; assert 'numba' not in sys.modules\n"
        "import flexhost.models.cable.surrogate\n"
        "assert not {'scipy.optimize', 'flexhost.models.cable.shooting'} & set(sys.modules)\n"
        "import flexhost.models.cable.training; print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    models = {name.removeprefix("flexhost.models.") for name in loaded if name.startswith("flexhost.models.")}
    assert models - {"cable", "jit", "paths"} == set(FIT_MODULES)
