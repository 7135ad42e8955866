import subprocess
import sys
import threading

import numpy as np
import pytest

import flexhost
from flexhost.controller.log.reader import read_log

SPEED_LIMIT = 3e-3  # m/s: ten strokes a second


@pytest.fixture
def log(tmp_path):
    return tmp_path / "run.mcap"


def test_an_array_runs_and_comes_back_as_arrays_equal_to_the_logs(log):
    times = np.linspace(0, 1, 101)
    poses = np.outer(np.sin(np.pi * times) ** 2, [20e-6, 0, 10e-6])
    with flexhost.open_rig("3pss", "virtual", log=log) as rig:
        result = rig.run(poses, times)
    np.testing.assert_allclose(result.time, times, atol=1e-9)
    np.testing.assert_allclose(result.target, poses, atol=1e-9)
    np.testing.assert_allclose(result.measured, poses, rtol=0, atol=0.2e-6)
    assert 0 < result.rms["x"] < 0.1e-6
    stored = flexhost.read_run(log)
    assert stored.status == "completed"
    for name in ("measured", "true", "true_error", "command"):
        np.testing.assert_allclose(getattr(stored, name), getattr(result, name), atol=2e-12)


def test_later_runs_still_count_from_home(log):
    with flexhost.open_rig("3pss", "virtual", log=log) as rig:
        rig.move_to([30e-6, 0, 0])
        np.testing.assert_allclose(rig.measured, [30e-6, 0, 0], atol=0.1e-6)
        rig.wait(1.0)
        for _ in range(2):
            assert np.abs(rig.run([[0, 0, 0], [0, 0, 5e-6]], [0, 0.5]).true_error).max() < 0.5e-6


def test_a_refused_move_moves_nothing_and_the_rig_stays_usable(log):
    with flexhost.open_rig("3pss", "virtual", log=log) as rig:
        for move in (lambda: rig.run([[0, 0, 0], [0, 0, 1e-3]], [0, 9]), lambda: rig.move_to([0, 0, 1e-3])):
            with pytest.raises(flexhost.InputError, match="stroke"):
                move()
        with pytest.raises(flexhost.InputError, match="3 numbers"):
            rig.move_to([0, 0])
        rig.wait(0.1)
    run = read_log(log)
    assert run.status == "completed"
    assert np.ptp(run.ticks["command"], axis=0).max() == 0


def test_an_exception_in_the_users_code_stops_the_rig_and_is_not_swallowed(log):
    with pytest.raises(ZeroDivisionError), flexhost.open_rig("3pss", "virtual", log=log) as rig:
        rig.move_to([1e-5, 0, 1 / 0])
    assert read_log(log).status == "stopped"


def test_a_stop_latches(log):
    with flexhost.open_rig("3pss", "virtual", log=log) as rig:
        rig.stop()
        for _ in range(2):
            with pytest.raises(flexhost.Stopped):
                rig.home()


def test_streamed_steps_are_smoothed_and_limited_and_never_overshoot(log):
    with flexhost.open_rig("3pss", "virtual", log=log) as rig:
        with rig.stream() as send:
            for z in [120e-6] * 20 + [-120e-6] * 20:
                send([0, 0, z])
                rig.wait(0.03)
            with pytest.raises(flexhost.InputError, match="stroke"):
                send([0, 0, 1e-3])
        assert rig.measured[2] == pytest.approx(-120e-6, abs=0.1e-6)
    result = flexhost.read_run(log)
    z = result.target[:, 2]
    assert 119e-6 < z.max() <= 120e-6
    assert z.min() >= -120e-6
    assert np.abs(np.diff(result.command, axis=0)).max() * 100 < 0.7 * SPEED_LIMIT
    assert np.abs(np.diff(z, 2)).max() < 3e-6
    assert not read_log(log).ticks["limited"].any()


def test_a_goal_sent_after_its_stream_has_ended_moves_nothing(log):
    with flexhost.open_rig("3pss", "virtual", log=log) as rig:
        with rig.stream() as send:
            send([0, 0, 100e-6])
        with pytest.raises(flexhost.InputError, match="has ended"):
            send([0, 0, 101e-6])
        rig.wait(0.05)
        assert rig.measured[2] == pytest.approx(100e-6, abs=0.1e-6)


def test_overrides_may_be_numpys_numbers_and_paths(tmp_path):
    rig = flexhost.load_rig("3pss", {"simulation.seed": np.arange(4)[3], "actuators.port": tmp_path})
    assert (rig.simulation.seed, *rig.actuators.ports) == (3, str(tmp_path))


def test_a_law_that_cannot_be_called_is_refused_before_the_rig_is_opened(log):
    opening = flexhost.open_rig("3pss", "virtual", log=log, law=Integrator)
    with pytest.raises(flexhost.InputError, match="instance"), opening:
        pass


def test_a_stream_that_goes_quiet_stops_the_rig(log):
    with pytest.raises(flexhost.Fault) as caught, flexhost.open_rig("3pss", "virtual", log=log) as rig:  # noqa: SIM117
        with rig.stream() as send:
            send([10e-6, 0, 0])
            rig.wait(2.0)
    assert caught.value.code == "stream-quiet"
    assert flexhost.read_run(log).time[-1] == pytest.approx(0.5, abs=0.02)


class Integrator:
    total = 0.0

    def __call__(self, state):
        self.total = self.total - 10 * state.error * state.dt
        return self.total


def test_a_users_law_closes_the_loop(tmp_path):
    def error(name, law):
        with flexhost.open_rig("3pss-open-loop", "virtual", log=tmp_path / name, law=law) as rig:
            rig.move_to([0, 0, 50e-6])
            rig.wait(1.0)
            return abs(rig.measured[2] - 50e-6)

    assert error("closed", Integrator()) < 0.1e-6 < 1e-6 < error("open", None)


@pytest.mark.parametrize("law", [lambda state: 1 / 0, lambda state: [0.0], lambda state: [np.nan] * 3])
def test_a_failing_law_stops_the_rig(log, law):
    with (
        pytest.raises(flexhost.Fault, match="control law"),
        flexhost.open_rig("3pss", "virtual", log=log, law=law) as rig,
    ):
        rig.run("circle")


@pytest.mark.realtime
def test_a_law_that_cannot_reach_the_loops_process_is_refused(log):
    lock = threading.Lock()
    opening = flexhost.open_rig("3pss", "sim", log=log, law=lambda state: lock)
    with pytest.raises(flexhost.InputError, match="cannot be copied"), opening:
        pass


@pytest.mark.realtime
def test_a_script_without_a_main_guard_runs_its_own_law_beside_its_own_models_module(tmp_path):
    (tmp_path / "models.py").write_text("def offset(state):\n    return [0, 0, 2e-6]\n")
    (tmp_path / "script.py").write_text(
        "import flexhost, models\n"
        "print('started')\n"
        "rig = flexhost.load_rig('3pss', {'safety.silence_ms': 2000, 'safety.overrun_ms': 2000})\n"
        "with flexhost.open_rig(rig, 'sim', law=lambda state: models.offset(state)) as stage:\n"
        "    print(round(stage.run([[0, 0, 0]] * 2, [0, 0.3]).measured[-1, 2] * 1e6))\n"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout.split(), done.stderr) == (["started", "2"], "")


def test_a_rig_that_a_notebook_never_closes_is_closed_with_python(log):
    cell = (
        "import contextlib, sys, flexhost\n"
        "held = contextlib.ExitStack()\n"
        "held.enter_context(flexhost.open_rig('3pss', 'virtual', log=sys.argv[1])).wait(0.1)\n"
    )
    done = subprocess.run([sys.executable, "-c", cell, log], capture_output=True, text=True)
    assert (read_log(log).status, done.stderr) == ("completed", "")


def test_check_opens_no_port_and_names_the_violations():
    assert flexhost.check("3pss", "circle") == []
    assert [found.code for found in flexhost.check("3pss", [[0, 0, 0], [0, 0, 0.2e-3]], [0, 9])] == ["stroke"]
