"""The text and CSV recordings of WitMotion's programs. Columns are picked by name, in English or Chinese."""

import csv
import math
import re
import unicodedata
from array import array
from collections.abc import Iterator

import numpy as np

from flexhost.drivers.jy901 import recording
from flexhost.drivers.jy901.recording import ANGLES, SNIFFED, Recording, RecordingError

_DEGREE = math.pi / 180
_QUANTITIES = (  # our names, the vendor's stems, the suffix of each, and the vendor's unit
    (ANGLES, ("angle", "角度"), "xyz", _DEGREE),
    (recording.ACCELERATION, ("a", "acc", "acceleration", "加速度"), "xyz", 9.80665),
    (recording.GYRO, ("w", "as", "angularvelocity", "角速度"), "xyz", _DEGREE),
    (recording.QUATERNION, ("q", "quaternion", "quaternions", "四元数"), "0123", 1.0),
    ((recording.TEMPERATURE,), ("t", "temperature", "温度"), [""], 1.0),
)
_UNITS = {name: unit for names, _, _, unit in _QUANTITIES for name in names}
_NAMES = {
    stem + suffix: name
    for names, stems, suffixes, _ in _QUANTITIES
    for stem in stems
    for name, suffix in zip(names, suffixes, strict=True)
} | {
    **dict.fromkeys(("time", "时间"), "pc"),
    **dict.fromkeys(("chiptime", "片上时间"), "chip"),
    **dict.fromkeys(("address", "devicename", "设备名称", "devicename设备名称", "地址"), "device"),
}
_DELIMITERS = "\t,;| "
_CLOCK = re.compile(
    r"(?<!\d)(\d\d?):(\d\d?):(\d\d?)(?:[.,](\d+)|:(\d{1,3}))?\s*([AP]M)?\s*Z?$", re.IGNORECASE
)
_DATE = re.compile(r"\s*\d{2,4}-(\d+)-(\d+)")
_PLAIN = str.maketrans({",": ".", "\u2212": "-", "\u2013": "-", "_": "?", "'": None, "\u200b": None})


def from_table(text: str) -> Recording | None:
    """None if `text` has no header with the three angles."""
    for line in text[:SNIFFED].split("\n")[:200]:
        for delimiter in _DELIMITERS:
            if len(line) < 8192 and _header(next(_rows([line], delimiter))[1]):
                return _read(text, delimiter)
    return None


def _rows(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Line by line, so that a stray quote spoils only its own row."""
    for number, line in enumerate(lines, 1):
        if delimiter == " ":
            yield number, line.split()
        elif '"' in line and len(line) < 65_536:
            yield (
                number,
                next(csv.reader([line.replace("\r", "")], delimiter=delimiter, skipinitialspace=True)),
            )
        else:
            yield number, line.split(delimiter)


def _header(cells: list[str]) -> dict[str, int] | None:
    """Where each known column is, if `cells` is a header."""
    places: dict[str, int] = {}
    for place, cell in enumerate(cells):
        stem, _, unit = unicodedata.normalize("NFKC", cell).casefold().replace("[", "(").partition("(")
        name = _NAMES.get(re.sub(r"[\W_]", "", stem))
        if name in ANGLES and name in places:
            raise RecordingError(f"has two columns named {cell.strip()!r}. Keep one.")
        if name in ANGLES and "rad" in unit:
            raise RecordingError(f"has the column {cell.strip()!r}, but the vendor's programs write degrees.")
        if name:
            places.setdefault(name, place)
    return places if places.keys() >= set(ANGLES) else None


def _read(text: str, delimiter: str) -> Recording:
    lines = text.split("\n")
    values = {name: array("d") for name in (*_UNITS, "pc", "chip")}
    devices: list[str] = []
    bad: list[int] = []
    places: dict[str, int] = {}
    width, blanked = 0, ""
    for number, cells in _rows(lines, delimiter):
        angles = [_number(cells, places.get(name)) for name in ANGLES]
        if not all(abs(angle) <= 360 for angle in angles):
            if header := _header(cells):  # recordings joined end to end repeat it
                places, width = header, len(cells)
            elif places and sum(bool(cell.strip()) for cell in cells) > 1 and not _is_remark(cells):
                bad.append(number)
            continue
        cut_short = number == len(lines) and len(cells) < width and len(cells) <= places[ANGLES[2]] + 1
        if cut_short or "".join(cells[width:]).strip():  # surplus cells mean that the columns have shifted
            bad.append(number)
            continue
        for name in _UNITS:
            values[name].append(value := _number(cells, places.get(name)))
            if math.isnan(value) and (cell := _cell(cells, places.get(name))) not in ("", "null"):
                blanked = (
                    blanked or f"Cells that are not numbers are left empty: {cell[:20]!r} on line {number}."
                )
        values["pc"].append(_time_of_day(_cell(cells, places.get("pc"))))
        values["chip"].append(_chip_time(_cell(cells, places.get("chip"))))
        devices.append(_cell(cells, places.get("device")))
    if len(devices) <= len(bad):
        raise RecordingError(
            f"has {len(bad)} rows that do not fit its header, and {len(devices)} that do. Line {bad[0]} is "
            f"{lines[bad[0] - 1].strip()[:60]!r}. Use the file as the vendor's program wrote it."
            if bad
            else "has a header but no samples."
        )
    several = len(set(devices) - {""}) > 1
    arrays = {name: np.array(column) for name, column in values.items()}
    columns = {name: arrays[name] * unit for name, unit in _UNITS.items() if np.isfinite(arrays[name]).any()}
    notes = [f"The first row that could not be read is line {bad[0]}."] if bad else []
    if blanked:
        notes.append(blanked)
    if several:
        notes.append("Several devices share this file. The device column tells their rows apart.")
    # The PC's time repeats and stalls, but it is the only clock that several devices share.
    time = None if several else recording.elapsed(arrays["chip"])
    if time is None and (time := recording.elapsed(arrays["pc"])) is not None:
        notes.append("t_s is the PC's time of arrival, which is uneven, as the sensor's clock is not usable.")
    elif time is None and places.keys() & {"pc", "chip"}:
        notes.append("There is no t_s, because the times are not running clock times such as 14:46:23.321.")
    timed = {} if time is None else {"t_s": time}
    return Recording(
        "vendor table", timed | columns, len(bad), tuple(notes), tuple(devices) if several else ()
    )


def _is_remark(cells: list[str]) -> bool:
    return cells[0].lstrip().casefold().startswith(("#", "start"))


def _cell(cells: list[str], place: int | None) -> str:
    return cells[place].strip() if place is not None and place < len(cells) else ""


def _number(cells: list[str], place: int | None) -> float:
    if cell := _cell(cells, place):
        try:
            value = float(unicodedata.normalize("NFKC", cell).translate(_PLAIN))
        except ValueError:
            return math.nan
        return value if math.isfinite(value) else math.nan
    return math.nan


def _time_of_day(cell: str) -> float:
    match = _CLOCK.search(cell[-40:])
    if not match:
        return math.nan
    hour, minute, second = map(int, match.group(1, 2, 3))
    if hour > 23 or minute > 59 or second > 60:
        return math.nan
    if match[6]:
        hour = hour % 12 + 12 * (match[6].upper() == "PM")
    return (
        3600 * hour + 60 * minute + second + (float(f".{match[4]}") if match[4] else int(match[5] or 0) / 1e3)
    )


def _chip_time(cell: str) -> float:
    """An impossible date marks a clock that was never set properly, and such a clock steps unevenly."""
    date = _DATE.match(cell[:20])
    return math.nan if date and (int(date[1]) > 12 or int(date[2]) > 31) else _time_of_day(cell)
