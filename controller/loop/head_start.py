"""Starts child processes before they are needed, so that their imports overlap with the parent's.

Importing and starting numba takes each process about a second. This module must stay light.
"""

import contextlib
import gc
import os
import runpy
import sys
import tempfile
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection
from pathlib import Path

from flexhost.controller.child import Child

LOOP, EMULATORS = "flexhost.controller.loop", "flexhost.hil.emulator_process"

_RINGS = 3  # set-points, ticks and true poses
_memory: list[int] = []  # files for rings, made early because a child can only inherit them as it starts
_waiting: dict[str, tuple[Child, frozenset[int]]] = {}


@contextlib.contextmanager
def head_start(*modules: str) -> Iterator[None]:
    """Within the block, `start_child` finds these already running. A nested block does nothing."""
    if _memory or _waiting or not modules:
        yield
        return
    try:
        _memory.extend([shared_memory() for _ in range(_RINGS)])
        for module in modules:
            child = Child(__name__, _memory)
            _waiting[module] = child, frozenset(_memory)
            child.send(module)
        yield
    finally:
        while _waiting:
            _waiting.popitem()[1][0].close()
        while _memory:
            os.close(_memory.pop())


def shared_memory() -> int:
    """The descriptor of an empty file without a name, so that nothing is left behind."""
    if _memory:
        return _memory.pop()
    with tempfile.TemporaryFile(dir="/dev/shm" if Path("/dev/shm").is_dir() else None) as file:
        return os.dup(file.fileno())


def start_child(module: str, descriptors: Sequence[int]) -> Child:
    """As `Child`, but quicker after a head start."""
    if module in _waiting and _waiting[module][1].issuperset(descriptors):
        return _waiting.pop(module)[0]
    return Child(module, descriptors)


def _warm_up_and_become() -> None:
    gc.set_threshold(100_000)  # imports make no garbage, and looking for it takes a tenth of their time
    with Connection(os.dup(int(sys.argv[1]))) as parent:
        module = parent.recv()
    import numpy as np

    import flexhost.controller.rig.tables  # noqa: F401  the first message needs it
    from flexhost.models.rotation import from_angles

    from_angles(np.zeros(3))  # numba starts up at its first kernel
    runpy.run_module(module, run_name="__main__")


if __name__ == "__main__":
    with contextlib.suppress(EOFError):
        _warm_up_and_become()
