"""Several amplifiers, one on each port, as one `Actuators`."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from flexhost.drivers.clock import Clock
from flexhost.drivers.devices import Reading
from flexhost.drivers.errors import DeviceFault

if TYPE_CHECKING:
    from flexhost.drivers.piezo.amplifier import Amplifier

STOP_PATIENCE = 0.1  # s for all amplifiers together to answer after a halt


class Rack:
    """`scale` is the amplifiers' unit (µm or V) in SI. `silent` names those that missed the last `read`."""

    def __init__(self, units: Sequence["Amplifier"], clock: Clock, scale: float) -> None:
        self._units = units
        self._clock = clock
        self._scale = scale
        self._slices = [slice(unit.first - 1, unit.first - 1 + len(unit.channels)) for unit in units]
        self._waiting: list[Amplifier] = []
        self.reading = Reading(np.zeros(self._slices[-1].stop))

    @property
    def silent(self) -> str:
        return " and ".join(unit.name for unit in self._waiting)

    def connect(self) -> str:
        description = "; ".join(unit.connect() for unit in self._units)
        self.reading.health["round_trip_s"] = max(unit.round_trip for unit in self._units)
        self._gather()
        return description

    def enable(self) -> NDArray[np.float64]:
        command = np.array([value * self._scale for unit in self._units for value in unit.enable()])
        self._gather()
        self.write(command)  # so that the first tick has a reply to read
        return command

    def read(self, deadline: float) -> bool:
        # Amplifiers may answer in different ticks, so each keeps its news until all have some.
        waiting = self._waiting or self._units
        for unit in self._units:
            if unit.read(deadline if unit in waiting else 0.0):
                waiting = [other for other in waiting if other is not unit]
        self._waiting = list(waiting)
        self._gather()
        return not waiting

    def write(self, command: NDArray[np.float64]) -> None:
        scale = self._scale
        values = [value / scale for value in command.tolist()]
        if not math.isfinite(sum(values)):
            raise DeviceFault("non-finite", f"A piezo command is not finite ({command}). It was not sent.")
        for unit, part in zip(self._units, self._slices, strict=True):
            unit.write(values[part])

    def stop(self) -> list[str]:
        halted = [unit.halt() for unit in self._units]
        deadline = self._clock.now() + STOP_PATIENCE
        alive = [
            unit for unit, sent in zip(self._units, halted, strict=True) if sent and unit.answers(deadline)
        ]
        for unit in alive:
            unit.mend()
        return [
            f"The {unit.name} does not answer. If it has power, its outputs stay at their last values."
            for unit in self._units
            if unit not in alive
        ]

    def _gather(self) -> None:
        reading, values, scale = self.reading, self.reading.values, self._scale
        time, bad = math.inf, 0
        for unit in self._units:
            for index, value in enumerate(unit.values, unit.first - 1):
                values[index] = value * scale
            time = min(time, unit.time)
            bad += unit.bad_packets
        reading.time, reading.bad_packets = time, bad
