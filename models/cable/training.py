"""Fits a surrogate to the rod model, and measures it on poses that it has not seen."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import binary_erosion
from scipy.spatial.transform import Rotation

from flexhost.models.base import Array, ModelError
from flexhost.models.cable import ball_joint
from flexhost.models.cable.design import DEFAULT_BOX, CableDesign, draw_in_box
from flexhost.models.cable.network import train_network
from flexhost.models.cable.rod_model import RodModel
from flexhost.models.cable.surrogate import HeldOut, Surrogate, design_limits
from flexhost.models.cable.surrogate_kernel import evaluate_many, exponents, monomials, pack
from flexhost.models.cable.survey import SPACING, Region, Survey, survey, within

KINDS = ("polynomial", "neural")
_DEGREE = 8
_NEURONS = 30
_CHUNK = 200  # solves in one task
_SAMPLES = 2400
_WORST_FIT = 5e-4  # plate radii of cable, or about 0.03°; unseen poses miss by several times as much
_BOX_WEIGHT = 3.0
_OUTSIDE_WEIGHT = 0.3  # poses past the limits keep the fit from curling back into them
_PULL = 2e-3  # m


def fit_surrogate(
    design: CableDesign,
    kind: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    executor: Executor | None = None,
    seed: int = 0,
    samples: int | None = None,
) -> Surrogate:
    """Solve the rod model at `samples` poses and fit the `kind` of residual to them.

    The default is the design's kind and 2400 samples. A large workspace gets more, so that no part goes
    unsampled.

    `progress` gets the steps done and their total. With an `executor`, the solves run there in chunks;
    the result is the same with or without one.
    """
    kind = kind or design.surrogate
    if kind not in KINDS:
        raise ModelError(f"There is no {kind!r} surrogate. Choose from: {', '.join(KINDS)}.")
    rng = np.random.default_rng(seed)
    report = progress or (lambda done, total: None)
    report(0, -(-(samples or _SAMPLES) // _CHUNK) + 3)
    model = RodModel(design)
    _require_usable_home(model)
    found = survey(model)
    marked = int(found.cells.sum())
    samples = max(samples, 2 * marked) if samples else max(_SAMPLES, 7 * marked // 2)
    total = -(-samples // _CHUNK) + 3
    report(1, total)

    angles = np.vstack([found.draw(samples - samples // 12, rng), draw_in_box(samples // 12, rng)])
    surveyed = ((angles > found.bounds[0]) & (angles < found.bounds[1])).all(axis=1)
    chunks = np.array_split(angles[surveyed], total - 3)
    solve, solved = partial(_solve_chunk, design, found.region), []
    for rows in (executor.map if executor else map)(solve, chunks, [found.starts(chunk) for chunk in chunks]):
        solved.append(rows)
        report(1 + len(solved), total)

    found, table = _trimmed(design, found, np.vstack(solved))
    packed, packed_tensions = _fit(design, found.bounds, table, rng if kind == "neural" else None)
    report(total - 1, total)
    rest = model.rest()
    surrogate = Surrogate(
        packed=packed,
        packed_tensions=packed_tensions,
        limits=design_limits(design),
        bounds=found.bounds,
        surveyed=found.cells,
        rest_angles=rest.angles,
        rest_lengths=rest.lengths,
        pull_axes=np.array([_pull_axis(model, cable) for cable in range(3)]),
        held_out=HeldOut(),
    )
    surrogate = replace(surrogate, held_out=_held_out(surrogate, model, found, rng))
    report(total, total)
    return surrogate


def rotation_between(first: Array, second: Array) -> Array:
    """The base-frame rotation vectors that take the angles `first` to the angles `second`."""
    return np.asarray(
        (Rotation.from_euler("xyz", second) * Rotation.from_euler("xyz", first).inv()).as_rotvec()
    )


def _require_usable_home(model: RodModel) -> None:
    home = model.inverse(np.zeros(3), pushing=True)
    if not within(design_limits(model.design), np.zeros(3), home.lengths, home.tensions):
        raise ModelError(
            f"At home the cables are {home.lengths.min() * 1e3:.1f} to {home.lengths.max() * 1e3:.1f} mm "
            f"long and carry {home.tensions.min():.2f} to {home.tensions.max():.2f} N. That is outside "
            "cable_min_mm to cable_max_mm or min_tension_n to max_tension_n: change those, or the design."
        )


def _solve_chunk(design: CableDesign, region: Region, angles: Array, starts: Array) -> Array:
    """Rows of angles, lengths, tensions and weight in the fit. A pose with no stable solution weighs zero."""
    model, table = RodModel(design), np.hstack([angles, np.zeros((len(angles), 7))])
    for row, pose, start in zip(table, angles, starts, strict=True):
        model.resume(start)
        try:
            solved = model.inverse(pose, pushing=True)
        except ModelError:
            continue
        in_box = ((pose >= DEFAULT_BOX[0]) & (pose <= DEFAULT_BOX[1])).all()
        weight = 1.0 if region.holds(pose, solved.lengths, solved.tensions) else _OUTSIDE_WEIGHT
        row[3:] = *solved.lengths, *solved.tensions, _BOX_WEIGHT if in_box else weight
    return table


def _trimmed(design: CableDesign, found: Survey, table: Array) -> tuple[Survey, Array]:
    """Give up cells with a failed solve, then cells at the edge until the rest fit well.

    Generous limits reach poses near buckling, which no smooth function follows.
    """
    angles, weights = table[:, :3], table[:, 9]
    cells, where = found.cells > 0, tuple(((angles - found.bounds[0]) // SPACING).astype(int).T)
    np.logical_and.at(cells, where, weights > 0)
    x, y, z = np.rint(-found.bounds[0] / SPACING).astype(int)
    for _ in range(40):
        fitted = evaluate_many(_fit(design, found.bounds, table[cells[where]])[0], angles)[0]
        missed = np.linalg.norm(fitted - table[:, 3:6], axis=1) / (design.platform_radius_mm * 1e-3)
        worst = np.zeros(cells.shape)
        np.maximum.at(worst, where, missed * np.minimum(weights, 1.0))
        worst *= cells & ~binary_erosion(cells)
        worst[x - 1 : x + 1, y - 1 : y + 1, : z + 1] = 0.0  # the way from rest to home
        if worst.max() < _WORST_FIT:
            break
        cells &= worst < max(_WORST_FIT, worst.max() / 2)
    return replace(found, cells=cells.astype(float)), table[cells[where]]


def _fit(
    design: CableDesign, bounds: Array, table: Array, neural: np.random.Generator | None = None
) -> tuple[Array, Array]:
    """The packed lengths and tensions. Tensions only guard the domain, and are always a polynomial."""
    if len(table) < 2 * len(exponents(_DEGREE)):
        raise ModelError(f"Only {len(table)} poses are usable for the surrogate. Check the design's limits.")
    angles, lengths, tensions, weights = np.hsplit(table, [3, 6, 9])
    points = 2 * (angles - bounds.mean(axis=0)) / (bounds[1] - bounds[0])
    residuals = lengths - ball_joint.inverse(design, angles)
    basis = monomials(points, _DEGREE) * weights
    terms = np.linalg.lstsq(basis, np.hstack([residuals, tensions]) * weights, rcond=None)[0]
    pivot, nothing, no_neurons = ball_joint.pivot_geometry(design), np.zeros((3, 3)), np.zeros((0, 7))
    packed_tensions = pack(bounds, nothing, nothing, _DEGREE, terms[:, 3:], no_neurons)
    if neural is None:
        return pack(bounds, *pivot, _DEGREE, terms[:, :3], no_neurons), packed_tensions
    network = train_network(points, residuals, weights[:, 0], _NEURONS, neural, steps=300)
    neurons = np.hstack([network.hidden, network.output[:-1]])
    return pack(bounds, *pivot, 0, network.output[-1], neurons), packed_tensions


def _pull_axis(model: RodModel, cable: int) -> Array:
    rest = model.rest()
    pulled = model.forward(rest.lengths + np.where(np.arange(3) == cable, -_PULL, 5 * _PULL))
    return rotation_between(rest.angles, pulled.angles) / _PULL


def _held_out(surrogate: Surrogate, model: RodModel, found: Survey, rng: np.random.Generator) -> HeldOut:
    def errors(candidates: Array, count: int) -> tuple[Array, float]:
        wanted = candidates[surrogate.reachable(candidates)][:count]
        if not len(wanted):
            raise ModelError("The limits on cable length and tension leave no room to move. Widen them.")
        reached = []
        for lengths, start in zip(surrogate.lengths(wanted), found.starts(wanted), strict=True):
            model.resume(start)
            reached.append(model.forward(lengths))
        missed = rotation_between(wanted, np.array([pose.angles for pose in reached]))
        tension = np.abs(surrogate.tensions(wanted) - [pose.tensions for pose in reached]).max()
        return np.linalg.norm(missed, axis=1), float(tension)

    wide, wide_tension = errors(found.draw(4000, rng), 300)
    box, box_tension = errors(draw_in_box(4000, rng), 100)
    return HeldOut(
        poses=float(len(wide) + len(box)),
        wide_rms=float(np.sqrt(np.mean(wide**2))),
        wide_max=float(wide.max()),
        box_rms=float(np.sqrt(np.mean(box**2))),
        box_max=float(box.max()),
        tension_max=max(wide_tension, box_tension),
    )
