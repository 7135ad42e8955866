"""The live page of one run: up before anything moves, and until it has shown how the run ended."""

import threading
import time
from importlib.resources import files
from types import TracebackType
from typing import Any, Self

import msgspec

from flexhost.controller.errors import Stopped
from flexhost.controller.machine import Machine
from flexhost.controller.supervisor import Supervisor
from flexhost.live.feed import Feed
from flexhost.live.server import Server
from flexhost.report.page import asset

_REFRESH = 0.05  # s: however many ask, a frame is worked out no more often
_WATCHED = 3.0  # s: a page that asked within this time is still open; a hidden tab asks once a second
_JSON = "application/json"


class LiveView:
    """A context manager. It holds no session: its one way to act on the rig is `request_stop`."""

    def __init__(self, machine: Machine, title: str, simulated: bool) -> None:
        self._feed = Feed(machine)
        self._scene = msgspec.json.encode({"title": title, "simulated": simulated, **self._feed.scene()})
        self._supervisor: Supervisor | None = None
        self._stopping = False
        self._abandoned: dict[str, str] | None = None
        self._lock, self._told = threading.Lock(), threading.Event()
        self._frame: dict[str, Any] = {}
        self._framed = self._asked = -float("inf")
        page = _page()
        self._server = Server(
            {
                ("GET", "/"): lambda: ("text/html", page),
                ("GET", "/scene"): lambda: (_JSON, self._scene),
                ("GET", "/state"): self._state,
                ("POST", "/stop"): self._stop,
            }
        )
        self.url = self._server.url

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        stopped = isinstance(error, Stopped | KeyboardInterrupt)
        self._abandoned = {"status": "stopped" if stopped else "fault", "message": str(error or "")}
        try:
            if time.monotonic() - self._asked < _WATCHED:
                self._told.wait(_WATCHED)
                time.sleep(_REFRESH)  # for that reply to leave before the process does
        finally:
            self._server.close()

    def watch(self, supervisor: Supervisor) -> None:
        """Call it before the first move. If Stop has been pressed already, it raises `Stopped`."""
        supervisor.observers.append(self._feed.take)
        self._supervisor = supervisor
        if self._stopping:
            raise Stopped("Stopped from the live page. Nothing has moved.")

    def _stop(self) -> tuple[str, bytes]:
        self._stopping = True  # before looking, so that `watch` cannot slip in between
        if self._supervisor is not None and self._supervisor.state.live:
            self._supervisor.request_stop()
        return _JSON, b"{}"

    def _state(self) -> tuple[str, bytes]:
        ending = self._ending()  # asked first, so that the last frame holds the last ticks
        with self._lock:
            self._asked = time.monotonic()
            if ending or self._asked - self._framed >= _REFRESH:
                self._frame, self._framed = self._feed.frame(), self._asked
        body = msgspec.json.encode({**self._frame, "stopping": self._stopping, "ending": ending})
        if ending:
            self._told.set()
        return _JSON, body

    def _ending(self) -> dict[str, str] | None:
        supervisor = self._supervisor
        if supervisor is None or supervisor.state.live or supervisor.ending is None:
            return self._abandoned
        message = supervisor.fault.message if supervisor.fault else supervisor.ending.left
        return {"status": supervisor.state.value, "message": message}


def _page() -> bytes:
    """The same for every run. Names reach it as JSON, and are set as text."""
    page, style, script = (
        (files(__package__) / f"live.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    )
    return page.replace("/*style*/", asset("page.css") + style).replace("/*script*/", script).encode()
