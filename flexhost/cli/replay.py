"""`replay`: a log through today's controller."""

from pathlib import Path
from typing import Annotated

import typer

from flexhost.cli import common
from flexhost.cli.common import FAILED, out, prepare, print_json


def replay(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="The log of a run.")],
    overrides: common.Overrides = None,
    calibration: common.CalibrationFile = None,
    as_json: common.Json = False,
) -> None:
    """Feed a log's recorded inputs through today's controller, and report the first command that differs."""
    from flexhost.calibration.file import load_calibration
    from flexhost.controller import replay as replaying
    from flexhost.controller.log.reader import read_log
    from flexhost.controller.log.rig import logged_rig
    from flexhost.controller.rig.load import parse_overrides

    recorded = read_log(log)
    rig = logged_rig(recorded, parse_overrides(overrides or ()))
    result = replaying.replay(recorded, prepare(load_calibration(calibration, rig) if calibration else rig))
    found = result.difference
    if as_json:
        difference = found and {
            "tick": found.tick,
            "t_s": found.time,
            "actuator": found.actuator,
            "logged": found.logged,
            "replayed": found.replayed,
            "message": found.message,
        }
        print_json({"ok": not found, "ticks": result.ticks, "difference": difference, "notes": result.notes})
    else:
        same = f"All {result.ticks} ticks give the same commands."
        first = (
            f"First difference at t = {found.time:.3f} s, tick {found.tick}. {found.message}" if found else ""
        )
        out.print("\n".join([first or same, *result.notes]))
    if found:
        raise typer.Exit(FAILED)
