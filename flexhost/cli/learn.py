"""`learn`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flexhost.cli import common
from flexhost.cli.common import err, out, prepare, print_json, read_rig
from flexhost.cli.motion import planned
from flexhost.controller.errors import InputError

if TYPE_CHECKING:
    from flexhost.calibration.learning import Pass


def learn(
    rig: common.RigArgument,
    file: Annotated[Path, typer.Option("--out", help="Where to save the correction, for run --learned.")],
    trajectory: common.TrajectoryArgument = None,
    most_passes: Annotated[int, typer.Option("--passes", min=2, max=100, help="The most passes to run.")] = 8,
    cutoff_hz: Annotated[
        float | None, typer.Option(help="Learn nothing faster. Default: from the lag.")
    ] = None,
    log: common.LogFile = None,
    columns: common.Columns = None,
    slow_to_fit: common.SlowToFit = False,
    overrides: common.Overrides = None,
    calibration: common.CalibrationFile = None,
    sim: common.Sim = False,
    virtual: common.Virtual = False,
    yes: common.Yes = False,
    as_json: common.Json = False,
) -> None:
    """Repeat a trajectory, and learn the feedforward correction that removes its repeating error."""
    import numpy as np

    from flexhost.calibration import learned, learning
    from flexhost.cli.driving import driving, exit_for, site_from
    from flexhost.controller.plan import require_safe
    from flexhost.controller.preflight import describe_pose

    where = site_from(sim, virtual)
    machine = prepare(read_rig(rig, overrides, calibration))
    plan = planned(machine, trajectory, columns, slow_to_fit)
    cutoff = learning.default_cutoff(machine) if cutoff_hz is None else cutoff_hz
    learning.require_learnable(machine, cutoff)
    require_safe(machine, plan)
    learned.check_destination(file)
    if log is not None and log.resolve() == file.resolve():
        raise InputError(f"--out and --log both name {file}. Give each a file of its own.")
    passes: list[Pass] = []

    def measured(one: "Pass") -> dict[str, float]:
        return {axis: float(rms) for axis, rms in zip(machine.axes, one.rms, strict=True) if np.isfinite(rms)}

    def show(one: "Pass") -> None:
        passes.append(one)
        rms = measured(one)
        err.print(f"Pass {len(passes)}: measured RMS error {describe_pose(tuple(rms), rms.values(), 3)}")

    intent = f"home, then follow {plan.name} ({plan.duration:.3g} s) up to {most_passes} times"
    reason = "the rig was stopped"
    with driving(machine, where, log, yes, intent) as session:
        reason = learning.learn(session, plan, most_passes, cutoff, show)
    best = min(range(len(passes)), key=lambda index: passes[index].score, default=0)
    if best:  # also after a stop or a fault: the passes before it were whole
        learned.save_learned(file, machine, passes[best].plan, [measured(one) for one in passes])
    supervisor = session.supervisor
    if supervisor.fault:
        err.print(supervisor.fault.message)
    if as_json:
        print_json(
            {
                "status": supervisor.state.value,
                "file": str(file) if best else None,
                "log": str(session.log),
                "passes": [{"rms": measured(one)} for one in passes],
                "best_pass": best + 1 if passes else None,
                "stopped_because": reason,
            }
        )
    else:
        out.print(f"Learning ended because {reason.rstrip('.')}.")
        if best:
            gain = f"{passes[0].score / passes[best].score:.3g} times lower"
            gain += " (simulated)" * (where != "hardware")
            out.print(
                f"Saved pass {best + 1}, whose error is {gain}. To use it, add to run: --learned {file}"
            )
        else:
            out.print("No pass improved on the first, so nothing was saved.")
        out.print(f"Log: {session.log}")
    exit_for(supervisor.state.value if best or supervisor.state != "completed" else "no-gain")
