"""From a rig and a choice of site to a session. The one place where simulation meets the controller."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from flexhost.controller.log.writer import new_log_path
from flexhost.controller.loop.head_start import LOOP, head_start
from flexhost.controller.machine import Machine
from flexhost.controller.session import Session
from flexhost.controller.site import Site

Where = Literal["hardware", "sim", "virtual"]


@contextlib.contextmanager
def open_session(machine: Machine, where: Where, log: Path | None = None) -> Iterator[Session]:
    """A session that is not yet connected. Leaving the block leaves the rig safe."""
    with contextlib.ExitStack() as stack:
        site = Site()
        if where == "sim":  # the loop's process starts while the emulators' does
            stack.enter_context(head_start(LOOP))
        if where != "hardware":
            from flexhost.hil.benches import PtyBench, SteppedBench

            bench = (PtyBench if where == "sim" else SteppedBench)(machine.rig)
            stack.callback(bench.close)
            site = bench.site
        yield stack.enter_context(Session(machine, site, log or new_log_path(machine.rig.name)))
