"""Delimited text as Excel, MATLAB, LabVIEW and numpy write it: finds the delimiter, header and rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice, zip_longest

import numpy as np
from numpy.typing import NDArray

from flexhost.controller.errors import InputError
from flexhost.controller.tables.cells import NUMBER, ColumnParser
from flexhost.controller.tables.column import MAX_COLUMNS, MAX_ROWS, Column, split_label, supplied_labels
from flexhost.controller.units import find_unit

_DELIMITERS = "\t;|, "  # In order of preference: a comma or a space may also be part of a cell.
_SNIFFED_LINES = 500
_BLOCK_ROWS = 256  # Larger blocks are slower: they keep the garbage collector busy.
_MAX_LINE = 20_000
_AROUND_UNIT = "()[]- "
# A spreadsheet's error values (#N/A, #DIV/0!, ####) are bad cells, not comments.
_COMMENT = re.compile(r'\s*"?(?:#(?!N/?[AV]\b|[A-Z/0]+[!?]|#{2,}[,;\t][-+\d])|%|//)[#%/]*')
_BLANK = re.compile(r'[\s,;|"]*')

Line = tuple[int, str]
Row = tuple[int, list[str]]


def read_delimited(text: str, source: str, columns: str | None) -> tuple[list[Column], NDArray[np.int64]]:
    """The columns, and the line of the file that each row stands on."""
    if text.count("\n") > MAX_ROWS + _SNIFFED_LINES:
        raise InputError(f"{source} has more than the limit of {MAX_ROWS:,} rows. Shorten it or thin it out.")
    lines = text.split("\n")
    if max(map(len, lines)) > _MAX_LINE:
        raise InputError(
            f"{source} has a line of over {_MAX_LINE:,} characters. Put one sample on each line."
        )
    head = list(islice(_content(lines, 0), _SNIFFED_LINES))
    delimiter = _delimiter(head)
    header_line, start, labels = _header(lines, head, delimiter, source)
    origin = f"{source}, line {header_line}"
    if len(labels) > MAX_COLUMNS:
        raise InputError(f"{source} has more than {MAX_COLUMNS} columns. Put one sample on each line.")
    if columns is not None:
        labels, origin = supplied_labels(columns, labels, source), f"{source} with --columns"
    elif not any(labels):
        raise InputError(
            f"{source}, line {next(_content(lines, start))[0]}: the numbers have no header. Add a line of "
            "names with units above them, such as t_s,x_um, or give the names with --columns."
        )

    parsers = [ColumnParser() for _ in labels]
    numbers: list[int] = []
    rows = _rows(_content(lines, start), delimiter, source)
    while block := list(islice(rows, _BLOCK_ROWS)):
        block_lines, cells = zip(*block, strict=True)
        if max(map(len, cells)) > len(labels):
            _refuse_extra_cells(block, len(labels), source)
        by_column = zip_longest(*cells, fillvalue="")
        for parser in parsers:
            parser.add(next(by_column, ("",) * len(block)), block_lines)
        numbers += block_lines

    # Semicolons come from countries where a point may group thousands, so there the file has to show it.
    marks = set[str]().union(*(parser.marks for parser in parsers)) or (set() if delimiter == ";" else {"."})
    found = zip(labels, parsers, strict=True)
    return [Column(label, origin, p.result(source, label, marks)) for label, p in found], np.array(numbers)


def _content(lines: list[str], start: int) -> Iterator[Line]:
    """Numbered lines after line `start`, without comments and empty rows."""
    for number, line in enumerate(islice(lines, start, None), start + 1):
        if line[:1].isdigit() or not (_BLANK.fullmatch(line) or _COMMENT.match(line)):
            yield number, line


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # A unit in brackets belongs to the name before it.
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?', line)]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _rows(lines: Iterable[Line], delimiter: str, source: str) -> Iterator[Row]:
    lines = iter(lines)
    for number, line in lines:
        if " #" in line and '"' not in line:
            line = re.sub(r" #(?: |[a-z]).*", "", line)
        if '"' not in line:
            yield number, line.split(None if delimiter == " " else delimiter)
            continue
        opened = line.count('"') % 2 and re.search(rf'(^|[{delimiter}]) *"', line)
        while opened and line.count('"') % 2:  # A quoted cell can hold line breaks, but not further rows.
            _, more = next(lines, (0, ""))
            if not more or len(line) > _MAX_LINE or (delimiter in more and _numeric(_split(more, delimiter))):
                raise InputError(f'{source}, line {number}: a quote (") is never closed. Close or remove it.')
            line = f"{line} {more}"
        yield number, _split(line, delimiter)


def _numeric(cells: list[str]) -> frozenset[int]:
    return frozenset(index for index, cell in enumerate(cells) if NUMBER.fullmatch(cell.strip()))


def _delimiter(head: list[Line]) -> str:
    """The first delimiter that turns a good share of the text into numbers."""

    def score(delimiter: str) -> int:
        rows = (_split(line, delimiter) for _, line in head[-50:])
        return sum(len(cells[index]) for cells in rows if len(cells) > 1 for index in _numeric(cells))

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    return next(delimiter for delimiter in scores if scores[delimiter] >= 0.6 * max(scores.values()))


def _header(lines: list[str], head: list[Line], delimiter: str, source: str) -> tuple[int, int, list[str]]:
    """The header's line, the line after which the rows start, and the labels (empty with no header)."""
    rows = [(number, cells, _numeric(cells)) for number, cells in _head_rows(head, delimiter, source)]
    patterns = Counter(numeric for _, _, numeric in reversed(rows) if numeric)
    if not patterns:
        raise InputError(
            f"{source} has no rows of numbers. Put a header first, then one sample on each line."
        )
    # Titles and settings may hold numbers too, but not in all the places where most rows do.
    usual = patterns.most_common(1)[0][0]
    first, first_cells = next((number, cells) for number, cells, numeric in rows if numeric >= usual)
    words = [(number, _trimmed(cells)) for number, cells, numeric in rows if number < first and not numeric]
    above = words[-1][0] if words else 0
    start = next(number for number, _, _ in rows if number > above) - 1

    def wide(cells: list[str]) -> bool:
        return sum(map(bool, cells)) >= min(2, len(usual))

    if len(words) > 1 and _only_units(words[-1][1]) and wide(words[-2][1]):
        pairs = zip_longest(words[-2][1], words[-1][1], fillvalue="")
        return words[-2][0], start, [_with_unit(name, unit) for name, unit in pairs]
    if words and wide(words[-1][1]):
        return above, start, words[-1][1]
    # numpy and MATLAB write the header as a comment.
    comments = [
        (any(split_label(cell)[1] for cell in cells), number, cells)
        for number, line in list(enumerate(lines[above:start], above + 1))[-_SNIFFED_LINES:]
        if (mark := _COMMENT.match(line))
        and wide(cells := _trimmed(_split(line[mark.end() :], delimiter)))
        and not _numeric(cells)
        and len(cells) > max(usual)
    ]
    if comments:
        _, number, labels = max(comments)
        return number, start, labels
    return first, start, [""] * len(_trimmed(first_cells))


def _head_rows(head: list[Line], delimiter: str, source: str) -> Iterator[Row]:
    """The first rows, with labels split as labels. A title's stray quote is no error here."""
    by_number = dict(head)
    try:
        rows = list(_rows(head, delimiter, source))
    except InputError:
        rows = [(number, _split(line, delimiter)) for number, line in head]
    for number, cells in rows:
        yield number, _split(by_number[number], " ") if delimiter == " " and not _numeric(cells) else cells


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _only_units(cells: list[str]) -> bool:
    """Whether this is a row of units under a row of names. Other columns may have units unknown here."""
    given = [unit for cell in cells if (unit := cell.strip(_AROUND_UNIT))]
    return 2 * sum(find_unit(unit) is not None for unit in given) > len(given)


def _with_unit(name: str, unit: str) -> str:
    unit, own = unit.strip(_AROUND_UNIT), split_label(name)[1]
    return name if not unit or (own and own == find_unit(unit)) else f"{name} ({unit})"


def _refuse_extra_cells(block: list[Row], width: int, source: str) -> None:
    for number, cells in block:
        if any(cell.strip() for cell in cells[width:]):
            raise InputError(
                f"{source}, line {number}: {len(_trimmed(cells))} cells for {width} named columns. Name "
                "every column. If numbers have decimal commas, separate the columns with semicolons."
            )
