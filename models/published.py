"""A published figure beside our own."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Comparison:
    """One row of `flexhost validate`. `published`, `ours` and `finite_element` are all in `unit`."""

    source: str
    quantity: str
    unit: str
    published: float
    ours: float
    finite_element: float | None
    """The paper's own finite-element value, where it gives one."""
    tolerance: float
    """The largest relative error that counts as reproducing the figure."""
    reason: str = ""
    """Why the figure is known not to reproduce. Empty for one that should."""

    @property
    def error(self) -> float:
        """Ours against the published figure, as a signed fraction of it."""
        if self.published == 0:
            return 0.0 if self.ours == 0 else math.inf
        return self.ours / self.published - 1

    @property
    def reproduces(self) -> bool:
        return abs(self.error) <= self.tolerance
