"""Reads a rig from a file or a built-in name, applies overrides, and reports all its errors at once."""

import copy
import tomllib
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from flexhost.controller.errors import InputError
from flexhost.controller.registry import ACTUATORS, MECHANISMS, SENSORS, Registry
from flexhost.controller.rig.tables import FORMAT, TABLES, Rig
from flexhost.controller.text import read_toml
from flexhost.drivers.errors import DeviceError
from flexhost.drivers.piezo.settings import PiezoSettings
from flexhost.models.cable.design import CableDesign

_BUILT_IN = Path(__file__).parent / "builtin"
_TOP_LEVEL = ("format", "name", "trajectory", "mechanism", "actuators", "sensor", *TABLES)


def built_in_rigs() -> list[str]:
    return sorted(path.stem for path in _BUILT_IN.glob("*.toml"))


def load_rig(source: str | Path, overrides: Mapping[str, Any] | None = None) -> Rig:
    """`source` is a file or a built-in name; `overrides` maps "table.key" to a value."""
    return build_rig(rig_document(source, overrides), str(source))


def rig_document(source: str | Path, overrides: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The keys that a rig sets, overrides included, unchecked."""
    path = Path(source)
    if isinstance(source, str) and source in built_in_rigs() and not path.is_file():
        path = _BUILT_IN / f"{source}.toml"
    elif not path.exists():
        raise InputError(
            f"There is no rig file or built-in rig called {source}.{suggest(str(source), built_in_rigs())} "
            f"The built-in rigs are {', '.join(built_in_rigs())}."
        )
    document = read_toml(path)
    document.setdefault("name", path.stem)
    default = document.get("trajectory")
    if isinstance(default, str) and (path.parent / default).is_file():
        document["trajectory"] = str(path.parent / default)
    return overridden(document, overrides or {})


def overridden(document: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    result = copy.deepcopy(dict(document))
    for key, value in overrides.items():
        *parents, last = key.split(".")
        table: Any = result
        try:
            for parent in parents:
                table = table[int(parent)] if isinstance(table, list) else table.setdefault(parent, {})
            table[int(last) if isinstance(table, list) else last] = value
        except (AttributeError, IndexError, TypeError, ValueError):
            raise InputError(f"Cannot set {key}: the rig has no table {'.'.join(parents)}.") from None
    return result


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """`table.key=value` from the command line. A value is TOML, or else plain text."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise InputError(f"--set {assignment}: write it as table.key=value, such as loop.rate_hz=100.")
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            listed = "," in text and (key.endswith(".port") or text.startswith("["))
            overrides[key] = [item.strip() for item in text.strip("[]").split(",")] if listed else text
    return overrides


def build_rig(document: Mapping[str, Any], source: str) -> Rig:
    version = document.get("format", FORMAT)
    if version != FORMAT:
        fix = "Upgrade flexhost." if isinstance(version, int) else f"Write format = {FORMAT}, without quotes."
        raise InputError(f"{source} has format {version!r}, but this flexhost reads format {FORMAT}. {fix}")
    problems = [
        f"{key}: unknown table or key.{suggest(key, _TOP_LEVEL) or _misplaced(key)}"
        for key in document
        if key not in _TOP_LEVEL
    ]
    problems += [
        f"{key}: must be text in quotes."
        for key in ("name", "trajectory")
        if not isinstance(document.get(key, ""), str)
    ]
    tables: dict[str, Any] = {
        "mechanism": _chosen(document, "mechanism", "kind", MECHANISMS, problems),
        "actuators": _chosen(document, "actuators", "driver", ACTUATORS, problems),
        "sensor": None if _no_sensor(document) else _chosen(document, "sensor", "driver", SENSORS, problems),
    }
    for name, table in TABLES.items():
        tables[name] = validated(table, name, document.get(name, {}), problems)
    if not problems:
        rig = Rig(source, document.get("name", "rig"), document.get("trajectory"), **tables)
        problems = _mismatches(rig)
    if problems:
        separator = "\n  " if len(problems) > 1 else " "
        raise InputError(separator.join([f"Rig {source}:", *problems]))
    return rig


def suggest(word: str, known: Iterable[str]) -> str:
    known = list(known)
    matches = get_close_matches(word.lower(), known, 1) or [k for k in known if k.startswith(f"{word}_")]
    return f" Did you mean {matches[0]}?" if matches else ""


def _misplaced(key: str) -> str:
    homes = [name for name, table in TABLES.items() if key in table.model_fields]
    return f" It belongs in [{homes[0]}]." if homes else ""


def _no_sensor(document: Mapping[str, Any]) -> bool:
    table = document.get("sensor", {})
    return isinstance(table, dict) and (not table or table.get("driver") == "none")


def _chosen(document: Mapping[str, Any], name: str, key: str, registry: Registry, problems: list[str]) -> Any:
    """A table whose keys depend on the class that one of them names."""
    table = document.get(name)
    choice = table.get(key) if isinstance(table, dict) else None
    model = registry.load(choice) if isinstance(choice, str) else None
    if model is None:
        names = registry.names()
        found = "missing." if choice is None else f"{choice!r} is unknown.{suggest(str(choice), names)}"
        problems.append(f"{name}.{key}: {found} Choose from {', '.join(names)}.")
        return None
    return validated(model, name, table, problems)


def validated(model: type[BaseModel], name: str, table: Any, problems: list[str]) -> Any:
    """The table as a `model`, or None after adding a line to `problems` for each wrong key."""
    try:
        return model.model_validate(table)
    except ValidationError as failure:
        reported = set()
        for error in failure.errors():
            # pydantic adds the member of a union to the location; people wrote no such key
            steps = [str(step) for step in error["loc"] if "[" not in str(step) and step not in _TYPES]
            key = ".".join([name, *steps])
            if key in reported:
                continue
            reported.add(key)
            if error["type"] == "extra_forbidden":
                problems.append(
                    f"{key}: unknown key.{suggest(steps[-1], _keys(model)) or _misplaced(steps[-1])}"
                )
            elif error["type"] == "missing":
                problems.append(f"{key}: missing.")
            elif error["type"] == "value_error":
                problems.append(f"{key}: {error['msg'].removeprefix('Value error, ')}")
            else:
                problems.append(f"{key} = {error['input']!r:.60}: {error['msg'].removeprefix('Input ')}.")
    except DeviceError as error:
        problems.append(f"{name}: {error}")
    return None


_TYPES = ("str", "int", "float", "bool")


def _keys(annotation: Any) -> set[str]:
    """The keys of a table and of every table nested in it."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = annotation.model_fields
        return set(fields).union(*(_keys(field.annotation) for field in fields.values()))
    return set().union(*map(_keys, get_args(annotation)))


def _mismatches(rig: Rig) -> list[str]:
    """Tables that are each valid but do not suit each other."""
    design, actuators, sensor = rig.mechanism, rig.actuators, rig.sensor
    problems = []
    if rig.inverse not in design.inverses:
        problems.append(
            f"control.inverse: {design.kind} has {', '.join(design.inverses)}, not {rig.inverse!r}."
        )
    if isinstance(design, CableDesign):
        if actuators.unit != "rad":
            problems.append(f"actuators.driver: the 3R needs winches, and {actuators.driver} drives piezos.")
        if sensor is None or sensor.axes != design.axes:
            problems.append('sensor.driver: the 3R needs an IMU to home. Set it to "jy901".')
    elif actuators.unit == "rad":
        problems.append(f"actuators.driver: a flexure needs piezos, and {actuators.driver} drives winches.")
    elif not isinstance(actuators, PiezoSettings):
        problems.append(
            f"actuators.driver: to drive a flexure, {actuators.driver} must extend PiezoSettings."
        )
    elif sensor is not None and not set(sensor.axes) & set(design.axes):
        problems.append(f"sensor: it measures {', '.join(sensor.axes)}, none of {', '.join(design.axes)}.")
    elif rig.feedback and sensor is None and not getattr(actuators, "follows", False):
        problems.append("control.mode: feedback needs a [sensor], or actuators that measure their travel.")
    return problems
