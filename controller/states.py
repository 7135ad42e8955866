"""The life of a session. A stop or a fault latches: only a new session moves again."""

from enum import StrEnum


class State(StrEnum):
    NEW = "new"
    CONNECTED = "connected"  # devices identified; nothing has been enabled or moved
    HOLDING = "holding"  # the loop is ticking, and keeps its last set-point
    MOVING = "moving"
    COMPLETED = "completed"
    STOPPED = "stopped"
    FAULT = "fault"

    @property
    def live(self) -> bool:
        return self in (State.HOLDING, State.MOVING)

    def to(self, following: "State") -> "State":
        if following not in _TRANSITIONS.get(self, ()):
            raise RuntimeError(f"A session that is {self} cannot become {following}.")
        return following


_TRANSITIONS = {
    State.NEW: (State.CONNECTED,),
    State.CONNECTED: (State.HOLDING,),
    State.HOLDING: (State.MOVING, State.COMPLETED, State.STOPPED, State.FAULT),
    State.MOVING: (State.HOLDING, State.STOPPED, State.FAULT),
}
