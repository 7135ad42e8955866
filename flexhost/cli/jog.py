"""`jog`."""

import contextlib
import os
import re
import select
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flexhost.cli import common
from flexhost.cli.common import err, out, prepare, print_json, read_rig
from flexhost.controller.errors import InputError

if TYPE_CHECKING:
    from flexhost.controller.bringup.jog import Jog
    from flexhost.controller.session import Session

_HELP = "+ - or arrows: step   1-{count}: actuator   a: next axis   [ ]: step size   h: home   q: quit"
_KEY = re.compile(r"\x1b[\[O][0-9;]*.|\S", re.DOTALL)
_ARROWS = {"A": "+", "C": "+", "B": "-", "D": "-"}
_QUIT = ("q", "\x04")
_REFRESH = 0.1  # s
_MOST_KEYS = 10_000  # from a pipe


def jog(
    rig: common.RigArgument,
    actuator: Annotated[int, typer.Option(help="The actuator to start with.")] = 1,
    axis: Annotated[str | None, typer.Option(help="Home first, and start with this axis.")] = None,
    directions: Annotated[
        bool, typer.Option("--directions", help="Instead, check wiring and sensor with small moves.")
    ] = False,
    log: common.LogFile = None,
    overrides: common.Overrides = None,
    calibration: common.CalibrationFile = None,
    sim: common.Sim = False,
    virtual: common.Virtual = False,
    yes: common.Yes = False,
    as_json: common.Json = False,
) -> None:
    """Move one actuator or one axis from the keyboard, within limits, or check directions."""
    import numpy as np

    from flexhost.cli.driving import driving, exit_for, outcome, site_from
    from flexhost.controller.bringup.directions import check_directions, require_sensor
    from flexhost.controller.bringup.jog import Jog, require_choice

    where, choice = site_from(sim, virtual), axis or actuator - 1
    machine = prepare(read_rig(rig, overrides, calibration))
    require_choice(machine.axes, machine.rig.mechanism.actuator_count, choice)
    intent = f"{'home, then ' * bool(axis)}move a step for each key"
    if directions:
        require_sensor(machine.rig)
        intent = "make small moves with each actuator, ending slack or at mid-stroke"
    script = None if directions or sys.stdin.isatty() else _piped_keys()
    machine.refusals(np.zeros((1, len(machine.axes))))  # loads the limits' kernels before the first key
    found: dict[str, Any] = {}
    with driving(machine, where, log, yes, intent) as session:
        if directions:
            found["directions"] = check_directions(session)
        else:
            steps = Jog(session)
            steps.select(choice)
            if axis:
                steps.home()
            found["refused"] = _obey(session, steps, script)
            found["actuators"] = session.command
            found["pose"] = dict(zip(machine.axes, session.pose, strict=True)) if steps.homed else None
    summary = outcome(session) | found
    if as_json:
        print_json(summary)
    if summary["fault"]:
        err.print(summary["fault"]["message"])
    elif not as_json:
        out.print(*filter(None, (found.get("directions"), summary["left"])))
    exit_for(summary["status"])


def _obey(session: "Session", steps: "Jog", script: list[str] | None) -> list[str]:
    """Returns why each refused key was refused."""
    refused = []
    err.print(_HELP.format(count=session.rig.mechanism.actuator_count))
    with contextlib.ExitStack() as stack:
        if script is None:
            keys = stack.enter_context(_keyboard())
            status = stack.enter_context(err.status(str(steps)))
        for key in keys if script is None else script:
            session.supervisor.pause(0.0)  # raises once the rig has been stopped
            if key in _QUIT:
                break
            try:
                _press(steps, key)
            except InputError as refusal:
                refused.append(str(refusal))
                err.print(str(refusal), style="yellow")
            if script is None:
                status.update(str(steps))
            if key and (script is not None or not err.is_terminal):
                err.print(str(steps))
    return refused


def _press(steps: "Jog", key: str) -> None:
    match key:
        case "+" | "=" | "-":
            steps.step(-1 if key == "-" else 1)
        case "[" | "]":
            steps.resize(-1 if key == "[" else 1)
        case "a":
            steps.next_axis()
        case "h":
            err.print("Homing")
            steps.home()
        case _ if key.isascii() and key.isdigit():
            steps.select(int(key) - 1)


def _keys(text: str) -> list[str]:
    """An escape sequence is one key, so that its digits and brackets do nothing."""
    return [_ARROWS.get(key[-1], "") if len(key) > 1 else key.lower() for key in _KEY.findall(text)]


def _piped_keys() -> list[str]:
    """All are read before anything moves, so that a stalled pipe cannot keep a live rig waiting."""
    text = ""
    while (key := sys.stdin.read(1)) and key.lower() not in _QUIT:
        text += key
        if len(text) > _MOST_KEYS:
            raise InputError(f"jog takes at most {_MOST_KEYS} keys from a pipe. Use a trajectory instead.")
    return _keys(text)


@contextlib.contextmanager
def _keyboard() -> Iterator[Iterator[str]]:
    """Keys as they are pressed, and an empty one whenever the display is due. Ctrl-C still signals."""
    import termios
    import tty

    terminal = sys.stdin.fileno()
    before = termios.tcgetattr(terminal)

    def keys() -> Iterator[str]:
        while True:
            if not select.select([terminal], (), (), _REFRESH)[0]:
                yield ""
                continue
            try:
                typed = _keys(os.read(terminal, 4096).decode(errors="replace") or "q")
            except OSError:  # the terminal has gone
                return
            if any(key in _QUIT for key in typed):
                return
            for key in typed:
                yield key
                if key in ("+", "=", "-", "h"):  # a held key must not queue steps for after its release
                    if select.select([terminal], (), (), 0)[0] and b"q" in os.read(terminal, 4096):
                        return
                    break

    tty.setcbreak(terminal)
    try:
        yield keys()
    finally:
        with contextlib.suppress(termios.error):
            termios.tcsetattr(terminal, termios.TCSAFLUSH, before)
