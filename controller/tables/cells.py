"""Cells of text to numbers, whichever decimal mark the file uses."""

import math
import re
from collections.abc import Sequence

import numpy as np

from flexhost.models.base import Array

_DIGITS = r"(?:\d{1,3}(?:[ '\u2019\xa0\u202f.,]\d{3})+(?:[.,]\d+)?|\d+(?:[.,]\d+|\.)?|[.,]\d+)"
NUMBER = re.compile(rf"[-+−–]?(?:{_DIGITS}(?:e[-+−]?\d+)?|nan|inf)", re.IGNORECASE)

_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([ '\u2019\xa0\u202f.,])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")
# 1,234 and 1.234 are a thousand times larger in some countries than in others. 0,234 and 1,23 are not.
_THOUSANDS = r" *[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}} *\n"
_AMBIGUOUS = {mark: re.compile(r"\n" + _THOUSANDS.format(mark=mark)) for mark in ".,"}
_DECIMAL = {
    mark: re.compile(rf"\n(?!{_THOUSANDS.format(mark=mark)})[^\n{mark}]*[{mark}][^\n.,]*\n") for mark in ".,"
}


class ColumnParser:
    """Converts one column a block of rows at a time, so a long file is never held as separate cells."""

    def __init__(self) -> None:
        self._blocks: list[Array] = []
        self._bad: tuple[int, str] | None = None
        self._ambiguous: dict[str, tuple[int, str]] = {}
        self.marks: set[str] = set()
        """The marks that this column shows to be decimal marks."""

    def add(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        if self._bad:
            return
        text = "\n".join(("", *cells, "")).replace("−", "-").replace("–", "-")
        try:
            values = np.fromiter(map(float, text[1:-1].replace(",", ".").split("\n")), float)
        except ValueError:
            values = np.empty(0)
        if len(values) != len(cells):
            plain = [_plain(cell) for cell in cells]
            text = "\n".join(("", *plain, ""))
            values = np.array([_number(cell) for cell in plain])
        if not np.isfinite(values).all():
            row = int(np.isfinite(values).argmin())
            self._bad = (lines[row], cells[row].strip())
            return
        self._blocks.append(values)
        for mark in filter(text.__contains__, ".,"):
            if mark not in self.marks and _DECIMAL[mark].search(text):
                self.marks.add(mark)
            if mark not in self._ambiguous and (found := _AMBIGUOUS[mark].search(text)):
                self._ambiguous[mark] = (lines[text.count("\n", 0, found.start())], found[0].strip())

    def result(self, source: str, label: str, file_marks: set[str]) -> Array | str:
        """The numbers, or a message about the first cell that is not clearly one."""
        if self._bad:
            line, cell = self._bad
            cause = f"holds {cell[:40]!r}, not a finite number" if cell else "is empty"
            return f"{source}, line {line}: column {label!r} {cause}. Enter a plain number or delete the row."
        for mark, (line, cell) in self._ambiguous.items():
            if {mark} not in (file_marks, self.marks):
                return (
                    f"{source}, line {line}: {cell!r} in column {label!r} could have decimals or thousands. "
                    f"Write {cell}0 or {cell.replace(mark, '')}, and save without thousands separators."
                )
        return np.concatenate(self._blocks)


def _plain(cell: str) -> str:
    """A cell without its trailing comment, and without thousands separators that can be nothing else."""
    cell = cell.partition(" #")[0].replace("−", "-").replace("–", "-").replace("\u200b", "").strip()
    grouped = _GROUPED.fullmatch(cell)
    if grouped is None or (grouped[2] in ".," and len(re.findall("[.,]", cell)) == 1):
        return cell
    whole = grouped[1].replace(grouped[2], "")
    return f"{whole}{cell[grouped.end(1) :]}"


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan
