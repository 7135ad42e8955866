"""Checks a rig's ports, its devices and the computer, moving nothing. Each finding comes with its fix."""

import contextlib
import grp
import os
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from flexhost.controller.bringup.ports import ROOT, holders, latency_timer
from flexhost.controller.bringup.wakeups import Wakeups
from flexhost.controller.loop.devices import OpenPort
from flexhost.controller.loop.realtime import LOOP_PRIORITY
from flexhost.controller.preflight import link_violations
from flexhost.controller.rig.tables import Rig
from flexhost.drivers.clock import Clock
from flexhost.drivers.devices import Actuators, SensorSettings
from flexhost.drivers.dynamixel.driver import DynamixelWinches
from flexhost.drivers.errors import DeviceError, DeviceFault
from flexhost.drivers.port import SerialPort
from flexhost.drivers.streaming import RATE_TOLERANCE

Status = Literal["ok", "warn", "fail"]

_EXCHANGES = 20
_PATIENCE = 0.1  # s for one of them
_LISTEN = 1.0  # s
_TOLERATED_MISSES = 0.1  # the lasting share of ticks at which a run stops
_PUNCTUAL = 0.1  # of a period
_UDEV_RULE = 'ACTION=="add", SUBSYSTEM=="usb-serial", DRIVER=="ftdi_sio", ATTR{latency_timer}="1"'


@dataclass(frozen=True)
class Check:
    """A run works in spite of a warning, only less well. `value` is the measurement, in SI."""

    name: str
    status: Status
    finding: str
    fix: str = ""
    value: float | None = None


def check_ports(rig: Rig, root: Path = ROOT) -> Iterator[Check]:
    """What can be told without sending anything."""
    for table in filter(None, (rig.actuators, rig.sensor)):
        for port in table.ports:
            if not Path(port).exists():
                yield Check("port", "fail", f"{port} does not exist.", "To find it, run: flexhost scan")
                continue
            yield _permission(port)
            if others := holders(port, root):
                finding = f"{port} is open in {', '.join(others)}."
                yield Check("port-in-use", "fail", finding, "Close that program, or disconnect it.")
            else:
                yield Check("port-in-use", "ok", f"No other program of yours has {port} open.")
            if not others and (latency_timer(port, root) or 1) > 1:
                with contextlib.suppress(DeviceError):  # opening lowers the timer, as it would for a run
                    SerialPort(port, table.baud).close()
            if (timer := latency_timer(port, root)) is not None:
                yield _latency(port, timer, table is rig.actuators and timer / 1e3 > 1 / rig.rate)


def check_devices(rig: Rig, open_port: OpenPort, clock: Clock) -> Iterator[Check]:
    """Connect as a run does, and take no control."""
    for name, checks in (
        ("sensor", _sensor(rig.sensor, open_port, clock) if rig.sensor else ()),
        ("actuators", _actuators(rig, open_port, clock)),
    ):
        try:
            yield from checks
        except (DeviceError, DeviceFault) as error:
            finding, stop, fix = str(error).partition(". ")
            yield Check(name, "fail", finding + stop.strip(), fix)


def check_computer(wakeups: Wakeups, rate: float) -> Iterator[Check]:
    if refused := [name for name, given in wakeups.granted.items() if not given]:
        fix = (
            f"Run: printf '%s - rtprio {LOOP_PRIORITY}\\n%s - memlock unlimited\\n' $USER $USER "
            "| sudo tee /etc/security/limits.d/flexhost.conf, then log in again."
        )
        if refused == ["core"]:
            fix = "Set loop.core to a core that this process may use, or remove the key."
        yield Check("real-time", "warn", f"Refused: {', '.join(refused)}.", fix)
    elif wakeups.granted:
        yield Check("real-time", "ok", "Priority, locked memory and a core are granted.")
    else:
        yield Check("real-time", "ok", "Not asked for, as loop.realtime is false.")
    finding = (
        f"At {rate:g} Hz, 99 % of wake-ups were within {wakeups.late_p99 * 1e6:.0f} µs and the worst was "
        f"{wakeups.late_max * 1e6:.0f} µs late; {wakeups.missed * 100:.1f} % of ticks were missed."
    )
    fix = "Close other programs, run on mains power with real-time priority, or lower loop.rate_hz."
    status = _grade(wakeups.late_p99 > _PUNCTUAL / rate, wakeups.missed > _TOLERATED_MISSES)
    yield Check("wake-up", status, finding, fix * (status != "ok"), wakeups.late_p99)


def _permission(port: str) -> Check:
    if os.access(port, os.R_OK | os.W_OK):
        return Check("permission", "ok", f"You may read and write {port}.")
    group = "dialout"
    with contextlib.suppress(KeyError):
        owners = Path(port).stat().st_gid
        group = grp.getgrgid(owners).gr_name if owners else group  # joining root's group is never the fix
    fix = f"Run: sudo usermod -aG {group} $USER, then log in again."
    return Check("permission", "fail", f"You may not read and write {port}.", fix)


def _latency(port: str, timer: int, too_slow: bool) -> Check:
    finding = f"The USB adapter of {port} holds bytes for up to {timer} ms."
    fix = (
        f"Run: echo 1 | sudo tee /sys/bus/usb-serial/devices/{Path(port).resolve().name}/latency_timer\n"
        f"To keep it, put this line in /etc/udev/rules.d/99-flexhost.rules: {_UDEV_RULE}"
    )
    return Check("latency-timer", _grade(timer > 1, too_slow), finding, fix * (timer > 1), timer / 1e3)


def _sensor(settings: SensorSettings, open_port: OpenPort, clock: Clock) -> Iterator[Check]:
    with contextlib.closing(open_port(settings.ports[0], settings.baud)) as port:
        sensor = settings.build(port, clock)
        yield Check("sensor", "ok", sensor.connect())
        period, bad, fresh, watched = 1 / settings.rate_hz, sensor.reading.bad_packets, 0, 0.0
        end = clock.now() + max(_LISTEN, 20 * period)
        while (polled := clock.now()) < end:
            clock.sleep_until(polled + period / 4)
            new, gap = sensor.read(), clock.now() - polled
            if gap < period:  # while this process was not running, the sensor is not to blame
                fresh, watched = fresh + new, watched + gap
        rate, bad = fresh / max(watched, period), sensor.reading.bad_packets - bad
    finding = (
        f"{rate:.0f} new readings a second, of {settings.rate_hz:g}; {bad} packets were lost or corrupt."
    )
    share = rate / settings.rate_hz
    status = _grade(share < 1 - RATE_TOLERANCE or bad > 0.02 * fresh, share < 0.5)
    fix = "Check the cable and its shielding. Readings that come in bunches point to the latency timer."
    yield Check("sensor-rate", status, finding, fix * (status != "ok"), rate)


def _actuators(rig: Rig, open_port: OpenPort, clock: Clock) -> Iterator[Check]:
    settings, count = rig.actuators, rig.mechanism.actuator_count
    if too_fast := link_violations(rig):
        finding, _, fix = too_fast[0].message.partition(". ")
        yield Check("link", "fail", f"{finding}.", fix, settings.max_rate(count))
    else:
        finding = (
            f"The link carries up to {int(settings.max_rate(count))} Hz, and the rig runs at {rig.rate:g}."
        )
        yield Check("link", "ok", finding, value=settings.max_rate(count))
    with contextlib.ExitStack() as stack:
        ports = [
            stack.enter_context(contextlib.closing(open_port(name, settings.baud))) for name in settings.ports
        ]
        actuators = settings.build(ports, clock, count)
        yield Check("actuators", "ok", actuators.connect())
        trip = _round_trip(actuators, clock)
    if trip is not None:
        # The drivers overlap exchanges, so a reply that comes one tick late only ages the reading.
        status = _grade(trip > 1 / rig.rate, trip > 2 / rig.rate)
        finding = (
            f"A reading takes {trip * 1e3:.1f} ms there and back, and a tick is {1e3 / rig.rate:.1f} ms."
        )
        fix = f"Set the latency timer to 1 ms, raise the baud rate, or set loop.rate_hz below {1 / trip:.0f}."
        yield Check("round-trip", status, finding, fix * (status != "ok"), trip)


def _round_trip(actuators: Actuators, clock: Clock) -> float | None:
    """Other drivers time their link while connecting: only this one may be written to before `enable`."""
    if not isinstance(actuators, DynamixelWinches):
        return actuators.reading.health.get("round_trip_s")
    times = []
    for _ in range(_EXCHANGES):
        start = clock.now()
        actuators.write(actuators.reading.values)
        actuators.read(start + _PATIENCE)
        times.append(clock.now() - start)
    return statistics.median(times)


def _grade(poor: bool, unusable: bool) -> Status:
    return "fail" if unusable else "warn" if poor else "ok"
