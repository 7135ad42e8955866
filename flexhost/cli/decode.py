"""`decode`."""

import csv
import io
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flexhost.cli import common
from flexhost.cli.common import out, print_json
from flexhost.controller.errors import InputError

if TYPE_CHECKING:
    from flexhost.drivers.jy901.recording import Recording

LIMIT_BYTES = 50_000_000


def decode(
    file: Annotated[Path, typer.Argument(help="A raw capture, hex dump or vendor recording, up to 50 MB.")],
    table: Annotated[
        Path | None, typer.Option("--csv", help="Write one row for each sample, in SI units.")
    ] = None,
    as_json: common.Json = False,
) -> None:
    """Read a JY901 capture or recording."""
    from flexhost.drivers.jy901.recording import ANGLES

    recording = _read(file)
    if table:
        if table.exists() and table.samefile(file):
            raise InputError(f"--csv {table} would overwrite the recording. Choose another name.")
        _write(recording, table)
    ends = {
        end: {name: float(recording.columns[name][row]) for name in ANGLES}
        for end, row in (("first", 0), ("last", -1))
    }
    if as_json:
        counts = {"samples": recording.samples, "bad_frames": recording.bad_frames}
        details = {"format": recording.format, "columns": list(recording.columns), "notes": recording.notes}
        print_json(counts | details | ends)
        return
    out.print(f"{file}: {recording.format}, {recording.samples} samples, {recording.bad_frames} bad frames")
    for end, angles in ends.items():
        shown = (f"{name.removesuffix('_rad')} {math.degrees(angle):8.3f}°" for name, angle in angles.items())
        out.print(f"{end.capitalize():6}{'  '.join(shown)}")
    for note in recording.notes:
        out.print(note)
    if table:
        out.print(f"Wrote {table}")


def _read(file: Path) -> "Recording":
    from flexhost.controller.text import read_bytes, read_text
    from flexhost.drivers.jy901.hex_dump import from_hex
    from flexhost.drivers.jy901.recording import RecordingError, from_stream
    from flexhost.drivers.jy901.vendor_table import from_table

    content = read_bytes(file, LIMIT_BYTES)
    if not content:
        raise InputError(f"{file} is empty.")
    baud = "If it is a capture, check its baud rate: a new unit sends at 9600."
    try:
        recording = from_stream(content)
        if recording is None:
            text = read_text(file, LIMIT_BYTES)
            recording = from_table(text) or from_hex(text)
    except RecordingError as error:
        raise InputError(f"{file} {error}") from None
    except InputError as error:
        raise InputError(f"{file} holds no JY901 frames. {baud} Otherwise: {error}") from None
    if recording is None:
        raise InputError(
            f"{file} holds no JY901 frames, raw or in hex, and no header with the angles (AngleX, Angle X "
            f"or 角度X, and Y and Z). {baud}"
        )
    return recording


def _write(recording: "Recording", path: Path) -> None:
    from flexhost.controller.files import replacing

    names = list(recording.columns)
    columns = [
        ("" if math.isnan(value) else f"{value:.10g}" for value in column)
        for column in recording.columns.values()
    ]
    if recording.devices:  # a spreadsheet would run a name that starts like a formula
        names.append("device")
        columns.append(f"'{name}" if name.startswith(tuple("=+-@")) else name for name in recording.devices)
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(names)
        writer.writerows(zip(*columns, strict=True))
        text.detach()
