"""The process behind `--sim`: serves a simulated rig on ptys until its parent hangs up."""

import contextlib
from multiprocessing.connection import Connection

from flexhost.controller.child import parent_connection
from flexhost.controller.loop.realtime import LOOP_PRIORITY, ask_for_priority, freeze_garbage
from flexhost.hil.pty_server import PtyServer
from flexhost.hil.simulation import Simulation


def open_ptys(simulation: Simulation) -> PtyServer:
    """Real devices do not pause when the computer is busy, so this process asks for priority too."""
    simulation.timeline.run_until(0.05)  # loads every kernel while nobody is waiting for a reply
    simulation.plant.advance(simulation.timeline.now)
    simulation.plant.pose()
    freeze_garbage()
    if simulation.rig.loop.realtime:
        ask_for_priority(LOOP_PRIORITY - 1)
    server = PtyServer(simulation.timeline)
    simulation.zero = server.origin
    return server


def _serve(parent: Connection) -> None:
    simulation = Simulation(*parent.recv())
    server = open_ptys(simulation)
    parent.send(server.paths)
    while True:
        server.serve([parent.fileno()])
        parent.send(parent.recv()(simulation))


if __name__ == "__main__":
    with parent_connection() as connection, contextlib.suppress(EOFError, ConnectionError):
        try:
            _serve(connection)
        except (EOFError, ConnectionError):
            raise
        except Exception as error:
            connection.send(error)
