"""A small HTTP server on the loopback interface, for one page that only the holder of its token can use."""

import contextlib
import hmac
import secrets
import socket
import socketserver
import sys
import threading
from collections import deque
from collections.abc import Callable, Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import parse_qs

from flexhost.controller.errors import InputError

Route = Callable[[], tuple[str, bytes]]
"""Returns a content type and a body."""

MOST_CONNECTIONS = 32
_HOST = "127.0.0.1"
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; connect-src 'self'; "
        "img-src data:; frame-ancestors 'none'"
    ),
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Server(socketserver.ThreadingTCPServer):
    """Serves `routes`, keyed by method and path, from its own threads until it is closed."""

    daemon_threads = True
    request_queue_size = MOST_CONNECTIONS

    def __init__(self, routes: Mapping[tuple[str, str], Route]) -> None:
        try:
            super().__init__((_HOST, 0), _Handler)
        except OSError as error:
            raise InputError(f"Cannot serve the live page: {error.strerror}. Run without --live.") from error
        port = self.socket.getsockname()[1]
        self.routes, self.token = routes, secrets.token_urlsafe(24)
        self.hosts = f"{_HOST}:{port}", f"localhost:{port}"
        self.url = f"http://{self.hosts[0]}/?token={self.token}"
        self._recent: deque[socket.socket] = deque()
        threading.Thread(target=self.serve_forever, args=(0.05,), name="flexhost-live", daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def process_request(self, request: Any, client_address: Any) -> None:
        # The oldest connection makes way, so stalled clients can neither pile up nor shut out a Stop.
        self._recent = deque(each for each in self._recent if each.fileno() >= 0)
        self._recent.append(request)
        if len(self._recent) > MOST_CONNECTIONS:
            with contextlib.suppress(OSError):
                self._recent.popleft().shutdown(socket.SHUT_RDWR)
        super().process_request(request, client_address)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a tab that closes in mid-reply is no news
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 5.0

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        route = self.server.routes.get((self.command, path))
        if not self._allowed(parse_qs(query).get("token", [""])[0]):
            self._send(HTTPStatus.FORBIDDEN, "text/plain", b"Open the whole address that this run printed.")
        elif route is None:
            self._send(HTTPStatus.NOT_FOUND, "text/plain", b"There is no such page.")
        else:
            self._send(HTTPStatus.OK, *route())

    do_POST = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        """The terminal belongs to the run, and each line would show the token."""

    def _allowed(self, token: str) -> bool:
        """Host shuts out a web site that points its own name at loopback; Origin, one that posts here."""
        host = self.headers.get("Host")
        return (
            host in self.server.hosts
            and self.headers.get("Origin") in (None, f"http://{host}")
            and hmac.compare_digest(token.encode(), self.server.token.encode())
        )

    def _send(self, status: HTTPStatus, kind: str, body: bytes) -> None:
        self.send_response(status)
        sized = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        for name, value in (_HEADERS | sized).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)
