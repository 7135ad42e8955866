"""A log with everything that its report and its comparisons derive from it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from flexhost.controller.log.reader import RunLog
from flexhost.controller.log.summary import summarise
from flexhost.controller.log.tracking import Tracking, tracking
from flexhost.controller.loop.records import Mode
from flexhost.models.base import Array
from flexhost.report.series import shown_unit, spectrum

SITES = {"hardware": "hardware", "sim": "simulated, real time", "virtual": "simulated, virtual time"}


@dataclass(frozen=True)
class Run:
    """`poses` and `errors` hold "measured" and "true", if the log has them."""

    log: RunLog
    summary: dict[str, Any]
    tracking: Tracking
    poses: dict[str, Array]
    errors: dict[str, Array]

    @classmethod
    def of(cls, log: RunLog) -> Self:
        tracked = tracking(log)
        both = {"measured": tracked.measured, "true": tracked.true}
        poses = {kind: pose for kind, pose in both.items() if pose is not None}
        errors = {kind: tracked.error(pose) for kind, pose in poses.items()}
        return cls(log, summarise(log, tracked), tracked, poses, errors)

    @property
    def simulated(self) -> bool:
        return self.log.header.site != "hardware"

    @property
    def site(self) -> str:
        return SITES.get(self.log.header.site, self.log.header.site)

    @property
    def trajectories(self) -> str:
        return ", ".join(dict.fromkeys(self.summary["trajectories"]))

    @property
    def title(self) -> str:
        return ": ".join(filter(None, [self.summary["rig"], self.trajectories]))

    @property
    def control(self) -> str:
        """What the loop did, which for a trajectory of actuator positions is not what the rig asks for."""
        modes = self.log.ticks["mode"]
        return (
            "feedback" if Mode.FEEDBACK in modes else "open-loop" if Mode.FEEDFORWARD in modes else "direct"
        )

    def error_on_track(self, kind: str, axis: str) -> Array:
        """At every tick, in the unit that people see. NaN outside the trajectory itself."""
        column = self.errors[kind][:, self.tracking.axes.index(axis)]
        return np.where(self.tracking.on_track, column * shown_unit(axis)[0], np.nan)

    def error_spectrum(self, kind: str, axis: str) -> tuple[Array, Array]:
        return spectrum(self.tracking.time, self.error_on_track(kind, axis), self.log.header.rate_hz)
