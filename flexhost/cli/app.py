"""The `flexhost` command: one line for each subcommand."""

import os

import typer

from flexhost.cli import (
    bringup,
    calibrate,
    decode,
    emulate,
    hil,
    jog,
    kinematics,
    learn,
    logs,
    model,
    motion,
    replay,
    rigs,
    validate,
)
from flexhost.cli.common import add_commands, global_options

app = typer.Typer(
    help="Move compliant mechanisms along trajectories, safely and on time. New here? Run: flexhost demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.callback()(global_options)

add_commands(app, motion.demo, rigs.init, rigs.check, motion.run, motion.home)
add_commands(app, logs.report, logs.export)
add_commands(app, kinematics.fk, kinematics.ik)
add_commands(app, model.model, validate.validate)
app.add_typer(calibrate.app, name="calibrate")
add_commands(app, learn.learn)
add_commands(app, bringup.scan, bringup.setup, bringup.doctor, jog.jog)
add_commands(app, emulate.emulate)
add_commands(app, hil.hil, replay.replay)
add_commands(app, decode.decode)


def main() -> None:
    # The matrices are small, and a pool of BLAS threads would only compete with the loop for its core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    app(prog_name="flexhost")
