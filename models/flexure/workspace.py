"""The poses that a stage can hold within its actuators' stroke and its hinges' allowable stress.

Both limits are convex in the pose, so the workspace is known by its reach along each ray from home.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flexhost.models.base import Array
from flexhost.models.flexure.stage import Stage


class Bound(NamedTuple):
    value: float
    limit: str
    """What sets it: "stroke of <actuator>" or "stress in <hinge>"."""


@dataclass(frozen=True)
class Workspace:
    """`half_stroke` is each actuator's travel either side of mid-stroke. The steady load is compensated."""

    stage: Stage
    half_stroke: float

    @property
    def home_travel(self) -> Array:
        """The travel that cancels the load's sag on the commanded axes."""
        return -self.stage.inverse() @ self.stage.load_offset[self.stage.rows]

    @property
    def holds_home(self) -> bool:
        """False if the load alone exceeds a limit. Every reach is then zero."""
        home = self.home_travel
        return bool(abs(home).max() <= self.half_stroke and self.stage.stress(home[None])[0][0] <= 1)

    def reach(self, directions: Array) -> Array:
        """The multiple of each row of `directions` (N, axes) that lies on the boundary."""
        if not self.holds_home:
            return np.zeros(len(directions))
        home, rates = self.home_travel, directions @ self.stage.inverse().T
        with np.errstate(divide="ignore"):
            reach = ((self.half_stroke - np.sign(rates) * home) / abs(rates)).min(axis=1)
        strained = self.stage.stress(home + reach[:, None] * rates)[0] > 1
        inside, step = np.zeros(strained.sum()), reach[strained]
        for _ in range(24):
            step = step / 2
            inside += step * (self.stage.stress(home + (inside + step)[:, None] * rates[strained])[0] <= 1)
        reach[strained] = inside
        return np.asarray(reach)

    def ranges(self) -> dict[str, tuple[Bound, Bound]]:
        """The least and greatest value of each axis, with the others at zero."""
        count = len(self.stage.axes)
        directions = np.concatenate([-np.eye(count), np.eye(count)])
        poses = self.reach(directions)[:, None] * directions
        travel = self.home_travel + poses @ self.stage.inverse().T
        stress, _, hinges = self.stage.stress(travel)
        bounds = [
            Bound(
                float(pose.sum()),
                f"stress in {self.stage.hinge_names[hinge]}"
                if used > abs(row).max() / self.half_stroke
                else f"stroke of {self.stage.actuator_names[abs(row / self.half_stroke).round(9).argmax()]}",
            )
            for pose, row, used, hinge in zip(poses, travel, stress, hinges, strict=True)
        ]
        return {axis: (bounds[i], bounds[count + i]) for i, axis in enumerate(self.stage.axes)}

    def section(self, first: int, second: int, points: int = 241) -> Array:
        """(points, 2): the closed outline in the plane of two commanded axes, given by their indices."""
        angles = np.linspace(0, 2 * np.pi, points)
        plane = np.eye(len(self.stage.axes))[[first, second]]
        rays = np.column_stack([np.cos(angles), np.sin(angles)]) @ self._rounding(plane)
        return np.asarray(self.reach(rays @ plane)[:, None] * rays)

    def volume(self) -> float:
        """In the product of the axes' SI units. A mean over fixed random rays, good to about 1 %."""
        count = len(self.stage.axes)
        rays = np.random.default_rng(0).normal(size=(4000, count))
        rounding = self._rounding(np.eye(count))
        reach = self.reach(rays / np.linalg.norm(rays, axis=1, keepdims=True) @ rounding)
        ball = math.pi ** (count / 2) / math.gamma(count / 2 + 1)
        return float(ball * np.mean(reach**count) * abs(np.linalg.det(rounding)))

    def _rounding(self, span: Array) -> Array:
        """Takes a sphere of rays to rays of equal travel, so that a thin workspace is sampled evenly."""
        return np.linalg.inv(np.linalg.qr(self.stage.inverse() @ span.T, mode="r")).T
