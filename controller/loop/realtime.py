"""Asks Linux for real-time treatment. Every request may be refused, and the loop runs without it."""

import ctypes
import gc
import os
import resource
import sys
from collections.abc import Callable

LOOP_PRIORITY = 49  # below the 50 of PREEMPT_RT's interrupt threads, which carry our USB traffic
_MCL_CURRENT, _MCL_ONFAULT = 1, 4
_PR_SET_TIMERSLACK = 29


def enter_realtime(priority: int = LOOP_PRIORITY, core: int | None = None) -> dict[str, bool]:
    """Returns which of `priority`, `memory` and `core` were granted. `core` defaults to the last one."""
    if sys.platform != "linux":
        return {"priority": False, "memory": False, "core": False}
    libc = ctypes.CDLL(None)
    libc.prctl(_PR_SET_TIMERSLACK, 1, 0, 0, 0)  # an ordinary thread's sleeps may otherwise run 50 µs over
    fifo = ask_for_priority(priority)
    return {
        "priority": fifo,
        "memory": libc.mlockall(_MCL_CURRENT | _MCL_ONFAULT) == 0,
        # Without priority, a pinned loop would wait for its core while another stood idle.
        "core": (fifo or core is not None)
        and _granted(
            lambda: os.sched_setaffinity(0, {max(os.sched_getaffinity(0)) if core is None else core})
        ),
    }


def ask_for_priority(priority: int) -> bool:
    if sys.platform != "linux":
        return False
    ceiling = resource.getrlimit(resource.RLIMIT_RTPRIO)[0]
    wanted = os.sched_param(min(priority, ceiling) if ceiling > 0 else priority)
    return _granted(lambda: os.sched_setscheduler(0, os.SCHED_FIFO, wanted))


def freeze_garbage() -> None:
    """Stop the collector's pauses. Reference counting still frees whatever a tick makes."""
    gc.freeze()
    gc.disable()


def _granted(request: Callable[[], None]) -> bool:
    try:
        request()
    except OSError:
        return False
    return True
