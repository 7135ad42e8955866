"""How a run is judged. A rig that failed is one thing, and a test that could not run another."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from flexhost.controller.errors import Fault
from flexhost.controller.rig.tables import Rig
from flexhost.hil.scenario.measurements import default_limits, out_of_limits
from flexhost.hil.scenario.schema import ScenarioTable

Outcome = Literal["passed", "failed", "could-not-run"]


@dataclass(frozen=True)
class Verdict:
    name: str
    seed: int | None
    outcome: Outcome
    problems: list[str] = field(default_factory=list)
    fault: Fault | None = None  # None if the run completed
    measurements: dict[str, float] = field(default_factory=dict)
    log: Path | None = None  # kept unless it passed
    seconds: float = 0.0  # on the wall clock, without what it shared with other runs

    @property
    def passed(self) -> bool:
        return self.outcome == "passed"


def problems_of(
    table: ScenarioTable, rig: Rig, fault: Fault | None, measured: dict[str, float], struck: bool
) -> tuple[Outcome, list[str]]:
    """`struck` is whether any of the scenario's faults came before the end."""
    expect = table.expect
    lower, upper = default_limits(rig)
    problems = out_of_limits(measured, lower | expect.min, upper | expect.max)
    wanted = " or ".join(expect.fault)
    if fault is None:
        if table.fault and not struck and not problems:
            return "could-not-run", ["The run was over before its first fault was due. Lower at_s."]
        if expect.fault and not expect.may_complete:
            problems.append(f"The run completed, and should have tripped on {wanted}.")
    elif fault.code not in expect.fault and "any" not in expect.fault:
        problems.append(
            f"It tripped on {fault.code}, {f'not on {wanted}' if wanted else 'unexpectedly'}: {fault}"
        )
    elif table.fault and not struck:
        problems.append(f"It tripped before any fault was injected: {fault}")
    else:
        problems += [
            f"The message lacks {text!r}: {fault}" for text in expect.message if text not in fault.message
        ]
    if problems:
        return "failed", problems
    excused = ("detect_ms", "stop_ticks", "hold_ticks") if fault is None and expect.may_complete else ()
    if absent := [name for name in {**expect.min, **expect.max} if name not in (*measured, *excused)]:
        return "could-not-run", [f"This run does not measure {', '.join(absent)}. Remove that limit."]
    return "passed", []
