"""The real command on real ptys, ended in every unkind way. The emulator outlives it, as hardware would."""

import contextlib
import fcntl
import json
import os
import resource
import signal
import subprocess
import sys
import termios
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from flexhost.controller.errors import InputError
from flexhost.controller.log.reader import read_log
from flexhost.controller.loop.records import Phase
from flexhost.controller.rig.load import load_rig
from flexhost.hil.benches import PtyBench

pytestmark = pytest.mark.realtime

RATE = 50
# A busy machine must not trip the guards that these tests are not about.
PATIENT = [
    f"loop.rate_hz={RATE}",
    "safety.silence_ms=2000",
    "safety.overrun_ms=2000",
    "safety.packet_loss_percent=99",
    "limits.following_error_mm=1",
]


def eventually(condition, patience=240.0):
    deadline = time.monotonic() + patience
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.1)


def alive(pid):
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    return False


class Controller:
    """An emulated PI controller that remembers what it was sent."""

    def __init__(self):
        self.bench = PtyBench(load_rig("3pss"))
        (self.port,) = self.bench.site.ports

        def listen(simulation):
            emulator, simulation.probe = simulation.actuator_links[0].emulator, bytearray()
            receive = emulator.receive
            emulator.receive = lambda data, *rest: simulation.probe.extend(data) or receive(data, *rest)

        self.bench.call(listen)

    def heard(self):
        return self.bench.call(lambda simulation: bytes(simulation.probe))

    def halted(self):
        """Whether a stop (byte 24) came after the last move."""
        heard = self.heard()
        return heard.rfind(b"\x18") > heard.rfind(b"MOV") > 0


class Flexhost:
    """`flexhost run 3pss` on a terminal of its own, once it is tracking."""

    def __init__(self, log, arguments):
        self.log = log
        self.terminal, theirs = os.openpty()
        self.process = subprocess.Popen(
            [*command(log, arguments), "--json"],
            stdin=theirs,
            stdout=subprocess.PIPE,
            stderr=theirs,
            start_new_session=True,
            preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
        )
        os.close(theirs)
        os.set_blocking(self.terminal, False)
        self.shown, self.children = b"", {}
        self._closing = threading.Event()
        self._reader = threading.Thread(target=self._read_terminal, daemon=True)
        self._reader.start()

    def wait_until_tracking(self):
        def tracking():
            assert self.process.poll() is None, self.shown.decode()
            with contextlib.suppress(InputError):
                return (read_log(self.log).ticks["phase"] == Phase.TRACK).sum() > RATE / 2

        eventually(tracking)
        pid = self.process.pid
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            serves_ptys = any(
                os.path.realpath(fd).endswith("ptmx") for fd in Path(f"/proc/{child}/fd").iterdir()
            )
            self.children["emulator_process" if serves_ptys else "loop"] = int(child)
        self.shared = [
            line for line in Path(f"/proc/{pid}/maps").read_text().splitlines() if "/dev/shm" in line
        ]

    def close_terminal(self):
        if not self._closing.is_set():
            self._closing.set()
            self._reader.join()
            os.close(self.terminal)

    def end(self):
        """The exit status and the summary, once nothing of the run is left."""
        output, _ = self.process.communicate(timeout=120)
        eventually(lambda: not any(map(alive, self.children.values())), 60)
        assert all(line.endswith("(deleted)") for line in self.shared)
        assert b"Traceback" not in self.shown
        return self.process.returncode, json.loads(output) if output else None

    def _read_terminal(self):
        while not self._closing.wait(0.05):
            with contextlib.suppress(OSError):
                self.shown += os.read(self.terminal, 65536)


def command(log, arguments):
    overrides = [word for override in PATIENT for word in ("--set", override)]
    return [sys.executable, "-m", "flexhost", "run", "3pss", "--yes", "--log", log, *overrides, *arguments]


@pytest.fixture(scope="module")
def controller():
    """Shared, so that each run also has to take over from where the last one left the rig."""
    controller = Controller()
    yield controller
    controller.bench.close()


@pytest.fixture
def start(tmp_path, controller):
    started, times = [], np.arange(0, 600, 0.5)  # so long that no run ends by itself, however slow the test
    circle = np.column_stack([times, 20 * np.cos(times), 20 * np.sin(times)])
    np.savetxt(tmp_path / "long.csv", circle, delimiter=",", header="t_s,x_um,y_um", comments="")

    def start(*arguments):
        where = () if "--sim" in arguments else ("--set", f"actuators.port={controller.port}")
        started.append(
            Flexhost(tmp_path / f"run-{len(started)}.mcap", [tmp_path / "long.csv", *where, *arguments])
        )
        started[-1].wait_until_tracking()
        return started[-1]

    yield start
    for run in started:
        run.process.kill()
        run.process.communicate()
        for pid in filter(alive, run.children.values()):
            os.kill(pid, signal.SIGKILL)
        run.close_terminal()


def test_a_second_flexhost_is_refused_and_ctrl_z_stops_the_first(start, controller, tmp_path):
    run = start()
    arguments = ["--set", f"actuators.port={controller.port}"]
    second = subprocess.run(command(tmp_path / "second.mcap", arguments), capture_output=True, text=True)
    assert second.returncode == 2 and "in use by another program" in second.stderr
    os.write(run.terminal, b"\x1a")
    status, summary = run.end()
    assert (status, summary["status"]) == (130, "stopped") and controller.halted()


def test_ctrl_c_stops_the_rig_and_more_of_them_do_not_cut_the_parking_short(start, controller):
    run = start("--set", "safety.on_fault=park")
    for _ in range(4):
        os.write(run.terminal, b"\x03")
        time.sleep(0.05)
    status, summary = run.end()
    assert (status, summary["status"], summary["left"]) == (130, "stopped", "The actuators are parked.")
    assert max(controller.bench.call(lambda simulation: simulation.drives.travel)) < -140e-6


def test_sigterm_stops_the_rig(start, controller):
    run = start()
    run.process.terminate()
    assert run.end()[0] == 130 and controller.halted() and read_log(run.log).status == "stopped"


def test_a_closed_terminal_stops_the_rig_and_leaves_no_process_or_pty(start):
    run = start("--sim")
    port = Path(read_log(run.log).event("start").message.split(" on ")[1].split(",")[0])
    made = port.stat().st_ctime_ns
    run.close_terminal()
    assert run.end()[0] == 130 and read_log(run.log).status == "stopped"
    assert set(run.children) == {"loop", "emulator_process"}
    assert not port.exists() or port.stat().st_ctime_ns != made  # another test may have its number by now


@pytest.mark.parametrize(("number", "code"), [(signal.SIGKILL, "loop-died"), (signal.SIGSTOP, "loop-hung")])
def test_the_supervisor_takes_the_ports_from_a_dead_or_hung_loop(start, controller, number, code):
    run = start()
    os.kill(run.children["loop"], number)
    status, summary = run.end()
    assert (status, summary["fault"]["code"]) == (1, code)
    assert summary["left"] == "The actuators are holding." and controller.halted()


def test_the_loop_stops_the_rig_when_its_supervisor_is_killed(start, controller):
    run = start()
    run.process.kill()
    run.end()
    assert controller.halted() and read_log(run.log).status == "incomplete"


def test_after_kill_9_of_everything_the_log_lacks_a_quarter_second_at_most(start, controller):
    for _ in range(3):  # a starved supervisor cannot keep up, whatever its design
        run = start()
        for number in (signal.SIGSTOP, signal.SIGKILL):  # so that neither sees the other die
            for pid in (run.children["loop"], run.process.pid):
                os.kill(pid, number)
        run.end()
        log = read_log(run.log)
        assert log.status == "incomplete" and not controller.halted()
        last = b"MOV 1 %.3f 2 %.3f 3 %.3f\n" % tuple(np.divide(log.ticks["command"][-1], 1e-6))
        _, found, later = controller.heard().rpartition(last)
        if found and later.count(b"MOV") <= 0.25 * RATE:
            return
    pytest.fail(f"{later.count(b'MOV')} commands reached the device and not the log")


def test_a_full_disk_stops_the_rig_and_keeps_what_was_written(start, controller):
    run = start()
    size = run.log.stat().st_size + 5000
    resource.prlimit(run.process.pid, resource.RLIMIT_FSIZE, (size, size))
    status, summary = run.end()
    assert (status, summary["fault"]["code"]) == (1, "log-failed") and controller.halted()
    assert summary["ticks"] > RATE and read_log(run.log).status == "incomplete"
