"""Telling a damaged number from a real one, where the protocol has no checksum."""

from collections.abc import Sequence

MISMATCH_TIME = 0.1  # s for which a read-back may differ from its command
MISMATCH_COUNT = 4  # and at least this many read-backs


class PositionGate:
    """A stage lies between where it was and where it was sent. Any other position has to persist."""

    def __init__(self, margin: float, stroke: float) -> None:
        self._margin, self._stroke = margin, stroke
        self._doubts, self._doubted = 0, 0.0

    def believes(self, value: float, previous: float, older_command: float, command: float) -> bool:
        margin = self._margin
        low, high = min(previous, older_command, command), max(previous, older_command, command)
        if not low - margin <= value <= high + margin:
            confirmed = self._doubts >= 2 or (self._doubts == 1 and abs(value - self._doubted) <= margin)
            if not confirmed or abs(value - previous) > 1.5 * self._stroke:
                self._doubts, self._doubted = self._doubts + 1, value
                return False
        self._doubts = 0
        return True


class ReadBackWatch:
    """Compares a read-back with recent commands. `age` is how long the device may repeat an old value."""

    def __init__(self, margin: float, age: float) -> None:
        self.failed = False
        self._margin, self._patience = margin, MISMATCH_TIME + age
        self._doubts, self._since = 0, 0.0

    def agrees(self, value: float, commands: Sequence[float], time: float) -> bool:
        if min(commands) - self._margin <= value <= max(commands) + self._margin:
            self._doubts, self.failed = 0, False
            return True
        if not self._doubts:
            self._since = time
        self._doubts += 1
        self.failed = self._doubts >= MISMATCH_COUNT and time - self._since >= self._patience
        return False
