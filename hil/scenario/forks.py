"""Copies of this process that each send one result back. They share all the work done before the fork."""

import gc
import os
import signal
import sys
import traceback
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, NoReturn


class Forks:
    """At most `limit` live at once. `results` holds None for a copy that died without one."""

    def __init__(self, limit: int) -> None:
        self.results: dict[int, Any] = {}
        self._limit = limit
        self._live: dict[Any, tuple[int, int]] = {}  # pipe: key, process id
        self._parent: Connection | None = None

    @property
    def in_copy(self) -> bool:
        return self._parent is not None

    def fork(self, key: int) -> bool:
        """True in the copy, which has to end with `leave`."""
        reader, writer = Pipe(duplex=False)
        if pid := os.fork():
            writer.close()
            self._live[reader] = key, pid
            return False
        gc.freeze()  # collecting would touch, and so copy, every page that is shared
        for pipe in (reader, *self._live):
            pipe.close()
        self._live, self._parent = {}, writer
        return True

    def leave(self, result: Any) -> NoReturn:
        """Skips every clean-up further up the stack: those belong to the parent."""
        try:
            assert self._parent is not None
            if isinstance(sys.exception(), Exception):  # a bug, which would otherwise vanish with the copy
                traceback.print_exc()
            self._parent.send(result)
        finally:
            os._exit(0)

    def make_room(self) -> None:
        self.collect(self._limit - 1)

    def collect(self, leaving: int = 0) -> None:
        while len(self._live) > leaving:
            pipe: Any = wait(list(self._live))[0]
            key, pid = self._live[pipe]
            try:
                self.results[key] = pipe.recv()
            except EOFError:
                self.results[key] = None
            del self._live[pipe]
            pipe.close()
            os.waitpid(pid, 0)

    def abandon(self) -> None:
        """Interrupt the copies that are left, so that each ends its own, and wait for them."""
        for pipe, (_, pid) in self._live.items():
            pipe.close()
            os.kill(pid, signal.SIGINT)
        while self._live:
            os.waitpid(self._live.popitem()[1][1], 0)
