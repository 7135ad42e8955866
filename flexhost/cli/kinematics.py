"""`fk` and `ik`."""

from typing import TYPE_CHECKING, Annotated

import typer

from flexhost.cli import common
from flexhost.cli.common import out, print_json, read_rig, showing_progress

if TYPE_CHECKING:
    from flexhost.analysis.one_pose import Solution

Model = Annotated[
    str | None,
    typer.Option(help="3R: rod (default), surrogate, ball-joint, network, swarm. Flexure: fikm, bikm, rikm."),
]


def fk(
    rig: common.RigArgument,
    actuators: Annotated[
        list[str],
        typer.Argument(help="Cable lengths (l1=130mm ...), or travel from mid-stroke (s1=20um ...)."),
    ],
    model: Model = None,
    overrides: common.Overrides = None,
    calibration: common.CalibrationFile = None,
    as_json: common.Json = False,
) -> None:
    """The pose for given actuator positions."""
    with showing_progress("Solving (the first use compiles the model)") as progress:
        from flexhost.analysis.one_pose import forward

        solution = forward(read_rig(rig, overrides, calibration), actuators, model, progress)
    _print(solution, as_json)


def ik(
    rig: common.RigArgument,
    pose: Annotated[
        list[str] | None, typer.Argument(help="Such as roll=5deg or x=20um. An axis left out is zero.")
    ] = None,
    model: Model = None,
    overrides: common.Overrides = None,
    calibration: common.CalibrationFile = None,
    as_json: common.Json = False,
) -> None:
    """The actuator positions for a given pose."""
    with showing_progress("Solving (the first use compiles the model)") as progress:
        from flexhost.analysis.one_pose import inverse

        solution = inverse(read_rig(rig, overrides, calibration), pose or [], model, progress)
    _print(solution, as_json)


def _print(solution: "Solution", as_json: bool) -> None:
    from flexhost.controller.preflight import describe_pose

    if as_json:
        print_json(solution.document())
        return
    out.print(
        f"Model: {solution.model}\nPose:  {describe_pose(tuple(solution.pose), solution.pose.values(), 5)}"
    )
    for i, value in enumerate(solution.actuators):
        if not solution.cables:
            out.print(f"s{i + 1}:    {round(value * 1e6, 3) + 0.0:.3f} µm from mid-stroke")
        elif solution.tensions is None:
            out.print(f"l{i + 1}:    {value * 1e3:.3f} mm")
        else:
            tension = solution.tensions[i]
            out.print(
                f"l{i + 1}:    {value * 1e3:.3f} mm, {f'{tension:.3f} N' if tension > 1e-6 else 'slack'}"
            )
    if solution.warnings:
        out.print(f"Outside the rig's limits: {'; '.join(solution.warnings)}.")
