"""The highest rate that a whole rig sustains, beside the wire's ceiling and a plain loop."""

import contextlib
import math
import tempfile
import time
from collections.abc import Iterable, Iterator
from typing import Any
from unittest import mock

from benchmarks.figures import Figure
from benchmarks.plain_loops import PlainCableLoop, PlainGcsLoop
from benchmarks.rigs import CABLE, FLEXURE, UNPACED, configured, machine_for, running, track
from flexhost.controller.errors import Fault
from flexhost.controller.rig.load import load_rig
from flexhost.hil.link import ADAPTER_LATENCY
from flexhost.hil.simulation import Variant

SECONDS = 3.0
TOLERATED = 0.005  # of ticks

# Sync Write, Sync Read and three replies are 109 bytes, plus 50 µs for each servo and 0.2 ms for the host.
# GCS is full duplex, so only its longer direction counts: 56 bytes of positions.
LINKS = (
    ("Three MX-64, 1 Mbaud", CABLE, 1_000_000, 1 / (109 * 10 / 1e6 + 3 * 50e-6 + 0.2e-3)),
    ("Three GCS axes, 115200", FLEXURE, 115_200, 115_200 / 560),
    ("Three GCS axes, 460800", FLEXURE, 460_800, 460_800 / 560),
)


def paced() -> Iterator[Figure]:
    for link, name, baud, ceiling in LINKS:
        allowed = load_rig(name, {"actuators.baud": baud}).actuators.max_rate(3)
        rates = [math.floor(allowed * percent / 100) for percent in (100, 96, 92, 88, 80, 70, 50)]
        for latency in (0.0, ADAPTER_LATENCY):
            what, variant = f"{link}, latency {latency * 1e3:g} ms", Variant(latency=latency)
            rate, lost = _highest(name, rates, variant, actuators__baud=baud)
            yield Figure(what, rate, "Hz", "ceiling", ceiling, at_least=0.85)
            yield Figure("  readings late or lost at that rate", lost, "%")
            yield Figure(what, rate, "Hz", "plain loop, flat out", _plain_rate(name, baud, variant))


def unpaced() -> Iterator[Figure]:
    """The drivers still budget for a wire, so each gets its fastest, and the check of the rate is lifted."""
    for link, name, keys in (
        ("Three MX-64", CABLE, {"actuators__baud": 4_500_000}),
        ("Three GCS axes", FLEXURE, {"actuators__baud": 921_600}),
    ):
        with mock.patch.object(type(load_rig(name, {}).actuators), "max_rate", return_value=math.inf):
            rate, lost = _highest(name, (2500, 2000, 1750, 1500, 1250, 1000), UNPACED, **keys)
        yield Figure(link, rate, "Hz", at_least=2000)
        yield Figure("  readings late or lost at that rate", lost, "%")


def _highest(name: str, rates: Iterable[float], variant: Variant, **keys: Any) -> tuple[float, float]:
    """The first of `rates` at which few enough ticks are skipped, and the share of readings lost at it."""
    for rate in rates:
        with contextlib.suppress(Fault):
            with running(machine_for(name, loop__rate_hz=rate, **keys), variant) as session:
                ticks = track(session, SECONDS)
            missed, losses = ticks["missed"].sum(), ticks["position_losses"]
            if missed <= TOLERATED * (len(ticks) + missed):
                return rate, (losses[-1] - losses[0]) / len(ticks)
    return 0.0, math.nan


def _plain_rate(name: str, baud: int, variant: Variant) -> float:
    """It runs without deadlines, which is more than it could sustain with them."""
    keys = {"actuators__watchdog_ms": 0} if name == CABLE else {}
    with (
        configured(machine_for(name, actuators__baud=baud, **keys), variant) as rig,
        tempfile.TemporaryFile("w") as file,
        contextlib.closing((PlainCableLoop if name == CABLE else PlainGcsLoop)(rig, file)) as plain,
    ):
        ticks, began = 0, time.monotonic()
        while (now := time.monotonic() - began) < SECONDS / 2:
            with contextlib.suppress(TimeoutError):
                plain.tick(now)
                ticks += 1
    return ticks / now
