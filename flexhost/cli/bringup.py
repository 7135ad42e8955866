"""`scan`, `setup` and `doctor`. None of them moves anything."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from flexhost.cli import common
from flexhost.cli.common import FAILED, err, out, print_json, read_rig, showing_progress
from flexhost.controller.errors import InputError, Stopped
from flexhost.drivers.errors import DeviceError, DeviceFault

if TYPE_CHECKING:
    from flexhost.controller.bringup.doctor import Check
    from flexhost.controller.bringup.scan import Finding
    from flexhost.controller.loop.devices import OpenPort
    from flexhost.controller.rig.tables import Rig
    from flexhost.controller.site import Site
    from flexhost.drivers.clock import Clock

_COLOURS = {"ok": "green", "warn": "yellow", "fail": "red"}


def scan(
    ports: Annotated[
        list[str] | None,
        typer.Argument(metavar="[PORT]...", help="Ports to open. Without any, list them and ask about each."),
    ] = None,
    thorough: Annotated[
        bool, typer.Option("--thorough", help="Try every servo ID at every baud rate (half a minute a port).")
    ] = False,
    as_json: common.Json = False,
) -> None:
    """List serial ports, identify the devices on those that you name or confirm, and print rig lines."""
    from flexhost.controller.bringup.ports import list_ports
    from flexhost.controller.bringup.scan import rig_lines

    listed = list_ports()
    stable = {item.device: item.port for item in listed}
    chosen = list(dict.fromkeys(stable.get(port, port) for port in ports or ()))
    if not ports and not as_json:
        for item in listed:
            out.print(f"{item.port}  ({item.description})")
        if listed and sys.stdin.isatty():  # a pipe cannot confirm: it does not know what is plugged in
            err.print("Only confirm the ports of this rig. Another device may act on the queries.")
            chosen = [item.port for item in listed if _ask(f"Open {item.port}? [y/N] ") in ("y", "yes")]
        if not chosen:
            none = "There are no serial ports. Check the USB cables."
            out.print("Nothing was opened. To identify a device, run: flexhost scan PORT" if listed else none)
    findings = []
    for port in chosen:
        findings.append(finding := _identify(port, thorough))
        if not as_json:
            out.print(port, style="bold")
            out.print(*(f"  {line}" for line in (*finding.lines, finding.advice) if line), sep="\n")
    usable, lines = all(finding.table for finding in findings), rig_lines(findings)
    if as_json:
        found = [asdict(finding) for finding in findings]
        print_json({"ok": usable, "ports": list(map(asdict, listed)), "found": found, "rig": lines})
    elif lines:
        out.print(f"\nFor the rig file:\n\n{lines}")
    if not usable:
        raise typer.Exit(FAILED)


def setup(
    rig: common.RigArgument,
    winch: Annotated[
        int | None, typer.Option(help="Make the only servo on the bus this winch, and do nothing else.")
    ] = None,
    overrides: common.Overrides = None,
    calibration: common.CalibrationFile = None,
    sim: common.Sim = False,
    virtual: common.Virtual = False,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Show each change, but do not ask.")] = False,
    as_json: common.Json = False,
) -> None:
    """Give new servos their IDs, baud rate and return delay, and configure the IMU. Shows changes first."""
    from flexhost.controller.bringup.setup import set_up

    with _reaching(read_rig(rig, overrides, calibration), sim, virtual, new=True) as (reached, site, hands):
        operator = _Operator(yes or sim or virtual, hands)
        done = set_up(reached, *_wires(site), operator, winch)
    if as_json:
        print_json({"ok": done, "changes": operator.changes})
    elif done and winch is None:
        out.print(f"Set up. Next, run: flexhost doctor {rig}")
    if not done:
        err.print(f"\nNot finished. Do that, then run again: flexhost setup {rig}")
        raise typer.Exit(FAILED)


def doctor(
    rig: Annotated[
        str | None, typer.Argument(metavar="[RIG]", help="Without a rig, only the computer is checked.")
    ] = None,
    overrides: common.Overrides = None,
    calibration: common.CalibrationFile = None,
    sim: common.Sim = False,
    virtual: common.Virtual = False,
    yes: Annotated[bool, typer.Option("--yes", "-y", hidden=True)] = False,
    as_json: common.Json = False,
) -> None:
    """Check ports, devices and this computer's timing, and print the fix for each finding."""
    checks = []
    for check in _examine(read_rig(rig or "cable-3r", overrides, calibration), rig is not None, sim, virtual):
        checks.append(check)
        if not as_json:
            out.print(f"{check.status:5}", style=f"bold {_COLOURS[check.status]}", end="")
            out.print(f"{check.name:14}{check.finding}", *check.fix.splitlines(), sep="\n" + " " * 19)
    healthy = all(check.status != "fail" for check in checks)
    if as_json:
        print_json({"ok": healthy, "checks": [asdict(check) for check in checks]})
    if not healthy:
        raise typer.Exit(FAILED)


def _identify(name: str, thorough: bool) -> "Finding":
    from flexhost.controller.bringup.ports import holders
    from flexhost.controller.bringup.scan import Finding, identify
    from flexhost.controller.site import Site

    if others := holders(name):
        return Finding(name, (f"Not opened: it is in use by {', '.join(others)}",))
    open_port, clock = _wires(Site())
    try:
        with showing_progress(f"Listening to {name}"), contextlib.closing(open_port(name, 115200)) as port:
            return identify(port, clock, thorough)
    except (DeviceError, DeviceFault) as error:
        return Finding(name, (str(error),))


def _examine(rig: "Rig", with_devices: bool, sim: bool, virtual: bool) -> Iterator["Check"]:
    from flexhost.controller.bringup import wakeups
    from flexhost.controller.bringup.doctor import check_computer, check_devices, check_ports

    if with_devices:
        with _reaching(rig, sim, virtual) as (rig, site, _):
            ports = [] if site.stepped else list(check_ports(rig))
            yield from ports
            if all(check.status != "fail" or check.name == "latency-timer" for check in ports):
                yield from check_devices(rig, *_wires(site))
        if site.stepped:  # virtual time does not depend on the computer
            return
    loop = rig.loop
    yield from check_computer(
        wakeups.measure(rig.rate, loop.spin_us / 1e6, loop.realtime, loop.core), rig.rate
    )


@contextlib.contextmanager
def _reaching(
    rig: "Rig", sim: bool, virtual: bool, new: bool = False
) -> Iterator[tuple["Rig", "Site", Callable[[str], None] | None]]:
    """The rig on its ports, its site and, in simulation, hands to plug with. `new` is out of the box."""
    from flexhost.cli.driving import site_from
    from flexhost.controller.session import check_ports
    from flexhost.controller.site import Site

    if site_from(sim, virtual) == "hardware":
        check_ports(rig)
        yield rig, Site(), None
        return
    with showing_progress("Building the simulated rig (the first use compiles it)"):
        from flexhost.hil import factory
        from flexhost.hil.benches import PtyBench, SteppedBench

        kind = PtyBench if sim else SteppedBench
        bench = kind(*factory.unboxed(rig)) if new else kind(rig)
    with contextlib.closing(bench):

        def hands(command: str) -> None:
            bench.call(partial(factory.carry_out, command))

        for command in factory.first_commands(rig) if new else ():
            hands(command)
        yield rig.on_ports(bench.site.ports or ()), bench.site, hands


def _wires(site: "Site") -> tuple["OpenPort", "Clock"]:
    from flexhost.drivers.clock import WallClock
    from flexhost.drivers.port import SerialPort

    return site.stepped or (SerialPort, WallClock())


@dataclass
class _Operator:
    """The person at the terminal. In simulation `hands` do the plugging."""

    agreed: bool
    hands: Callable[[str], None] | None
    changes: list[str] = field(default_factory=list)

    def tell(self, line: str) -> None:
        err.print(line)

    def approve(self, changes: Sequence[str]) -> None:
        err.print(*(f"  {change}" for change in changes), sep="\n")
        answer = "y" if self.agreed else _ask("Make these changes? [y/N] ")
        if answer is None:
            raise InputError(
                "\nNobody answered, so those changes were not made. To run unattended, add --yes."
            )
        if answer not in ("y", "yes"):
            raise Stopped("Those changes were not made.")
        self.changes += changes

    def connect_servos(self, winches: Sequence[int]) -> bool:
        which = " and ".join(map(str, winches))
        request = (
            f"Switch the servos' power off, add the servo of winch {which} to the chain, and switch it on."
        )
        return self._does(request, [f"plug {winch}" for winch in winches])

    def power_cycle_sensor(self) -> bool:
        return self._does(
            "Switch the IMU off and on, leaving its USB adapter plugged in.", ["power-cycle sensor"]
        )

    def _does(self, request: str, commands: Sequence[str]) -> bool:
        err.print(request, style="bold")
        if self.hands is None:
            return _ask("Press Enter when that is done, or q to stop: ") not in (None, "q")
        for command in commands:
            self.hands(command)
        return True


def _ask(question: str) -> str | None:
    """The answer in lower case, or None if nobody is there."""
    err.print(question, end="")
    answer = sys.stdin.readline()
    return answer.strip().lower() if answer else None
