"""A pose sensor that prints one line for each sample, laid out as the rig file describes."""

import math
from collections.abc import Callable

import numpy as np

from flexhost.drivers.ascii_pose import AXES, AsciiPoseSettings
from flexhost.drivers.port import BITS_PER_BYTE
from flexhost.hil.emulator import Burst, Emulator, Faults
from flexhost.models.base import Array

NOISE = np.array([5e-9] * 3 + [1e-7] * 3)  # m and rad; 0.1 µrad is 5 nm across 50 mm


def emulate(
    settings: AsciiPoseSettings, pose: Callable[[], Array], rng: np.random.Generator, ideal: bool
) -> list[Emulator]:
    """`pose` gives the platform's true x y z rx ry rz."""
    return [AsciiPoseEmulator(settings, pose, rng, ideal)]


class AsciiPoseEmulator:
    def __init__(
        self, settings: AsciiPoseSettings, pose: Callable[[], Array], rng: np.random.Generator, ideal: bool
    ) -> None:
        self._settings = settings
        self._pose = pose
        self._rng = rng
        self._noise = NOISE * (not ideal)
        self._columns = []
        for position, name, unit in settings.layout:
            axis = AXES.index(name)
            decimals = max(0, math.ceil(math.log10(20 * abs(unit) / NOISE[axis])))  # well under the noise
            self._columns.append((position, axis, unit, decimals))
        self._separator = settings.separator or ("," if settings.decimal == "." else ";")
        self._due = float(rng.uniform(0, 1 / settings.rate_hz))
        self._count = 0
        self._offset = np.zeros(6)
        self._values = np.zeros(6)
        self._until = {"sensor-freeze": 0.0, "sensor-silent": 0.0, "sensor-nan": 0.0}

    def receive(self, data: bytes, baud: int, now: float) -> list[Burst]:
        return []

    def next_event(self) -> float:
        return self._due

    def advance(self, now: float) -> list[Burst]:
        settings = self._settings
        self._count += 1
        if now >= self._until["sensor-freeze"]:
            self._values = self._pose() + self._offset + self._noise * self._rng.standard_normal(6)
        values = [math.nan] * 6 if now < self._until["sensor-nan"] else self._values.tolist()
        fields = [str(self._count)] * len(settings.columns)  # a skipped column is a counter
        for position, axis, unit, decimals in self._columns:
            fields[position] = f"{values[axis] / unit:.{decimals}f}".replace(".", settings.decimal)
        line = f"{self._separator.join(fields)}\r\n".encode()
        self._due = now + max(
            1 / settings.rate_hz, len(line) * BITS_PER_BYTE / settings.baud
        )  # printing blocks
        if now < self._until["sensor-silent"]:
            return []
        return [Burst(now + settings.delay_ms / 1e3, line, settings.baud)]

    def faults(self) -> Faults:
        def lasting(name: str) -> Callable[..., None]:
            def start(duration_s: float = math.inf) -> None:
                self._until[name] = self._due + duration_s

            return start

        def jump(distance_um: float = 50.0, angle_urad: float = 0.0) -> None:
            """Every axis slips, as when an interferometer loses count."""
            self._offset += np.repeat([distance_um, angle_urad], 3) * 1e-6

        return {name: lasting(name) for name in self._until} | {"sensor-jump": jump}
