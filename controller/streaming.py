"""The supervisor's side of streamed set-points: each goal is checked before the loop sees it."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from flexhost.controller.errors import InputError
from flexhost.controller.loop.records import SETPOINT, Mode, Phase
from flexhost.controller.session import Session
from flexhost.models.base import Array

_WAY = np.linspace(0.0, 1.0, 9)[1:, None]
_ARRIVED = 1e-2  # of a tick's travel at the speed limit


@contextlib.contextmanager
def streaming(session: Session) -> Iterator[Callable[[Array], None]]:
    """Gives a function that sets the goal. On leaving the block, the platform comes to rest at the last."""
    session.enter_pose_control()
    machine, supervisor, axes = session.machine, session.supervisor, len(session.machine.axes)
    row = np.zeros(1, SETPOINT)
    row["mode"], row["phase"] = Mode.STREAM, Phase.TRACK
    goal = row["aim"][0, :axes]
    row["target"][0, :axes] = goal[:] = session.pose

    def send(pose: Array) -> None:
        if row["phase"][0] != Phase.TRACK:  # the loop would set out again from where this stream began
            raise InputError("This stream has ended. Send goals within its block, or begin another.")
        # The 3R's workspace is not convex, so the way there counts too.
        session.require_reachable(session.pose + _WAY * (pose - session.pose))
        goal[:] = pose
        supervisor.post(row)

    supervisor.event("trajectory", "stream")
    with supervisor.moving():
        yield send
        row["phase"] = Phase.HOLD
        supervisor.post(row)
        close = _ARRIVED * machine.envelope.speed / machine.scale / machine.rig.rate
        supervisor.pause(0.02)
        while np.abs(np.diff(machine.travel(np.array([session.pose, goal])), axis=0)).max() > close:
            supervisor.pause(0.02)
    session.move_to(goal)  # an ordinary move takes over from the loop's filter
