"""A fast stand-in for the rod model that also knows where it may be trusted. `training` makes one."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from flexhost.models.base import Array, ModelError
from flexhost.models.cable import ball_joint
from flexhost.models.cable.design import CableDesign
from flexhost.models.cable.surrogate_kernel import (
    DEGREE,
    TERMS,
    evaluate_many,
    exponents,
    invert,
    monomials,
    scaled,
)

FORMAT = 1


class Refusal(NamedTuple):
    """The first pose that the mechanism cannot take: its row, why, and the closest angles that it can."""

    index: int  # type: ignore[assignment]  # hides tuple.index, which nobody wants here
    reason: str
    nearest: Array


@dataclass(frozen=True)
class HeldOut:
    """How far the rod model ends from the wanted pose, in rad, when driven with the surrogate's lengths."""

    poses: float = 0.0  # how many; none of them was trained on
    wide_rms: float = 0.0
    wide_max: float = 0.0
    box_rms: float = 0.0
    box_max: float = 0.0
    tension_max: float = 0.0  # N


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Angles are (roll, pitch, yaw) from home, and everything is SI. Arrays of poses have shape (..., 3).

    Only `refusal` checks the domain. The fit stays smooth about 3° beyond it, and along the way from rest
    to home, because feedback and homing go there.
    """

    packed: Array  # lengths, for `surrogate_kernel.evaluate`
    packed_tensions: Array
    limits: Array  # (3, 2): least and greatest cable length, tension and yaw
    bounds: Array  # (2, 3): the box of angles that training stayed in
    surveyed: Array  # 1 for each cell of that box in which the rod model is solved and stable
    rest_angles: Array  # unequal rods tilt a real prototype's rest by several degrees, but hardly turn it
    rest_lengths: Array  # at which each cable starts to pull
    pull_axes: Array  # row i: base-frame rotation vector per metre of cable i wound in from rest
    held_out: HeldOut

    def lengths(self, angles: Array) -> Array:
        return evaluate_many(self.packed, angles)[0]

    def tensions(self, angles: Array) -> Array:
        """NaN for the ball-joint model, which knows no forces."""
        return evaluate_many(self.packed_tensions, angles)[0]

    def jacobian(self, angles: Array) -> Array:
        """d length / d angle, with a row for each cable."""
        return evaluate_many(self.packed, angles)[1]

    def angles(self, lengths: Array) -> Array:
        """Forward kinematics, if all cables are taut: `refusal` tells. NaN for lengths that fit no pose."""
        return invert(self.packed, lengths)

    def reachable(self, angles: Array) -> NDArray[np.bool_]:
        """For each pose, whether it lies in the domain."""
        return np.asarray(self._is_surveyed(angles) & ~(self._excess(angles) > 0).any(axis=(-1, -2, -3)))

    def refusal(self, angles: Array) -> Refusal | None:
        poses = np.atleast_2d(angles)
        refused = np.flatnonzero(~self.reachable(poses))
        if not refused.size:
            return None
        pose = poses[refused[0]]
        if not np.isfinite(pose).all():
            return Refusal(int(refused[0]), "an angle is not a finite number", np.zeros(3))
        nearest = self._nearest(pose)
        return Refusal(int(refused[0]), self._reason(pose, nearest), nearest)

    def corrected(self, angles: Array, length_errors: Array, degree: int) -> Self:
        """A copy whose lengths gain a polynomial fitted to `length_errors` (N, 3), true minus predicted."""
        basis = monomials(scaled(self.packed, angles), degree)
        if not (np.isfinite(basis).all() and np.isfinite(length_errors).all()):
            raise ModelError("The poses and length errors of a correction must be finite numbers.")
        added, _, rank, _ = np.linalg.lstsq(basis, length_errors, rcond=None)
        if rank < basis.shape[1]:
            raise ModelError(f"These poses are too few or too alike to fix a correction of degree {degree}.")
        own = exponents(int(self.packed[DEGREE]))
        end, highest = TERMS + 3 * len(own), max(degree, int(self.packed[DEGREE]))
        terms = {powers: np.zeros(3) for powers in exponents(highest)}
        rows = [*self.packed[TERMS:end].reshape(-1, 3), *added]
        for powers, row in zip(own + exponents(degree), rows, strict=True):
            terms[powers] += row
        packed = np.concatenate([self.packed[:TERMS], *terms.values(), self.packed[end:]])
        packed[DEGREE] = highest
        return replace(self, packed=packed)

    def to_arrays(self) -> dict[str, Array]:
        """Plain float arrays for `numpy.savez`, with a format number and a checksum."""
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays["held_out"] = np.array(astuple(self.held_out))
        return {**arrays, "format": np.array(float(FORMAT)), "checksum": _checksum(arrays)}

    @classmethod
    def from_arrays(cls, stored: Mapping[str, Array]) -> Self:
        try:
            if not np.array_equal(stored["format"], FORMAT):
                raise ValueError(f"its format is {stored['format']}, and this version reads {FORMAT}")
            arrays = {field.name: np.array(stored[field.name], np.float64) for field in fields(cls)}
            if not np.array_equal(stored["checksum"], _checksum(arrays)):
                raise ValueError("its checksum does not match")
        except (KeyError, TypeError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ModelError(f"The stored surrogate is unusable: {cause}. Fit it again.") from None
        held_out = HeldOut(*arrays.pop("held_out").tolist())
        return cls(**arrays, held_out=held_out)

    def _is_surveyed(self, angles: Array) -> NDArray[np.bool_]:
        share = (angles - self.bounds[0]) / (self.bounds[1] - self.bounds[0])
        inside = ((share >= 0) & (share < 1)).all(axis=-1)
        cells = (np.where(inside[..., None], share, 0.0) * self.surveyed.shape).astype(int)
        return np.asarray(inside & (self.surveyed[cells[..., 0], cells[..., 1], cells[..., 2]] > 0))

    def _limited(self, angles: Array) -> Array:
        """(..., 3, 3): lengths, tensions, and the yaw three times over."""
        return np.stack([self.lengths(angles), self.tensions(angles), angles[..., [2, 2, 2]]], axis=-2)

    def _excess(self, angles: Array) -> Array:
        """(..., 2, 3, 3): how far each limited value is below its least and above its greatest."""
        values = self._limited(angles)
        return np.stack([self.limits[:, :1] - values, values - self.limits[:, 1:]], axis=-3) - 1e-12

    def _nearest(self, pose: Array) -> Array:
        """A search on ever finer grids, since the domain's edge has corners and steps."""
        cube = np.stack(np.meshgrid(*[np.linspace(-1, 1, 11)] * 3), axis=-1).reshape(-1, 3)
        target = np.clip(pose, -math.pi, math.pi)
        best, reach = np.zeros(3), np.abs(self.bounds).max()
        while reach > 1e-4:
            candidates = best + reach * cube
            candidates = candidates[self.reachable(candidates)]
            if len(candidates):
                best = candidates[np.linalg.norm(candidates - target, axis=1).argmin()]
            reach *= 0.7
        # A little way inside, so that the angles still pass once a person has rounded them.
        inside = best * (1 - math.radians(0.2) / max(float(np.linalg.norm(best)), math.radians(0.2)))
        return inside if self.reachable(inside) else best

    def _reason(self, pose: Array, nearest: Array) -> str:
        (shortest, longest), (least, most), (yaw_min, yaw_max) = self.limits
        if pose[2] > yaw_max + 1e-12:
            return f"yaw is above max_yaw_deg, {math.degrees(yaw_max):g}°"
        if pose[2] < yaw_min:
            return f"every cable goes slack below a yaw of {math.degrees(yaw_min):g}°"
        # Far outside, the fit means nothing. Report what happens on leaving the domain towards that pose.
        way = np.linspace(nearest, np.clip(pose, -math.pi, math.pi), 200)
        known = way[np.logical_and.accumulate(self._is_surveyed(way))]
        broken = known[~self.reachable(known)]
        if not len(broken):
            return "the rods are bent too far, or too near buckling, to be predicted"
        excess = np.nan_to_num(self._excess(broken[0]), nan=-1.0)
        side, quantity, cable = np.unravel_index(excess.argmax(), excess.shape)
        reasons = [
            [f"runs out: it would be shorter than {shortest * 1e3:g} mm", f"goes slack: under {least:g} N"],
            [f"runs out: it would be longer than {longest * 1e3:g} mm", f"is overloaded: over {most:g} N"],
        ]
        return f"cable {cable + 1} {reasons[side][quantity]}" if quantity < 2 else "yaw leaves its range"


def design_limits(design: CableDesign) -> Array:
    """The `limits` of a surrogate. The least yaw is the paper's first singularity (eq. 22)."""
    return np.array(
        [
            [design.cable_min_mm * 1e-3, design.cable_max_mm * 1e-3],
            [design.min_tension_n, design.max_tension_n],
            np.radians([-design.pre_rotation_deg, design.max_yaw_deg]),
        ]
    )


def ball_joint_surrogate(design: CableDesign) -> Surrogate:
    """The paper's model behind the same interface. It cannot see a cable go slack."""
    packed, limits = ball_joint.packed(design), design_limits(design)
    no_tensions = packed.copy()
    no_tensions[TERMS:] = np.nan
    rest = np.array([0.0, 0.0, limits[2, 0]])
    lengths, jacobian = evaluate_many(packed, rest)
    cos, sin = math.cos(rest[2]), math.sin(rest[2])
    arms = jacobian @ np.array([[cos, sin, 0.0], [-sin, cos, 0.0], [0.0, 0.0, 1.0]])
    return Surrogate(
        packed=packed,
        packed_tensions=no_tensions,
        limits=limits,
        bounds=np.array([[-1.0, -1.0, rest[2] - 0.1], [1.0, 1.0, limits[2, 1] + 0.1]]),  # singular past 1.08
        surveyed=np.ones((1, 1, 1)),
        rest_angles=rest,
        rest_lengths=lengths,
        pull_axes=-arms / (arms**2).sum(axis=1, keepdims=True),  # for a joint equally stiff about all axes
        held_out=HeldOut(),
    )


def _checksum(arrays: Mapping[str, Array]) -> Array:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.shape}".encode() + array.astype("<f8").tobytes())
    return np.frombuffer(digest.digest()[:8], np.uint8).astype(np.float64)
