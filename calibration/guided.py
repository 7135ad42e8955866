"""The whole calibration of a rig: each step in turn, then before and after on held-out motion.

The raw logs are the session's only state. To resume is to fit again from those that are whole.
"""

import contextlib
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from flexhost.calibration.held_out import Comparison, Trace, held_out_plans, traces
from flexhost.calibration.procedure import Fit, Motion, Step, calibrated, homing_time
from flexhost.calibration.recording import read_recording
from flexhost.controller.errors import InputError
from flexhost.controller.files import replacing
from flexhost.controller.log.reader import read_log
from flexhost.controller.machine import Machine
from flexhost.controller.precompute import build_machine
from flexhost.controller.rig.tables import Rig
from flexhost.controller.session import Session
from flexhost.controller.trajectory.core import Trajectory

Recorder = Callable[[Machine, Path, Callable[[Session], None]], None]
"""Starts a session of a machine, logging to a path, and makes a move with it. Raises unless it ends well."""

_RESULT = "result.json"


@dataclass(frozen=True)
class Outcome:
    rig: Rig  # with the new calibration
    fits: dict[str, Fit]
    comparison: Comparison | None = None


def steps_for(rig: Rig) -> list[Step]:
    """Every step that this rig can do, in order."""
    from flexhost.calibration.response.step import steps as response

    if rig.mechanism.kind == "cable-3r":
        from flexhost.calibration.cable.steps import steps
    else:
        from flexhost.calibration.flexure.steps import steps
    return [*steps(rig), *response(rig)]


def motions(machine: Machine, steps: Sequence[Step], trajectory: Trajectory | None) -> dict[str, Motion]:
    """What each part of the session will do. Raises `InputError` if any would not pass preflight."""
    planned = {step.name: step.motion(machine) for step in steps}
    if trajectory is not None:
        plans = held_out_plans(machine, trajectory)
        seconds = homing_time(machine.rig) + sum(len(plan.target) / plan.rate for plan in plans)
        what = f"follow {trajectory.name}{' in open loop and with feedback' * (len(plans) > 1)}"
        planned["before"] = Motion(f"{what}, as it is now", seconds)
        planned["after"] = Motion("do the same with the new calibration", seconds)
    return planned


class Workbook:
    """One session's folder of raw data, numbered within `root`. An unfinished one is taken up again."""

    def __init__(
        self, root: Path, site: str, record: Recorder, say: Callable[[str], None], restart: bool
    ) -> None:
        self._site, self._record, self._say = site, record, say
        number = max((int(path.name) for path in root.glob("*") if path.name.isdecimal()), default=0)
        if restart or not number or (root / str(number) / _RESULT).exists():
            number += 1
        self.folder = root / str(number)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot keep raw data in {self.folder}: {error.strerror}.") from None

    def run(self, machine: Machine, steps: Sequence[Step], trajectory: Trajectory | None) -> Outcome:
        """Without a `trajectory`, the new calibration is not judged."""
        first, fits = machine, {}
        for step in steps:
            fits[step.name] = self._fit(machine, step)
            machine = build_machine(calibrated(machine.rig, fits[step.name].calibration))
        if trajectory is None:
            return Outcome(machine.rig, fits)
        before, after = self._follow("before", first, trajectory), self._follow("after", machine, trajectory)
        comparison = Comparison(trajectory.name, machine.axes, 1 / first.correction_bound, before, after)
        return Outcome(machine.rig, fits, comparison)

    def close(self, result: dict[str, Any]) -> None:
        """The next session starts afresh."""
        with replacing(self.folder / _RESULT) as file:
            file.write(json.dumps(result, indent=1).encode())

    def _fit(self, machine: Machine, step: Step) -> Fit:
        for path in self._whole_logs(step.name, machine):
            with contextlib.suppress(InputError):  # it may be why the last session ended
                fit = step.fit(machine, read_recording(path, machine.rig))
                self._say(f"{step.name}: already recorded in {path}")
                return fit
        return step.fit(machine, read_recording(self._new_log(step.name, machine, step.record), machine.rig))

    def _follow(self, name: str, machine: Machine, trajectory: Trajectory) -> dict[str, Trace]:
        """The two runs are always made afresh: only back to back do they meet the same rig."""
        plans = held_out_plans(machine, trajectory)

        def follow(session: Session) -> None:
            for plan in plans:
                session.follow(plan, keep=False)

        return traces(self._new_log(name, machine, follow))

    def _new_log(self, name: str, machine: Machine, move: Callable[[Session], None]) -> Path:
        path, attempt = self.folder / f"{name}.mcap", 1
        while path.exists():
            attempt += 1
            path = self.folder / f"{name}-{attempt}.mcap"
        self._say(f"{name}: recording to {path}")
        self._record(machine, path, move)
        return path

    def _whole_logs(self, name: str, machine: Machine) -> Iterator[Path]:
        """Those of a step that ran to their end on this very rig, newest first."""
        rig = machine.rig
        applied = rig.calibration.model_dump(mode="json", exclude_none=True) if rig.calibration else None
        wanted = self._site, _without_ports(rig.document()), applied
        paths = [*self.folder.glob(f"{name}.mcap"), *self.folder.glob(f"{name}-[0-9]*.mcap")]
        for path in sorted(paths, key=lambda path: (len(path.name), path.name), reverse=True):
            try:
                log = read_log(path)
            except InputError:
                continue
            made = log.header.site, _without_ports(log.header.rig), log.header.calibration
            if log.status == "completed" and made == wanted:
                yield path


def _without_ports(document: dict[str, Any]) -> dict[str, Any]:
    """Adapters are numbered anew when they are plugged in again."""
    return {
        key: table | {"port": ""} if isinstance(table, dict) else table for key, table in document.items()
    }
