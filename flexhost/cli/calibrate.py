"""`calibrate rig`, and a subcommand for each of its steps."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from flexhost.cli import common
from flexhost.cli.calibrate_piezo import hysteresis
from flexhost.cli.common import add_commands, prepare, read_rig

STEPS = {
    "geometry": "3R: IMU mounting and drift, spools, cable zeros, backlash, anchors and the residual.",
    "timing": "3R: the winches' lag and dead band, the platform's lag and the IMU's delay.",
    "mapping": "Flexures: the mapping from the pose sensor, and in volts each stack's hysteresis and creep.",
    "response": "The frequency response, and from it feedback gains, the lead and an input shaper.",
}

app = typer.Typer(
    help="Identify the real mechanism. To do it all, run: flexhost calibrate rig",
    no_args_is_help=True,
    rich_markup_mode=None,
)

_HeldOut = Annotated[
    str | None, typer.Option("--held-out", metavar="TRAJECTORY", help="The motion to judge the result on.")
]
_Restart = Annotated[bool, typer.Option("--restart", help="Do not resume an interrupted session.")]


def rig(
    rig: common.RigArgument,
    out: Annotated[Path, typer.Option(help="Where to save the calibration. Raw data is kept beside it.")],
    held_out: _HeldOut = None,
    restart: _Restart = False,
    overrides: common.Overrides = None,
    calibration: common.CalibrationFile = None,
    sim: common.Sim = False,
    virtual: common.Virtual = False,
    yes: common.Yes = False,
    as_json: common.Json = False,
) -> None:
    """Run every step that suits the rig, compare before and after, and save if that improved."""
    from flexhost.cli.calibrating import Request, guide
    from flexhost.cli.driving import site_from

    where = site_from(sim, virtual)
    request = Request(prepare(read_rig(rig, overrides, calibration)), None, out, calibration, as_json)
    guide(request, where, yes, held_out, restart)


def _step_command(name: str) -> Callable[..., None]:
    def step(
        rig: common.RigArgument,
        source: Annotated[
            Path | None, typer.Option("--from", help="Fit this log or exported table, and move nothing.")
        ] = None,
        out: Annotated[
            Path | None, typer.Option(help="Save the result, on top of --calibration. Default: only show it.")
        ] = None,
        html: Annotated[Path | None, typer.Option(help="Where to write the page of plots.")] = None,
        columns: common.Columns = None,
        held_out: _HeldOut = None,
        restart: _Restart = False,
        overrides: common.Overrides = None,
        calibration: common.CalibrationFile = None,
        sim: common.Sim = False,
        virtual: common.Virtual = False,
        yes: common.Yes = False,
        as_json: common.Json = False,
    ) -> None:
        from flexhost.cli.calibrating import Request, guide, refit
        from flexhost.cli.driving import site_from

        where = site_from(sim, virtual)
        request = Request(
            prepare(read_rig(rig, overrides, calibration)), name, out, calibration, as_json, html
        )
        if source is None:
            guide(request, where, yes, held_out, restart)
        else:
            refit(request, source, columns)

    step.__name__, step.__doc__ = name, STEPS[name]
    return step


add_commands(app, rig, *map(_step_command, STEPS), hysteresis)
