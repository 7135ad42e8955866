"""Numeric tables from users' files: delimited text, .npz and .mat."""

from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from flexhost.controller.errors import InputError
from flexhost.controller.tables.arrays import read_arrays
from flexhost.controller.tables.column import LIMIT_BYTES, SKIP, Column, split_label
from flexhost.controller.tables.delimited import read_delimited
from flexhost.controller.text import read_text

__all__ = ["Column", "Table", "read_table"]


@dataclass(frozen=True)
class Table:
    source: str
    columns: tuple[Column, ...]
    lines: NDArray[np.int64] | None
    """The line that each row stands on. None for array files."""

    def column(self, wanted: str) -> Column:
        """The column with this name. `y`, `y_um` and `Y (µm)` all find `y [um]`."""
        name, unit = split_label(wanted)
        matches = [column for column in self.columns if column.label == wanted] or [
            column for column in self.columns if column.name == name and unit in (None, column.unit)
        ]
        if len(matches) == 1:
            return matches[0]
        if matches:
            labels = [column.label for column in matches]
            raise InputError(f"{self.source}: {wanted!r} could be any of {labels}. Give them distinct names.")
        labels = [column.label for column in self.columns]
        hint = "".join(f" Did you mean {close!r}?" for close in get_close_matches(wanted, labels, 1))
        raise InputError(f"{self.source} has no column {wanted!r}. It has {labels}.{hint}")

    def place(self, row: int) -> str:
        """Where a row stands, to start a message with."""
        where = f"sample {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.source}, {where}"


def read_table(path: str | Path, columns: str | None = None) -> Table:
    """Read a table. `columns` ("t_s,x_um,-,z_um") replaces or supplies the labels; "-" skips a column."""
    if Path(path).suffix.lower() in (".npz", ".mat"):
        found, lines = read_arrays(Path(path), columns), None
    else:
        found, lines = read_delimited(read_text(path, LIMIT_BYTES), str(path), columns)
    return Table(str(path), tuple(column for column in found if column.label != SKIP), lines)
