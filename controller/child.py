"""Child processes that talk to their parent over a socket, and never outlive it unnoticed."""

import os
import socket
import subprocess
import sys
from collections.abc import Sequence
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle

_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


class Child:
    """Runs `python -m module`, which calls `parent_connection`.

    Unlike `multiprocessing`, this never imports the user's main script again, so that script needs no
    `__main__` guard and may be a notebook. `-P` keeps the user's own modules from shadowing ours. In a
    session of its own, the child gets none of the terminal's signals: its parent decides how it stops.
    """

    def __init__(self, module: str, descriptors: Sequence[int] = ()) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", module, str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=(theirs.fileno(), *descriptors),
                start_new_session=True,
                env=os.environ | _ONE_THREAD,
            )
        self._connection = Connection(ours.detach())

    def send(self, message: Any) -> None:
        """Raises `EOFError` if the child has gone, as `receive` does."""
        try:
            self._connection.send_bytes(cloudpickle.dumps(message))
        except OSError as error:
            raise EOFError from error

    def poll(self, timeout: float = 0.0) -> bool:
        return self._connection.poll(timeout)

    def receive(self) -> Any:
        """The next message. One that is an exception is raised."""
        try:
            message = self._connection.recv()
        except OSError as error:
            raise EOFError from error
        if isinstance(message, Exception):
            raise message
        return message

    def close(self, patience: float = 0.0) -> None:
        """Hang up, which asks the child to leave, and kill it if it has not within `patience` seconds."""
        self._connection.close()
        try:
            self.process.wait(patience)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()


def parent_connection() -> Connection:
    """The child's end of the socket."""
    return Connection(int(sys.argv[1]))
