"""The live page. Every request goes to a server that the test itself started, on loopback."""

import contextlib
import http.client
import json
import socket
import subprocess
import sys
import tracemalloc
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest

from flexhost.controller.errors import Fault, Stopped
from flexhost.controller.log.reader import read_log
from flexhost.controller.loop.records import TICK, Mode, Phase, blank
from flexhost.controller.plan import find_trajectory, make_plan
from flexhost.controller.precompute import build_machine
from flexhost.controller.rig.load import load_rig
from flexhost.live.feed import Feed
from flexhost.live.server import MOST_CONNECTIONS
from flexhost.live.sketch import sketch
from flexhost.live.view import LiveView
from flexhost.opening import open_session


@pytest.fixture
def view(stage, monkeypatch):
    monkeypatch.setattr("flexhost.live.view._WATCHED", 0.0)  # nobody is waiting to see the end
    with LiveView(stage, "a run", simulated=True) as live:
        yield live


@contextlib.contextmanager
def started(machine, log):
    with open_session(machine, "virtual", log) as session:
        session.connect()
        session.start()
        yield session


def ask(view, method, path, query=None, **headers):
    address = urlsplit(view.url)
    with contextlib.closing(http.client.HTTPConnection(address.netloc, timeout=60)) as connection:
        connection.request(method, f"{path}?{address.query if query is None else query}", headers=headers)
        reply = connection.getresponse()
        return reply.status, reply.read()


def state(view):
    return json.loads(ask(view, "GET", "/state")[1])


def test_it_listens_on_loopback_with_a_new_token_each_run(view, stage):
    with LiveView(stage, "another", simulated=True) as other:
        assert urlsplit(other.url).query != urlsplit(view.url).query
    assert view._server.socket.getsockname()[0] == "127.0.0.1"


@pytest.mark.parametrize(
    "wrong",
    [
        {"query": ""},
        {"query": "token=%C3%A9"},
        {"Host": "elsewhere.invalid"},
        {"Origin": "http://elsewhere.invalid"},
        {"Origin": "null"},
    ],
)
def test_a_request_without_the_token_or_from_another_site_sees_and_stops_nothing(view, wrong):
    for method, path in (("GET", "/"), ("GET", "/scene"), ("GET", "/state"), ("POST", "/stop")):
        assert ask(view, method, path, **wrong)[0] == 403
    assert state(view)["stopping"] is False


def test_stop_is_the_only_action_and_following_a_link_does_not_take_it(view):
    assert [route for route in view._server.routes if route[0] != "GET"] == [("POST", "/stop")]
    assert ask(view, "GET", "/stop")[0] == 404 and state(view)["stopping"] is False


def test_stop_before_the_start_keeps_the_rig_from_moving(view, stage, tmp_path):
    ask(view, "POST", "/stop")
    with pytest.raises(Stopped), started(stage, tmp_path / "a.mcap") as session:
        view.watch(session.supervisor)
        session.home()
    assert not np.ptp(read_log(tmp_path / "a.mcap").ticks["command"], axis=0).any()
    assert state(view)["ending"]["status"] == "stopped"


def test_stalled_clients_are_shed_and_hold_up_neither_the_run_nor_stop(view, stage, tmp_path, monkeypatch):
    monkeypatch.setattr("flexhost.live.server._Handler.timeout", None)
    address = urlsplit(view.url)
    with contextlib.ExitStack() as stack, started(stage, tmp_path / "a.mcap") as session:
        stalled = [
            stack.enter_context(socket.create_connection((address.hostname, address.port), timeout=60))
            for _ in range(MOST_CONNECTIONS + 1)
        ]
        assert stalled[0].recv(1) == b""
        view.watch(session.supervisor)
        with view._lock:  # as if a reader were stuck in mid-frame
            session.home()
        assert ask(view, "POST", "/stop")[0] == 200
        with pytest.raises(Stopped):
            session.follow(make_plan(stage, find_trajectory(stage, None)))


def test_the_page_is_told_of_a_fault(view, stage, tmp_path):
    with started(stage, tmp_path / "a.mcap") as session:
        view.watch(session.supervisor)
        assert state(view)["ending"] is None
        session.supervisor.finish(Fault("overheat", "Too hot."))
    ending = state(view)["ending"]
    assert ending["status"] == "fault" and ending["message"].startswith("Too hot.")


def test_the_feed_keeps_a_one_tick_spike_in_fixed_memory(stage):
    feed, block = Feed(stage), np.zeros(100, TICK)
    block["mode"] = Mode.FEEDFORWARD
    tracemalloc.start()
    for second in range(600):
        block["time"], block["error"][37, 1] = second + np.arange(100) / 100, -3e-6 * (second == 595)
        feed.take(block.copy())
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    frame = feed.frame()
    assert held < 10 * block.nbytes and min(frame["error"][1]) == -3.0
    assert (frame["time"][0], frame["time"][-1]) == (590, 599.99)


def test_a_flexures_sketch_follows_its_platform_by_the_stated_magnification(stage):
    drawn, tick, pose = sketch(stage), blank(TICK), np.array([10e-6, -20e-6, 5e-6])
    tick["position"][:3] = stage.home_command + stage.travel(pose) * stage.scale
    centre = next(points[0] for kind, points in drawn.strokes if kind == "platform")
    assert (drawn.points(tick) - drawn.rest)[centre] == pytest.approx(pose * float(drawn.caption.split()[-2]))


def test_the_3r_shows_its_cables_and_its_servos_health(tmp_path):
    machine, tick = build_machine(load_rig("cable-3r")), blank(TICK)
    drawn, feed = sketch(machine), Feed(machine)
    tick["measured"][2] = np.radians(20)  # each cable then spans 40° of a 65 mm circle, and 112 mm of height
    cables = np.array([drawn.points(tick)[points] for kind, points in drawn.strokes if kind == "drive"])
    length = np.hypot(0.130 * np.sin(np.radians(20)), 0.112)
    assert np.linalg.norm(cables[:, 1] - cables[:, 0], axis=1) == pytest.approx([length] * 3)
    with started(machine, tmp_path / "a.mcap") as session:
        session.supervisor.observers.append(feed.take)
        session.dwell(0.1, Phase.DRIVE)
    health = {label: value for label, value, *_ in feed.frame()["health"]}
    assert (health["Temperature"], health["Supply"]) == ("30 °C", "12.0 V")


@pytest.mark.realtime
def test_the_stop_button_stops_a_run_and_the_page_shows_how_it_ended(tab, tmp_path, markup):
    Path(tmp_path / "slow.csv").write_text("t_s,x_um,y_um,z_um\n0,0,0,0\n600,50,0,0\n")
    patient = [
        "safety.silence_ms=2000",
        "safety.overrun_ms=2000",
        "safety.packet_loss_percent=99",
        "loop.rate_hz=25",
        "limits.following_error_mm=1",
    ]
    keys = [f"--set={key}" for key in (f"name={json.dumps(markup)}", *patient)]
    command = [
        sys.executable,
        "-m",
        "flexhost",
        "run",
        "3pss",
        "slow.csv",
        "--sim",
        "--live",
        "--json",
        *keys,
    ]
    with subprocess.Popen(
        command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as run:
        try:
            url = next(line.split()[-1] for line in run.stderr if line.startswith("Live page"))
            tab.goto(url)
            tab.wait_for_selector("#status:text-matches('Tracking|Fault|Stopped')")
            assert tab.inner_text("#status") == "Tracking", tab.inner_text("#message")
            tab.click("#stop")
            tab.wait_for_selector("#stop:disabled")
            summary = json.loads(run.communicate(timeout=120)[0])
        finally:
            run.terminate()
    assert (run.returncode, summary["status"]) == (130, "stopped")
    assert (tab.inner_text("#status"), tab.inner_text("#message")) == ("Stopped", summary["left"])
    assert tab.text_content("#title") == f"{markup}: slow.csv" and tab.locator("#acted").count() == 0
    assert "Missed ticks" in tab.inner_text("#health") and tab.locator("canvas").count() == 7
    assert {urlsplit(each).netloc for each in tab.requested} == {urlsplit(url).netloc}
