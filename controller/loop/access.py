"""Quick ways into a record made by `blank`, for code that runs at every tick."""

from typing import Any

import numpy as np

from flexhost.controller.loop.records import Record, Records


def fields(record: Record) -> Any:
    """The same memory, with fields as attributes of plain Python types. Ten times quicker than by key."""
    return np.ctypeslib.as_ctypes_type(record.dtype).from_buffer(carrier(record))


def carrier(record: Record) -> Records:
    """The one-row array that holds `record`. A kernel is handed this ten times quicker than the record."""
    rows: Records = record.base
    if len(rows) != 1:
        raise ValueError("The record must be the only row of its array.")
    return rows
