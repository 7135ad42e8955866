"""Every way of telling a program to go away becomes one request to stop the rig."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator

# Ctrl-C, kill, a closed terminal, Ctrl-\, and Ctrl-Z: a suspended supervisor could not watch the loop.
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT, signal.SIGTSTP)


@contextlib.contextmanager
def stopping_on_signals(request_stop: Callable[[], None]) -> Iterator[None]:
    """The handler raises nothing, so a second signal cannot interrupt the stop that the first began."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    terminals = [descriptor for descriptor in (1, 2) if os.isatty(descriptor)]

    def stop(*_: object) -> None:
        request_stop()
        for descriptor in terminals:
            if not os.isatty(descriptor):  # it has hung up, and writing to it would fail from now on
                nowhere = os.open(os.devnull, os.O_WRONLY)
                os.dup2(nowhere, descriptor)
                os.close(nowhere)

    previous = {
        number: signal.signal(number, stop)
        for number in _SIGNALS
        if not (number == signal.SIGHUP and signal.getsignal(number) == signal.SIG_IGN)  # under nohup
    }
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
