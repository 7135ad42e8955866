"""The keys of a segment file, and their reading. Every value is SI once read."""

from dataclasses import dataclass
from difflib import get_close_matches
from functools import partial
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BeforeValidator, Field, ValidationError, ValidationInfo

from flexhost.controller.errors import InputError
from flexhost.controller.units import AXES, axis_dimension, parse_quantity
from flexhost.models.base import Description

FORMAT = 1
MAX_DEPTH = 8

_SMALLEST, _LARGEST = 1e-15, 1e12  # In SI. Anything outside is a slip, and would overflow the profiles.
_PER = {"speed": "/time", "acceleration": "/time^2", "jerk": "/time^3", "radius": ""}


def _positive(text: object, dimension: str) -> float:
    value = parse_quantity(str(text), dimension)
    if not _SMALLEST < value < _LARGEST:
        raise InputError(f"{text!r} is out of range. Give a positive {dimension} of a sensible size.")
    return value


def _per_dimension(given: object, info: ValidationInfo) -> dict[str, float]:
    """A length's value, an angle's, or a list of both, keyed by "length" and "angle"."""
    per = _PER[str(info.field_name)]
    found: dict[str, float] = {}
    for text in given if isinstance(given, list) else [given]:
        dimension = (
            "angle" if any(sign in str(text).lower() for sign in ("deg", "rad", "arc", *"°º˚")) else "length"
        )
        if dimension in found:
            raise InputError(f"two values are for {dimension}s. Keep one.")
        found[dimension] = _positive(text, dimension + per)
    return found


def _per_axis(given: object) -> dict[str, float]:
    if not isinstance(given, dict) or not given:
        raise InputError('give a table of axes, such as { x = "5 um" }.')
    found, problems = {}, []
    for axis, text in given.items():
        if axis not in AXES:
            problems.append(f"{axis!r} is not an axis.{_suggestion(axis.split('_')[0], AXES)}")
            continue
        try:  # Zero is the same in every unit.
            found[axis] = (
                0.0 if str(text) in ("0", "0.0") else parse_quantity(str(text), axis_dimension(axis))
            )
            if abs(found[axis]) > _LARGEST:
                problems.append(f"{text!r} is out of range. Check its exponent.")
        except InputError as error:
            problems.append(str(error))
    if problems:
        raise InputError(" ".join(problems))
    return found


Seconds = Annotated[float, BeforeValidator(partial(_positive, dimension="time"))]
Hertz = Annotated[float, BeforeValidator(partial(_positive, dimension="frequency"))]
PerDimension = Annotated[dict[str, float], BeforeValidator(_per_dimension)]
PerAxis = Annotated[dict[str, float], BeforeValidator(_per_axis)]
Plane = Annotated[PerAxis, Field(min_length=2, max_length=2)]


class Limits(Description):
    speed: PerDimension
    acceleration: PerDimension
    jerk: PerDimension


class Move(Description):
    to: PerAxis = Field(default_factory=dict)
    by: PerAxis = Field(default_factory=dict)
    duration: Seconds | None = None


class Line(Description):
    to: PerAxis = Field(default_factory=dict)
    by: PerAxis = Field(default_factory=dict)
    speed: PerDimension


class Dwell(Description):
    duration: Seconds


class Circle(Description):
    center: Plane
    radius: PerDimension
    turns: float = Field(1.0, strict=True, ge=-1e6, le=1e6)
    speed: PerDimension = Field(default_factory=dict)


class Raster(Description):
    size: Plane
    lines: int = Field(strict=True, ge=2)
    speed: PerDimension = Field(default_factory=dict)


class Sine(Description):
    amplitude: PerAxis
    frequency: Hertz
    duration: Seconds
    fade: Seconds | None = None


class Chirp(Description):
    amplitude: PerAxis
    start_frequency: Hertz
    end_frequency: Hertz
    duration: Seconds
    sweep: Literal["linear", "logarithmic"] = "linear"
    fade: Seconds | None = None


class Repeat(Description):
    count: int = Field(strict=True, ge=1)
    segment: list[Any] = Field(min_length=1)


class _File(Description):
    format: Literal[1]
    start: PerAxis = Field(default_factory=dict)
    limits: dict[str, Any]
    segment: list[Any] = Field(min_length=1)


_KINDS: dict[str, type[Description]] = {
    model.__name__.lower(): model for model in (Move, Dwell, Line, Circle, Raster, Sine, Chirp, Repeat)
}
_Model = TypeVar("_Model", bound=Description)


@dataclass(frozen=True)
class Segment:
    place: str
    """For messages: "segment 2.1 (line)"."""
    keys: Description
    children: tuple["Segment", ...]


@dataclass(frozen=True)
class Program:
    start: dict[str, float]
    limits: Limits
    segments: tuple[Segment, ...]


def read_program(document: dict[str, Any], source: str) -> Program:
    """Check a parsed segment file, reporting all its problems at once."""
    version = document.get("format")
    if isinstance(version, int) and version > FORMAT:
        raise InputError(f"{source} has format {version}, and this version reads {FORMAT}. Upgrade flexhost.")
    if "segment" not in document and "mechanism" in document:
        raise InputError(f"{source} is a rig file. Give the rig first and the trajectory second.")
    problems: list[str] = []
    file = _read(_File, document, "top level", problems)
    table = document.get("limits")
    limits = _read(Limits, table, "[limits]", problems) if isinstance(table, dict) else None
    segments = _segments(document.get("segment"), "", problems)
    if problems or file is None or limits is None:
        raise refusal(source, problems)
    return Program(file.start, limits, segments)


def refusal(source: str, problems: list[str]) -> InputError:
    unique = list(dict.fromkeys(problems))
    shown = unique if len(unique) <= 30 else [*unique[:30], f"and {len(unique) - 30} more."]
    return InputError("\n  ".join([f"{source} cannot be used:", *shown]))


def _segments(tables: object, prefix: str, problems: list[str]) -> tuple[Segment, ...]:
    segments = []
    for index, table in enumerate(tables if isinstance(tables, list) else [], 1):
        number = f"{prefix}{index}"
        kind = str(table.get("kind", "")) if isinstance(table, dict) else ""
        if kind not in _KINDS:
            cause = f"{kind!r} is not a kind" if kind else "the key 'kind' is missing"
            problems.append(f"segment {number}: {cause}.{_suggestion(kind, tuple(_KINDS))}")
        elif number.count(".") >= MAX_DEPTH:
            problems.append(f"segment {number}: repeats nest more than {MAX_DEPTH} deep. Flatten them.")
        else:
            place = f"segment {number} ({kind})"
            keys = _read(_KINDS[kind], {key: table[key] for key in table if key != "kind"}, place, problems)
            if kind in ("move", "line") and ("to" in table) == ("by" in table):
                problems.append(f"{place}: give either 'to' (from home) or 'by' (from where it is).")
            children = _segments(table.get("segment"), f"{number}.", problems) if kind == "repeat" else ()
            if keys is not None:
                segments.append(Segment(place, keys, children))
    return tuple(segments)


def _read(model: type[_Model], table: dict[str, Any], place: str, problems: list[str]) -> _Model | None:
    try:
        return model.model_validate(table)
    except ValidationError as failure:
        for error in failure.errors():
            key = str(error["loc"][0])
            if error["type"] == "extra_forbidden":
                cause = f"{key!r} is not a key here.{_suggestion(key, tuple(model.model_fields))}"
            elif error["type"] == "missing":
                cause = (
                    f"the key {key!r} is missing. Add {f'format = {FORMAT}' if key == 'format' else 'it'}."
                )
            elif key == "segment":
                cause = "list the segments, each under [[segment]] or, in a repeat, [[segment.segment]]."
            elif error["type"] in ("too_short", "too_long"):
                cause = f"{key}: give exactly two axes."
            else:
                cause = f"{key}: {error['msg'].removeprefix('Value error, ').removesuffix('.')}."
            problems.append(f"{place}: {cause}")
        return None


def _suggestion(word: str, known: tuple[str, ...]) -> str:
    close = get_close_matches(word[:40].lower(), known, 1)
    return f" Did you mean {close[0]!r}?" if close else f" Use one of {', '.join(known)}."
