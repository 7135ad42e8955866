"""A flexure mechanism on simulated piezo stages."""

from typing import Protocol

import numpy as np

from flexhost.hil.emulator import Faults
from flexhost.models.base import Array
from flexhost.models.flexure.design import FlexureDesign
from flexhost.models.flexure.stress import worst_section


class Drives(Protocol):
    """The actuators under the mechanism."""

    @property
    def travel(self) -> Array:
        """True metres from mid-stroke."""

    def advance(self, now: float) -> None: ...

    def peaks(self) -> dict[str, float]: ...

    def faults(self) -> Faults: ...


class FlexurePlant:
    """Follows its actuators statically; the stages carry the dynamics. `rng` draws the workshop's errors."""

    def __init__(self, design: FlexureDesign, stages: Drives, rng: np.random.Generator, ideal: bool) -> None:
        self.stages = stages
        self._stage = design.build() if ideal else design.perturbed(rng)
        self._table = self._stage.stress_table
        self._peak, self._peak_section = 0.0, 0
        self._watch_stress()  # Compiles the kernel before the clock starts.

    def advance(self, now: float) -> None:
        self.stages.advance(now)
        self._watch_stress()

    def pose(self) -> Array:
        return self._stage.travel_mapping @ self.stages.travel + self._stage.load_offset

    def peaks(self) -> dict[str, float]:
        stress = self._peak * float(self._table.allowable[self._peak_section])
        return self.stages.peaks() | {"stress_fraction": self._peak, "stress_pa": stress}

    def faults(self) -> Faults:
        return self.stages.faults()

    def _watch_stress(self) -> None:
        table = self._table
        used, section = worst_section(table.gains, table.bounds, table.is_round, self.stages.travel)
        if used > self._peak:
            self._peak, self._peak_section = used, section
