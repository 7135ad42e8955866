"""Writes a rig as a commented TOML file: what it sets, and every other key with its default."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import tomli_w
from pydantic import BaseModel

from flexhost.controller.rig.tables import FORMAT, TABLES, Rig
from flexhost.models.cable.design import CableDesign

_ALWAYS = ("port",)  # what every user has to fill in


def rig_text(rig: Rig, document: Mapping[str, Any]) -> str:
    """`document` holds the keys that `rig` was given. The others appear commented out."""
    lines = [
        "# A flexhost rig. Remove the # before a key to change it from its default.",
        f"format = {FORMAT}",
    ]
    if rig.trajectory:
        lines.append(_assignment("trajectory", rig.trajectory))
    for name in ("mechanism", "actuators", "sensor", *TABLES):
        table = getattr(rig, name)
        if table is not None and (name != "homing" or isinstance(rig.mechanism, CableDesign)):
            lines += ["", f"[{name}]", *_keys(name, table, document.get(name, {}))]
    return "\n".join(lines) + "\n"


def _keys(name: str, table: BaseModel, given: Mapping[str, Any]) -> Iterator[str]:
    values = table.model_dump(mode="json", exclude_none=True, by_alias=True)
    nested = {key: value for key, value in given.items() if _holds_tables(value)}
    for key, field in type(table).model_fields.items():
        if key in nested or _holds_tables(values.get(key)):
            continue
        yield from textwrap.wrap(field.description or "", 100, initial_indent="## ", subsequent_indent="## ")
        if key in given or key in _ALWAYS:
            yield _assignment(key, given.get(key, values.get(key)))
        else:
            yield f"# {_assignment(key, values[key])}" if key in values else f"# {key} ="
    if nested:
        yield tomli_w.dumps({name: nested}).removeprefix(f"[{name}]\n").rstrip()


def _holds_tables(value: Any) -> bool:
    return isinstance(value, dict) or (isinstance(value, list) and any(map(_holds_tables, value)))


def toml_value(value: Any) -> str:
    """On one line."""
    lines = tomli_w.dumps({"key": value}, indent=0).removeprefix("key = ").splitlines()
    return " ".join(lines).replace("[ ", "[").replace(", ]", "]") if len(lines) > 1 else lines[0]


def _assignment(key: str, value: Any) -> str:
    return f"{key} = {toml_value(value)}"
