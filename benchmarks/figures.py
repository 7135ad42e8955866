"""A measured figure, what stood beside it, and the target that it is held to."""

import math
from dataclasses import dataclass

_SCALES = {"µs": 1e6, "ms": 1e3, "%": 100.0, "MB": 1e-6}


class Unavailable(Exception):
    """A comparison cannot be made on this machine. The message says what it needs."""


@dataclass(frozen=True)
class Figure:
    """Values are in SI, and shown in `unit`. Bounds apply to the ratio, or with no baseline to `value`."""

    what: str
    value: float
    unit: str
    beside: str = ""
    baseline: float | None = None
    at_least: float | None = None
    at_most: float | None = None

    @property
    def ratio(self) -> float | None:
        if self.baseline is None:
            return None
        return self.value / self.baseline if self.baseline else math.inf

    @property
    def missed(self) -> bool:
        judged = self.value if self.ratio is None else self.ratio
        too_low = self.at_least is not None and not judged >= self.at_least
        return too_low or (self.at_most is not None and not judged <= self.at_most)

    def __str__(self) -> str:
        beside = "" if self.baseline is None else f"{self.beside} {self._amount(self.baseline)}"
        ratio = "" if self.ratio is None else f"ratio {self.ratio:.3g}"
        measured = f"  {self.what:50}{self._amount(self.value):>12}"
        return f"{measured}   {beside:31}{ratio:14}{self._verdict()}".rstrip()

    def _amount(self, value: float) -> str:
        shown = value * _SCALES.get(self.unit, 1.0)
        return f"{shown:{'.0f' if abs(shown) >= 100 else '.3g'}} {self.unit}".rstrip()

    def _verdict(self) -> str:
        sign, bound = ("≤", self.at_most) if self.at_least is None else ("≥", self.at_least)
        if bound is None:
            return ""
        target = self._amount(bound) if self.baseline is None else f"{bound:.3g}"
        return f"{'MISSED' if self.missed else 'met'} ({sign} {target})"
