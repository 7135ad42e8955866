"""The calibration file: JSON, tied to one rig, written whole or not at all."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from flexhost.calibration.destination import require_writable
from flexhost.calibration.procedure import Parameter
from flexhost.controller.calibration import Calibration, fingerprint, identity, require_same_rig
from flexhost.controller.errors import InputError
from flexhost.controller.files import replacing
from flexhost.controller.rig.tables import Rig
from flexhost.controller.text import read_bytes, read_text

FORMAT = 1
LIMIT_BYTES = 4_000_000
_KIND = "flexhost calibration"
_NUMBERS = re.compile(r"\[\n([-+.,e\d\s]+)\]")  # a list of them reads better on one line
_AGAIN = "To make one for this rig, run: flexhost calibrate rig"


def load_calibration(path: str | Path, rig: Rig) -> Rig:
    """`rig` with the calibration in `path`. One that was made for another rig is refused."""
    document = read_document(path)
    require_same_rig(document["rig"], rig, f"{path} was made for another rig:", _AGAIN)
    try:
        calibration = Calibration.model_validate(document["calibration"])
    except ValidationError as failure:
        error = failure.errors()[0]
        key = ".".join(map(str, ["calibration", *error["loc"]]))
        raise InputError(f"{path} is damaged at {key:.80}: {error['msg']}. {_AGAIN}") from None
    return replace(rig, calibration=calibration)


def read_document(path: str | Path) -> dict[str, Any]:
    """The file's content, checked as far as is possible without a rig."""
    text = read_text(path, LIMIT_BYTES)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        place = f" (line {error.lineno})" if isinstance(error, json.JSONDecodeError) else ""
        raise InputError(f"{path} is cut short or is not a calibration{place}. {_AGAIN}") from None
    if not isinstance(document, dict) or document.get("kind") != _KIND:
        raise InputError(f"{path} is not a calibration. {_AGAIN}")
    if not isinstance(document.get("format"), int | float):
        raise InputError(f"{path} is damaged: its format is not a number. {_AGAIN}")
    if document["format"] != FORMAT:
        raise InputError(
            f"{path} has format {document['format']!r:.20}, and this flexhost reads format {FORMAT}. "
            "Upgrade flexhost."
        )
    for key in ("rig", "calibration"):
        if not (isinstance(document.get(key), dict) and (key != "rig" or "mechanism.kind" in document[key])):
            raise InputError(f"{path} is damaged: its {key} table is missing. {_AGAIN}")
    return document


def save_calibration(
    path: Path,
    rig: Rig,
    parameters: Mapping[str, Sequence[Parameter]] | None = None,
    held_out: Mapping[str, Any] | None = None,
    builds_on: Path | None = None,
) -> Path | None:
    """Write `rig.calibration`, with each step's `parameters`. Returns where the previous file now is.

    Other steps' parameters are carried over from the calibration that this one `builds_on`.
    """
    assert rig.calibration is not None
    steps = _stored_parameters(builds_on) if builds_on else {}
    steps |= plain_parameters(parameters or {})
    document = {
        "kind": _KIND,
        "format": FORMAT,
        "made": datetime.now().astimezone().isoformat(timespec="seconds"),
        "version": version("flexhost"),
        "fingerprint": fingerprint(rig),
        "rig": identity(rig),
        "held_out": held_out,
        "undetermined": [
            item["name"] for found in steps.values() for item in found if not item["determined"]
        ],
        "parameters": steps,
        "calibration": rig.calibration.model_dump(mode="json", exclude_none=True),
    }
    text = json.dumps(document, indent=1, allow_nan=False)
    content = _NUMBERS.sub(lambda row: f"[{' '.join(row[1].split())}]", text).encode() + b"\n"
    previous = _keep(path) if path.exists() and path.stat().st_size else None
    with replacing(path) as file:
        file.write(content)
    return previous


def check_destination(path: Path) -> None:
    """Call it before anything moves. It keeps a slip of the hand from replacing a rig file or a log."""
    require_writable(path)
    if path.exists() and path.stat().st_size:
        try:
            ours = _KIND in read_text(path, LIMIT_BYTES)[:200]
        except InputError:
            ours = False
        if not ours:
            raise InputError(f"{path} exists and is not a calibration. Give --out another name.")


def plain_parameters(steps: Mapping[str, Sequence[Parameter]]) -> dict[str, list[dict[str, Any]]]:
    return {step: [_plain(item) for item in found] for step, found in steps.items()}


def _stored_parameters(path: Path) -> dict[str, list[dict[str, Any]]]:
    """They are only a record, so a table that was edited out of shape is dropped."""
    try:
        return {
            step: [
                {key: item[key] for key in ("name", "value", "deviation", "determined", "shown_in")}
                for item in found
            ]
            for step, found in read_document(path)["parameters"].items()
        }
    except (KeyError, TypeError, AttributeError):
        return {}


def _plain(parameter: Parameter) -> dict[str, Any]:
    fields = asdict(parameter)
    fields["shown_in"] = fields.pop("unit")
    for key in ("value", "deviation"):
        fields[key] = float(fields[key]) if math.isfinite(fields[key]) else None
    return fields | {"determined": bool(parameter.determined)}


def _keep(path: Path) -> Path:
    """Copies, so that `path` is never absent. No earlier copy is overwritten."""
    number = 1
    while (copy := path.with_name(f"{path.stem}.previous-{number}{path.suffix}")).exists():
        number += 1
    content = read_bytes(path, LIMIT_BYTES)
    with replacing(copy) as file:
        file.write(content)
    return copy
