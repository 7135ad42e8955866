import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from flexhost.controller.log.format import COLUMNS, FORMAT, Bounds, Event, Header
from flexhost.controller.log.reader import RunLog
from flexhost.controller.loop.records import Mode, Phase
from flexhost.controller.precompute import build_machine
from flexhost.controller.rig.load import load_rig


@pytest.fixture(scope="session")
def stage():
    return build_machine(load_rig("3pss"))


@pytest.fixture
def markup():
    """A name that would act if a page, plotly or a spreadsheet took it for anything but text."""
    return "=1+1<b id=acted>a</b></script><a href='#acted'>&amp;%{y}</a>"


@pytest.fixture
def made_log():
    """Makes the log of a run that homed at its first tick, from its poses. The sensor has no delay."""

    def make(target, measured, true=None, axes=("x", "y"), rate=100.0):
        count = len(target)
        header = Header(
            format=FORMAT,
            version="0",
            started="2025-01-01T00:00:00+00:00",
            site="hardware" if true is None else "virtual",
            rig=load_rig("3pss").document(),
            calibration=None,
            rate_hz=rate,
            axes=axes,
            actuator_count=1,
            actuator_unit="m",
            sensor_axes=(),
            true_axes=() if true is None else axes,
            measured_by=None if measured is None else "a ruler",
            limits=Bounds("actuator", 1e6, "µm", (0.0, 3e-4), (None, None), 3e-3),
        )
        ticks = {"phase": np.full(count, Phase.TRACK)}
        for column in COLUMNS:
            shape = count if column.width(header) is None else (count, column.width(header))
            ticks[column.field] = np.zeros(shape, int if column.shape == "integer" else float)
        time = np.arange(count) / rate
        ticks |= {"time": time, "measured_time": time.copy(), "target": target, "measured": measured}
        ticks["mode"][:] = Mode.FEEDFORWARD
        ticks["mode"][:1], ticks["phase"][:1] = Mode.ZERO, Phase.HOME
        truth = np.zeros((0, 1)) if true is None else np.column_stack([time, true])
        events = [
            Event(0.0, "trajectory", "made", {}),
            Event(count / rate, "end", "", {"status": "completed"}),
        ]
        return RunLog(Path("made.mcap"), header, ticks, truth, events, whole=True)

    return make


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if program is None:
        pytest.skip("Chromium is not on PATH, so pages cannot be opened")
    playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, chromium_sandbox=os.geteuid() != 0)


@pytest.fixture
def tab(browser):
    """A tab that fails its test on any console error, and lists its requests in `requested`."""
    page, errors = browser.new_page(), []
    page.requested = []
    page.set_default_timeout(120_000)
    page.on("request", lambda request: page.requested.append(request.url))
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    yield page
    page.close()
    assert errors == []
