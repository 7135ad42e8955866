"""The ticks of one move in the form of a log, without waiting for the file."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from flexhost.controller.log.format import COLUMNS
from flexhost.controller.log.reader import RunLog
from flexhost.controller.loop.records import TICK, Mode, Records
from flexhost.controller.session import Session
from flexhost.models.base import Array

_TRUTH_KEPT = 0.1  # s on each side of home


class Recorder:
    """Make it before the session homes, because true poses count from that instant."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._ticks: list[Records] | None = None
        self._truth: list[Array] = []
        self._home = np.zeros(0, TICK)
        session.supervisor.observers.append(self._take_ticks)
        session.supervisor.truth_observers.append(self._take_truth)

    @contextlib.contextmanager
    def recording(self) -> Iterator[Callable[[], RunLog]]:
        """Gives a function that returns what happened within the block."""
        ticks = self._ticks = [self._home]
        truth = self._truth
        try:
            yield lambda: self._as_log(np.concatenate(ticks), truth)
        finally:
            self._ticks, self._truth = None, [rows for rows in truth if self._near_home(rows)]

    def _take_ticks(self, ticks: Records) -> None:
        if (zeroed := ticks["mode"] == Mode.ZERO).any():
            self._home = ticks[zeroed][-1:]
        if self._ticks is not None:
            self._ticks.append(ticks)

    def _take_truth(self, rows: Array) -> None:
        if self._ticks is not None or self._near_home(rows):
            self._truth.append(rows)

    def _near_home(self, rows: Array) -> bool:
        return bool((np.abs(rows[:, :1] - self._home["time"]) < _TRUTH_KEPT).any())

    def _as_log(self, records: Records, truth: list[Array]) -> RunLog:
        header = self._session.header
        ticks = {"phase": records["phase"]}
        for column in COLUMNS:
            values, width = records[column.field], column.width(header)
            ticks[column.field] = values if width is None else values[:, :width]
        rows = np.concatenate([np.zeros((0, 1 + len(header.true_axes))), *truth])
        return RunLog(self._session.log, header, ticks, rows, [], whole=False)
