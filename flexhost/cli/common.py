"""What the commands share: their options, their output, and how failures become exit statuses."""

import contextlib
import functools
import inspect
import json
import math
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.console import Console

from flexhost.controller.errors import Fault, InputError, Stopped
from flexhost.drivers.errors import DeviceError, DeviceFault

if TYPE_CHECKING:
    from flexhost.controller.machine import Machine, Progress
    from flexhost.controller.rig.tables import Rig

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

# Markup and emoji codes are off, so that names from users' files are shown as they are.
out = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)
err = Console(markup=False, emoji=False, highlight=False, soft_wrap=True, stderr=True)

RigArgument = Annotated[
    str,
    typer.Argument(
        metavar="RIG", help="A rig file, or cable-3r, 3pss, 3pss-open-loop, 3prs, 2prs-2pss or n4r."
    ),
]
TrajectoryArgument = Annotated[
    str | None,
    typer.Argument(metavar="[TRAJECTORY]", help="A built-in name or a file. Default: the rig's own."),
]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="TABLE.KEY=VALUE", help="Override a rig key. Repeatable.")
]
CalibrationFile = Annotated[
    Path | None, typer.Option("--calibration", help="A calibration made for this rig.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, in SI units, and nothing else.")]
Sim = Annotated[bool, typer.Option("--sim", help="Use emulated devices on ptys, in real time.")]
Virtual = Annotated[
    bool, typer.Option("--virtual", help="Use emulated devices in virtual time: fast, repeatable.")
]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask before moving hardware.")]
LogFile = Annotated[Path | None, typer.Option("--log", help="Where to write the log. Default: under runs/.")]
Columns = Annotated[
    str | None, typer.Option(help="Names and units for a table without them, such as t_s,x_um,-,z_um.")
]
SlowToFit = Annotated[
    bool, typer.Option("--slow-to-fit", help="Slow the trajectory to the rig's speed limit.")
]
_Debug = Annotated[bool, typer.Option("--debug", help="Show a traceback on failure.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"flexhost {version('flexhost')}")
        raise typer.Exit


def global_options(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
    debug: _Debug = False,
) -> None:
    context.obj = debug


def add_commands(app: typer.Typer, *commands: Callable[..., None]) -> None:
    """Register each function under its name, with `--debug` and the shared handling of failures."""
    for command in commands:
        app.command()(_reporting(command))


def _reporting(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(*, context: typer.Context, debug: bool, **arguments: Any) -> None:
        try:
            command(**arguments)
        except (typer.Exit, BrokenPipeError):
            raise
        except (Exception, KeyboardInterrupt) as error:
            if debug or context.obj:
                raise
            status, message = _explain(error)
            with contextlib.suppress(OSError):  # the terminal may be what has gone
                err.print(message)
                if arguments.get("as_json"):
                    print_json({"ok": False, "message": message})
            raise typer.Exit(status) from None

    signature, keyword = inspect.signature(command), inspect.Parameter.KEYWORD_ONLY
    added = [
        inspect.Parameter("context", keyword, annotation=typer.Context),
        inspect.Parameter("debug", keyword, default=False, annotation=_Debug),
    ]
    run.__signature__ = signature.replace(parameters=[*signature.parameters.values(), *added])  # type: ignore[attr-defined]
    run.__annotations__ = {**command.__annotations__, "context": typer.Context, "debug": _Debug}
    return run


def _explain(error: BaseException) -> tuple[int, str]:
    from flexhost.models.base import ModelError

    if isinstance(error, InputError | ModelError | DeviceError):
        return BAD_INPUT, str(error)
    if isinstance(error, Fault | DeviceFault):
        return FAILED, str(error)
    if isinstance(error, KeyboardInterrupt | Stopped | typer.Abort):
        return INTERRUPTED, str(error) or "Interrupted."
    return FAILED, f"flexhost failed unexpectedly: {type(error).__name__}: {error}. --debug shows where."


def print_json(document: Any) -> None:
    """Arrays become lists, and a number that is not finite becomes null."""

    def plain(value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(plain(document)), flush=True)


def read_rig(source: str, overrides: list[str] | None, calibration: Path | None = None) -> "Rig":
    from flexhost.controller.rig.load import load_rig, parse_overrides

    rig = load_rig(source, parse_overrides(overrides or ()))
    if calibration is None:
        return rig
    from flexhost.calibration.file import load_calibration

    return load_calibration(calibration, rig)


def prepare(rig: "Rig") -> "Machine":
    """The rig's machine, with progress shown while a first use compiles and fits."""
    with showing_progress("Preparing the model (the first use compiles it)") as progress:
        from flexhost.controller.precompute import build_machine

        return build_machine(rig, progress)


@contextlib.contextmanager
def showing_progress(what: str) -> Iterator["Progress"]:
    """A spinner on a terminal. Elsewhere, one line for each step that turns out to be slow."""
    if err.is_terminal:
        with err.status(what) as status:
            yield lambda step, done, total: status.update(f"{step}: {done / total:.0%}")
        return
    said: set[str] = set()

    def say(step: str, done: int = 0, total: int = 1) -> None:
        if step not in said:
            said.add(step)
            print(f"{step}...", file=sys.stderr, flush=True)

    slow = threading.Timer(3.0, say, [what])
    slow.start()
    try:
        yield say
    finally:
        slow.cancel()
