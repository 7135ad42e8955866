"""A user's own control law, in place of the built-in feedback. The limits and guards still come after it."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from flexhost.controller.errors import Fault, InputError
from flexhost.controller.loop.records import Mode, Record
from flexhost.models.base import Array


@dataclass(frozen=True, slots=True)
class ControlState:
    """What a control law sees each tick. Poses follow the rig's axes, in metres and radians, from home."""

    time: float
    """Seconds since the rig was opened."""
    dt: float
    """Seconds since the last tick."""
    target: Array
    measured: Array
    """The newest measurement. NaN on an axis that nothing measures."""
    error: Array
    """`measured` minus the target at the instant of that measurement; for the 3R, as a rotation vector."""
    limited: bool
    """Whether a stroke or speed limit changed the last command. An integrator should then pause."""


ControlLaw = Callable[[ControlState], ArrayLike]
"""Returns the correction to add to the feedforward's pose, one value for each axis."""


class UserFeedback:
    """Fills `correction`, each axis within its `bound`, wherever the built-in feedback would act."""

    def __init__(self, law: ControlLaw, bound: Array) -> None:
        if isinstance(law, type) or not callable(law):
            raise InputError(f"A control law is a function, or an instance with __call__, not {law!r:.60}.")
        self._law, self._bound = law, bound

    def __call__(self, tick: Record) -> None:
        axes = len(self._bound)
        if tick["mode"] != Mode.FEEDBACK:
            tick["correction"] = 0.0
            return
        target, measured, error = (tick[name][:axes].copy() for name in ("target", "measured", "error"))
        state = ControlState(
            float(tick["time"]), float(tick["elapsed"]), target, measured, error, bool(tick["limited"])
        )
        try:
            correction = np.array(self._law(state), dtype=float, ndmin=1)
        except Exception as failure:
            raise Fault(
                "control-law", f"The control law raised {type(failure).__name__}: {failure}."
            ) from None
        if correction.shape != (axes,) or not np.isfinite(correction).all():
            raise Fault("control-law", f"The control law returned {correction}, not {axes} finite numbers.")
        tick["correction"][:axes] = np.clip(correction, -self._bound, self._bound)

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            return _restore, (cloudpickle.dumps(self._law), sys.path, self._bound)
        except Exception as error:
            raise InputError(
                f"The control law runs in the loop's process, and cannot be copied there: {error}. "
                "Keep open files, locks and connections out of it."
            ) from error


def _restore(law: bytes, search_path: list[str], bound: Array) -> UserFeedback:
    """The user's folders go last, so that the law finds its modules and none of them shadows ours."""
    sys.path += [folder for folder in search_path if folder not in sys.path]
    return UserFeedback(cloudpickle.loads(law), bound)
