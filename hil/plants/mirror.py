"""Real actuators under a simulated mechanism, which follows what they report and loads them with nothing."""

import math

import numpy as np

from flexhost.drivers.devices import ActuatorSettings
from flexhost.hil.emulator import Faults
from flexhost.models.base import Array

_SMOOTHING = 0.01  # s: readings come in batches


class Mirror:
    """Serves as the 3R's `Spools` or as a flexure's `Drives`."""

    def __init__(self, settings: ActuatorSettings, count: int) -> None:
        self.spool_angles, self.load = np.zeros(count), np.zeros(count)
        self.travel = np.zeros(count)
        low, high = settings.span
        winches = settings.unit == "rad"
        self._moved = self.spool_angles if winches else self.travel
        self._zero: Array | None = None if winches else np.full(count, (low + high) / 2)
        self._scale = 1.0 if winches else getattr(settings, "stroke_um", 0.0) * 1e-6 / (high - low)
        self._goal, self._now = np.zeros(count), 0.0

    def follow(self, positions: Array) -> None:
        """In the actuators' unit. Winches count from their first reading."""
        if self._zero is None:
            self._zero = positions
        self._goal = (positions - self._zero) * self._scale

    def advance(self, now: float) -> None:
        if now > self._now:
            self._moved += (self._goal - self._moved) * -math.expm1((self._now - now) / _SMOOTHING)
            self._now = now

    def peaks(self) -> dict[str, float]:
        return {}

    def faults(self) -> Faults:
        return {}
