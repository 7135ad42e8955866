"""Turns a segment file into motion: a chain of pieces, each from rest to rest within the file's limits."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from flexhost.controller.errors import InputError
from flexhost.controller.trajectory import schema
from flexhost.controller.trajectory.core import MAX_DURATION, Trajectory, choose_form
from flexhost.controller.trajectory.profile import Profile, oscillation, s_curve, turning, turning_speed
from flexhost.controller.units import axis_dimension
from flexhost.models.base import Array

MAX_SEGMENTS = 20_000

_BOUNDED = ("speed", "acceleration", "jerk")
_NEGLIGIBLE = 1e-15  # m or rad: what rounding leaves of a move to where the motion already is.
_MARGIN = 1 + 1e-9  # A value typed equal to its limit may differ from it by rounding.
_INSIDE = 0.9994  # Keeps a value that a message offers within the limit once rounded to four digits.


@dataclass(frozen=True)
class _Piece:
    duration: float
    pose: Callable[[Array], Array]


def from_program(
    program: schema.Program, forms: Sequence[tuple[str, ...]], source: str, name: str
) -> Trajectory:
    if _expanded_count(program.segments) > MAX_SEGMENTS:
        raise InputError(
            f"{source} expands to more than the limit of {MAX_SEGMENTS:,} segments. Lower a repeat's "
            "count or a raster's lines."
        )
    named = list(dict.fromkeys([*program.start, *_axes_used(program.segments)])) or list(forms[0])
    axes = choose_form(named, named, forms, source)
    if axes != forms[0] and set(program.start) != set(axes):
        raise InputError(f"{source}: zero need not be home for {', '.join(axes)}. Give them all in 'start'.")
    planner = _Planner(axes, program.limits, program.start)
    planner.follow(program.segments)
    if planner.problems:
        raise schema.refusal(source, planner.problems)
    pieces = planner.pieces
    starts = np.cumsum([0.0, *(piece.duration for piece in pieces)])
    if not pieces:
        raise InputError(f"{source} goes nowhere and takes no time. Add a move or a dwell.")
    if starts[-1] > MAX_DURATION:
        raise InputError(
            f"{source} lasts {starts[-1] / 3600:.4g} h, past the limit of {MAX_DURATION / 3600:g} h. "
            "Check the units and the repeats."
        )

    def pose(times: Array) -> Array:
        poses = np.empty((len(times), len(axes)))
        owners = np.searchsorted(starts[1:-1], times, side="right")
        order = np.argsort(owners, kind="stable")
        indices, firsts = np.unique(owners[order], return_index=True)
        for index, rows in zip(indices, np.split(order, firsts)[1:], strict=True):
            poses[rows] = pieces[index].pose((times[rows] - starts[index]).clip(0.0, pieces[index].duration))
        return poses

    return Trajectory(name, axes, float(starts[-1]), pose)


def _expanded_count(segments: Sequence[schema.Segment]) -> int:
    """Counted without expanding, so that a runaway repeat costs nothing."""
    total = 0
    for segment in segments:
        if isinstance(segment.keys, schema.Repeat):
            total += segment.keys.count * _expanded_count(segment.children)
        else:
            total += segment.keys.lines if isinstance(segment.keys, schema.Raster) else 1
    return total


def _axes_used(segments: Sequence[schema.Segment]) -> Iterator[str]:
    for segment in segments:
        for key in ("to", "by", "center", "size", "amplitude"):
            yield from getattr(segment.keys, key, ())
        yield from _axes_used(segment.children)


def _shown(value: float, dimension: str) -> str:
    return f"{value * 1e3:.4g} mm" if dimension == "length" else f"{math.degrees(value):.4g} deg"


class _Planner:
    """Appends pieces while it keeps track of where the motion has got to."""

    def __init__(self, axes: tuple[str, ...], limits: schema.Limits, start: dict[str, float]) -> None:
        self.pieces: list[_Piece] = []
        self.problems: list[str] = []
        self._axes = axes
        self._limits = limits
        self._here = self._vector(start)

    def follow(self, segments: Sequence[schema.Segment]) -> None:
        for segment in segments:
            try:
                self._add(segment)
            except InputError as error:
                self.problems.append(f"{segment.place}: {error}")

    def _add(self, segment: schema.Segment) -> None:
        match keys := segment.keys:
            case schema.Move():
                self._straight(self._towards(keys.to) + self._vector(keys.by), {}, keys.duration)
            case schema.Line():
                self._straight(self._towards(keys.to) + self._vector(keys.by), keys.speed)
            case schema.Dwell():
                self._append(Profile(keys.duration, np.zeros_like), self._vector({}))
            case schema.Circle():
                self._circle(keys)
            case schema.Raster():
                self._raster(keys)
            case schema.Sine():
                self._oscillate(keys, keys.frequency, keys.frequency, logarithmic=False)
            case schema.Chirp():
                self._oscillate(keys, keys.start_frequency, keys.end_frequency, keys.sweep == "logarithmic")
            case schema.Repeat():
                for _ in range(keys.count):
                    self.follow(segment.children)

    def _straight(self, step: Array, speed: dict[str, float], duration: float | None = None) -> None:
        start, self._here = self._here, self._here + step  # Later segments are checked even if this fails.
        sizes = self._sizes(step)
        if not sizes:
            if duration is not None:
                self._append(Profile(duration, np.zeros_like), step)
            return
        if speed and not speed.keys() & sizes.keys():
            raise InputError(f"it moves {next(iter(sizes))}s. Give the speed in a unit for those.")
        rates = [self._bounds(dimension, speed) / size for dimension, size in sizes.items()]
        profile = s_curve(*np.min(rates, axis=0).tolist())
        if duration is not None:
            if duration * _MARGIN < profile.duration:
                raise InputError(
                    f"[limits] need {profile.duration / _INSIDE:.4g} s for this. Raise them or the duration."
                )
            profile = profile.lasting(duration)
        self._append(profile, step, start)

    def _circle(self, keys: schema.Circle) -> None:
        first, second = keys.center
        dimension = axis_dimension(first)
        if axis_dimension(second) != dimension or {*keys.radius, *keys.speed} != {dimension}:
            raise InputError("give both axes, the radius and the speed in lengths, or all in angles.")
        radius, angle = keys.radius[dimension], math.tau * keys.turns
        if abs(angle) * radius < _NEGLIGIBLE:
            raise InputError("it has no turns. Give a positive number, or a negative one to go clockwise.")
        across, up = self._vector({first: radius}), self._vector({second: radius})
        self._straight(self._towards(keys.center) + across, {})
        center = self._here - across
        self._here = center + math.cos(angle) * across + math.sin(angle) * up

        bounds = self._bounds(dimension, keys.speed)
        speed = turning_speed(radius, bounds)
        if keys.speed and speed * _MARGIN < keys.speed[dimension]:
            raise InputError(
                f"[limits] allow {_shown(speed * _INSIDE, dimension)}/s at this radius. Lower 'speed', "
                "or raise the acceleration and jerk."
            )
        profile = turning(radius, abs(angle), speed, bounds)

        def pose(times: Array) -> Array:
            turned = angle * profile.position(times)[:, None]
            return center + np.cos(turned) * across + np.sin(turned) * up

        self.pieces.append(_Piece(profile.duration, pose))

    def _raster(self, keys: schema.Raster) -> None:
        (fast, length), (slow, width) = keys.size.items()
        for line in range(keys.lines):
            if line:
                self._straight(self._vector({slow: width / (keys.lines - 1)}), {})
            self._straight(self._vector({fast: -length if line % 2 else length}), keys.speed)

    def _oscillate(
        self, keys: schema.Sine | schema.Chirp, start: float, end: float, logarithmic: bool
    ) -> None:
        if keys.fade is not None and 2 * keys.fade > keys.duration * _MARGIN:
            raise InputError(
                "the two fades take longer than the segment. Shorten 'fade' or lengthen 'duration'."
            )
        profile, peaks = oscillation(start, end, keys.duration, keys.fade, logarithmic)
        amplitude = self._vector(keys.amplitude)
        for dimension, size in self._sizes(amplitude).items():
            allowed = self._bounds(dimension, {}) / peaks
            if size > allowed.min() * _MARGIN:
                raise InputError(
                    f"the {_BOUNDED[allowed.argmin()]} in [limits] allows an amplitude of "
                    f"{_shown(allowed.min() * _INSIDE, dimension)}. Lower it or the frequency, or "
                    "raise the limit."
                )
        self._append(profile, amplitude)

    def _append(self, profile: Profile, direction: Array, start: Array | None = None) -> None:
        origin = self._here if start is None else start
        self.pieces.append(
            _Piece(profile.duration, lambda t: origin + np.outer(profile.position(t), direction))
        )

    def _bounds(self, dimension: str, speed: dict[str, float]) -> Array:
        """The limits on speed, acceleration and jerk, with a segment's own `speed` in place of the first."""
        missing = [key for key in _BOUNDED if dimension not in getattr(self._limits, key)]
        if missing:
            raise InputError(
                f"it moves {dimension}s, for which [limits] has no {' or '.join(missing)}. For lengths and "
                'angles together, give lists, as in speed = ["1 mm/s", "2 deg/s"].'
            )
        bounds = np.array([getattr(self._limits, key)[dimension] for key in _BOUNDED])
        if speed.get(dimension, 0.0) > bounds[0] * _MARGIN:
            raise InputError(
                f"'speed' is above the {_shown(bounds[0], dimension)}/s in [limits]. Change one."
            )
        bounds[0] = speed.get(dimension, bounds[0])
        return bounds

    def _sizes(self, step: Array) -> dict[str, float]:
        """How far a step goes in its lengths and in its angles, leaving out the kind that stays still."""
        sizes: dict[str, float] = {}
        for axis, distance in zip(self._axes, step.tolist(), strict=True):
            if abs(distance) > _NEGLIGIBLE:
                sizes[axis_dimension(axis)] = math.hypot(sizes.get(axis_dimension(axis), 0.0), distance)
        return sizes

    def _vector(self, values: dict[str, float]) -> Array:
        return np.array([values.get(axis, 0.0) for axis in self._axes])

    def _towards(self, target: dict[str, float]) -> Array:
        return np.array([target.get(axis, at) - at for axis, at in zip(self._axes, self._here, strict=True)])
