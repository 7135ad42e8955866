"""Loading a rig, opening it, and moving it."""

import atexit
import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from flexhost.api.result import Result, result_of
from flexhost.controller.errors import InputError
from flexhost.controller.log.memory import Recorder
from flexhost.controller.loop.user_law import ControlLaw, UserFeedback
from flexhost.controller.machine import Machine
from flexhost.controller.plan import Plan, find_trajectory, make_plan, slowed_to_fit, violations
from flexhost.controller.precompute import build_machine
from flexhost.controller.preflight import Violation
from flexhost.controller.rig import load
from flexhost.controller.rig.tables import Rig
from flexhost.controller.session import Session
from flexhost.controller.streaming import streaming
from flexhost.controller.trajectory.load import trajectory_from_arrays
from flexhost.models.base import Array
from flexhost.opening import Where, open_session

Source = str | Path | ArrayLike | None


def load_rig(
    source: str | Path, overrides: Mapping[str, Any] | None = None, *, calibration: str | Path | None = None
) -> Rig:
    """A rig file or a built-in rig. `overrides` maps keys such as "loop.rate_hz" to values."""
    rig = load.load_rig(source, {key: _as_toml(value) for key, value in (overrides or {}).items()})
    if calibration is None:
        return rig
    from flexhost.calibration.file import load_calibration

    return load_calibration(Path(calibration), rig)


def check(
    rig: Rig | str | Path, trajectory: Source = None, times: ArrayLike | None = None
) -> list[Violation]:
    """The limits that `Connection.run` would refuse this trajectory for. No port is opened."""
    machine = build_machine(_as_rig(rig))
    return violations(machine, _plan(machine, trajectory, times))


class Connection:
    """An open rig, from `open_rig`. Between moves its loop keeps running and holds the last pose.

    Moves block, and home the rig first if that has not been done. One that is refused raises `InputError`
    and changes nothing. After a `Fault` or `Stopped` the rig is stopped for good: open it again to go on.
    """

    def __init__(self, session: Session) -> None:
        self._session = session
        self._recorder = Recorder(session)

    @property
    def axes(self) -> tuple[str, ...]:
        """The order of the values in a pose."""
        return self._session.machine.axes

    @property
    def log(self) -> Path:
        """The run log, which records everything until the rig is closed."""
        return self._session.log

    @property
    def measured(self) -> Array:
        """The newest measured pose, some tens of milliseconds old. NaN where there is none."""
        return np.array(self._session.supervisor.latest["measured"][: len(self.axes)])

    def home(self) -> None:
        """Find the home pose, from which all poses count."""
        self._require_rest()
        with self._recorder.recording():
            self._session.home()
            self.wait(0.05)  # a simulation's account of that instant may trail the loop's

    def run(
        self,
        trajectory: Source = None,
        times: ArrayLike | None = None,
        *,
        slow_to_fit: bool = False,
        learned: str | Path | None = None,
    ) -> Result:
        """Follow a trajectory from home to home.

        It is a built-in name, a file, or poses of shape (samples, axes) with their `times` in seconds.
        """
        machine = self._session.machine
        plan = _plan(machine, trajectory, times, slow_to_fit)
        if learned is not None:
            from flexhost.calibration.learned import apply_learned

            plan = apply_learned(Path(learned), machine, plan)
        self._require_rest()
        with self._recorder.recording() as recorded:
            self._session.follow(plan, keep=False)
            return result_of(recorded(), "completed")

    def move_to(self, pose: ArrayLike) -> None:
        """Go straight to `pose`, and hold it."""
        goal = self._pose(pose)
        self._session.require_reachable(goal[None])
        self._home_once()
        self._session.move_to(goal)

    @contextlib.contextmanager
    def stream(self) -> Iterator[Callable[[ArrayLike], None]]:
        """Gives a function that sets the goal, which the platform follows smoothly and at limited speed.

        The rig stops if no goal comes for `safety.stream_timeout_ms`. Leaving the block holds the last.
        """
        self._home_once()
        with streaming(self._session) as send:
            yield lambda pose: send(self._pose(pose))

    def wait(self, seconds: float) -> None:
        """Sleep on the rig's clock. Virtual time passes only here and in moves."""
        if not math.isfinite(seconds):
            raise InputError(f"Cannot wait for {seconds} s.")
        self._session.supervisor.pause(max(seconds, 0.0))  # a deadline may have passed already

    def stop(self) -> None:
        """Stop the rig at its next tick. Any thread may call this."""
        self._session.supervisor.request_stop()

    def _home_once(self) -> None:
        self._require_rest()
        if self._session.supervisor.home is None:
            self.home()

    def _require_rest(self) -> None:
        if self._session.supervisor.state == "moving":
            raise InputError("The rig is already moving. Let that move or stream end first.")

    def _pose(self, pose: ArrayLike) -> Array:
        with contextlib.suppress(TypeError, ValueError):
            if (values := np.array(pose, dtype=float, ndmin=1)).shape == (len(self.axes),):
                return values
        raise InputError(f"A pose is {len(self.axes)} numbers ({', '.join(self.axes)}), not {pose!r:.60}.")


@contextlib.contextmanager
def open_rig(
    rig: Rig | str | Path,
    where: Where = "hardware",
    *,
    log: str | Path | None = None,
    law: ControlLaw | None = None,
) -> Iterator[Connection]:
    """Connect and take control, moving nothing. However the block ends, the rig is left safe.

    `where` is "hardware", "sim" (emulated, in real time) or "virtual" (emulated, in virtual time).
    `law` replaces the built-in feedback. It is copied to the loop's process and called there every tick.
    """
    if where not in get_args(Where):
        raise InputError(f"A rig is opened on one of {', '.join(get_args(Where))}, not on {where!r}.")
    rig = _as_rig(rig)
    if law is not None:
        rig = replace(rig, control=rig.control.model_copy(update={"mode": "feedback"}))
    machine = build_machine(rig)
    changes: dict[str, Any] = {} if law is None else {"feedback": UserFeedback(law, machine.correction_bound)}
    with contextlib.ExitStack() as stack:
        session = stack.enter_context(open_session(machine, where, None if log is None else Path(log)))
        atexit.register(stack.close)  # a notebook holds the rig open across cells, and may never close it
        stack.callback(atexit.unregister, stack.close)
        session.connect(**changes)
        connection = Connection(session)
        session.start()
        if law is not None:
            session.supervisor.event("control-law", getattr(law, "__name__", type(law).__name__))
        yield connection
    if session.supervisor.fault is not None:  # it struck between moves, and must not pass unnoticed
        raise session.supervisor.fault


def _as_toml(value: Any) -> Any:
    """A script's values are often numpy's or paths, which a rig file would spell as numbers and text."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_as_toml(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def _as_rig(rig: Rig | str | Path) -> Rig:
    return rig if isinstance(rig, Rig) else load_rig(rig)


def _plan(machine: Machine, source: Source, times: ArrayLike | None, slow_to_fit: bool = False) -> Plan:
    named = source is None or isinstance(source, str | Path)
    if named == (times is not None):
        raise InputError("Give either a trajectory's name or file, or an array of poses with its times.")
    if source is None or isinstance(source, str | Path):
        trajectory = find_trajectory(machine, source)
    else:
        assert times is not None
        trajectory = trajectory_from_arrays(times, source, machine.axes)
    return make_plan(machine, slowed_to_fit(machine, trajectory)[0] if slow_to_fit else trajectory)
