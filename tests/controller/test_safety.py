"""Latching, recovery, parking and the evidence, in virtual time."""

import contextlib
import itertools
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mcap.records import Message
from mcap.stream_reader import StreamReader
from typer.testing import CliRunner

from flexhost.cli.app import app
from flexhost.controller.errors import Fault, InputError, Stopped
from flexhost.controller.log import writer
from flexhost.controller.log.reader import read_log
from flexhost.controller.log.summary import summarise
from flexhost.controller.loop.devices import longest_parking
from flexhost.controller.loop.records import SETPOINT, TICK, Mode, Phase
from flexhost.controller.plan import make_plan, slowed_to_fit
from flexhost.controller.precompute import build_machine
from flexhost.controller.rig.load import load_rig
from flexhost.controller.session import Session
from flexhost.controller.states import State
from flexhost.controller.trajectory.core import Trajectory
from flexhost.hil.benches import SteppedBench

AWAY = np.array([20e-6, 0.0, 0.0])


class Rig:
    def __init__(self, folder, name="3pss", **overrides):
        self.machine = build_machine(
            load_rig(name, {key.replace("__", "."): v for key, v in overrides.items()})
        )
        self.bench = SteppedBench(self.machine.rig)
        self.simulation = self.bench.simulation
        self._logs = (folder / f"{number}.mcap" for number in itertools.count())

    @contextlib.contextmanager
    def session(self, home=True):
        with Session(self.machine, self.bench.site, next(self._logs)) as session:
            session.connect()
            session.start()
            if home:
                session.home()
            yield session

    def after(self, seconds, action):
        self.simulation.timeline.at(self.bench.clock.now() + seconds, action)

    def travel_um(self):
        self.bench.clock.sleep_until(self.bench.clock.now() + 0.7)
        self.simulation.plant.advance(self.bench.clock.now())
        return self.simulation.drives.travel * 1e6


@pytest.mark.parametrize("ended", [State.COMPLETED, State.STOPPED, State.FAULT])
def test_no_state_follows_an_end(ended):
    for following in State:
        with pytest.raises(RuntimeError, match="cannot become"):
            ended.to(following)


def test_a_fault_latches_and_a_new_session_starts_from_where_the_rig_stands(tmp_path):
    rig = Rig(tmp_path)
    with rig.session() as session:
        rig.after(0.1, rig.simulation.actuator_links[0].emulator.faults()["brown-out"])
        with pytest.raises(Fault, match=r"Stopped at t = \d.* Then run: flexhost home 3pss") as first:
            session.move_to(AWAY)
        with pytest.raises(Fault) as second:
            session.move_to(-AWAY)
        assert second.value is first.value and session.command.min() > 100e-6
    fallen = rig.travel_um()
    with rig.session(home=False) as session:
        session.dwell(0.5, Phase.DRIVE)
    assert fallen.max() < -130 and rig.travel_um() == pytest.approx(-150, abs=3)


@pytest.mark.parametrize("field", ["target", "aim", "offset"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_set_point_that_is_not_finite_trips_before_it_is_sent(tmp_path, field, value):
    rig, row = Rig(tmp_path), np.zeros(1, SETPOINT)
    row["mode"], row["phase"], row[field][0, 0] = Mode.FEEDFORWARD, Phase.DRIVE, value
    with rig.session() as session, pytest.raises(Fault) as caught:
        session.supervisor.play(1, lambda _: row)
    assert caught.value.code == "non-finite" and rig.travel_um() == pytest.approx(0, abs=0.1)


def test_the_loop_stops_when_a_move_runs_dry(tmp_path):
    rig = Rig(tmp_path)
    with rig.session() as session, pytest.raises(Fault) as caught, session.supervisor.moving():
        row = session._direct(session.command[None], Phase.DRIVE)
        session.supervisor._setpoints.extend(row)  # one that promises a successor
        session.supervisor.pause(0.1)
    assert caught.value.code == "supervisor-stalled"


def test_an_observer_that_keeps_failing_stops_the_rig_and_the_log_says_so(tmp_path):
    with Rig(tmp_path).session() as session, pytest.raises(Fault, match="ZeroDivisionError"):
        session.supervisor.observers.append(lambda ticks: 1 / 0)
        session.move_to(AWAY)
    assert read_log(session.log).status == "fault"


def test_an_exception_in_the_users_program_parks_the_rig(tmp_path):
    rig = Rig(tmp_path, safety__on_fault="park")
    with pytest.raises(KeyError), rig.session() as session:
        raise KeyError
    assert read_log(session.log).status == "stopped" and rig.travel_um().max() < -145


def test_parking_stops_short_of_the_allowable_hinge_stress(tmp_path):
    rig = Rig(tmp_path, "n4r", safety__on_finish="park", actuators__stroke_um=800)
    with rig.session() as session:
        pass
    at_zero_volts, parked = rig.machine.stage.stress(np.array([[-400, -400], rig.travel_um()]) * 1e-6)[0]
    assert "parked" in session.supervisor.ending.left and 0.8 < parked < 1 < at_zero_volts


def test_the_time_allowed_for_parking_covers_a_slow_rig(tmp_path):
    rig = Rig(tmp_path, safety__on_finish="park", limits__speed_mm_s=0.3, loop__rate_hz=50)
    with rig.session() as session:
        began = rig.bench.clock.now()
    assert 0.15 / 0.03 < rig.bench.clock.now() - began < longest_parking(session.program)


def test_the_built_in_n4r_is_safe_at_every_corner_of_its_range():
    machine = build_machine(load_rig("n4r"))
    corners = np.array(list(itertools.product([-0.5, 0.5], repeat=2))) * machine.stroke
    assert machine.stage.stress(corners)[0].max() < 1


def test_a_home_that_the_load_puts_out_of_reach_is_not_approached(tmp_path):
    rig = Rig(tmp_path, "n4r", mechanism__load_nm=[5.0, 0, 0])
    before = rig.travel_um()
    with pytest.raises(InputError, match="Cannot home"), rig.session():
        pass
    np.testing.assert_allclose(rig.travel_um(), before, atol=1)


@pytest.mark.parametrize("gap", [0.0, 0.06])
def test_a_step_at_the_speed_limit_is_no_sensor_jump_even_across_lost_samples(tmp_path, gap):
    rig = Rig(tmp_path, "3pss-open-loop")
    with rig.session() as session:
        home, (low, high) = session.command, rig.machine.envelope.span
        session.go_to(np.full(3, low), rig.machine.envelope.speed / 10, Phase.DRIVE)
        session.dwell(0.2, Phase.DRIVE)
        if gap:
            rig.simulation.sensor_link.emulator.faults()["sensor-silent"](duration_s=gap)
        ticks = session.drive(np.full((30, 3), high), Phase.DRIVE)
        session.go_to(home, rig.machine.envelope.speed, Phase.DRIVE)
    assert ticks["limited"].any() and session.supervisor.state == State.COMPLETED


def test_a_legal_path_near_the_speed_limit_is_no_sensor_jump(tmp_path):
    rig = Rig(tmp_path, "3pss-open-loop")
    machine, swing = rig.machine, 0.4 * rig.machine.stroke
    pace = 0.97 * machine.envelope.speed / machine.scale / swing
    height = swing / np.abs(machine.inverse[:, 2]).max()

    def pose(times):
        fade = np.clip(np.minimum(times, 1.5 - times) / 0.3, 0, 1) ** 2
        return np.outer(height * fade * np.sin(pace * times), [0, 0, 1])

    with rig.session() as session:
        session.follow(make_plan(machine, Trajectory("fast", machine.axes, 1.5, pose)))
    assert session.supervisor.state == State.COMPLETED


def test_the_3r_rides_through_an_imu_dropout_at_full_speed(tmp_path):
    rig = Rig(tmp_path, "cable-3r")
    nod = Trajectory(
        "nod", rig.machine.axes, 0.2, lambda t: np.outer(np.sin(5 * np.pi * t) ** 2, [0.2, 0, 0])
    )
    plan = make_plan(rig.machine, slowed_to_fit(rig.machine, nod)[0])
    drop = rig.simulation.sensor_link.faults()["drop-bytes"]
    with rig.session() as session:
        fastest = plan.track.start / plan.rate + plan.duration / 4
        rig.after(fastest - 0.03, lambda: drop(probability=1.0, duration_s=0.11))
        rolls = session.follow(plan)["measured"][:, 0]
    assert np.degrees(np.abs(np.diff(rolls)).max()) > 5 and session.supervisor.state == State.COMPLETED


def test_a_stop_that_is_requested_while_parking_holds_the_rig_there(tmp_path):
    rig = Rig(tmp_path, safety__on_finish="park")
    with rig.session() as session:
        rig.after(0.3, session.supervisor.request_stop)
    assert "interrupted" in session.supervisor.ending.left and rig.travel_um().min() > -120


@pytest.mark.parametrize(
    ("name", "driver", "good", "damaged"),
    [
        ("3pss-open-loop", "thorlabs-mdt", b"xvoltage=37.", b"xvoltage=7."),
        ("3pss", "jena-nv200", b"set,150.", b"set,50."),
        ("3pss", "jena-ddrive", b"set,0,150.", b"set,0,50."),
    ],
)
def test_a_damaged_last_command_is_not_left_standing(tmp_path, name, driver, good, damaged):
    rig = Rig(tmp_path, name, actuators__driver=driver)
    link = rig.simulation.actuator_links[0]
    with rig.session() as session:
        link.faults()["drop-packets"](duration_s=0.01)  # the line has shown that it is noisy
        session.dwell(0.2, Phase.DRIVE)
        before, send, hit = rig.simulation.drives.channels[0].target, link.send, []

        def damage(data, now):
            hit.append(good in data)
            send(data.replace(good, damaged), now)
            link.send = send
            session.supervisor.request_stop()

        link.send = damage
        with pytest.raises(Stopped):
            session.dwell(0.1, Phase.DRIVE)
    assert hit == [True] and rig.simulation.drives.channels[0].target == pytest.approx(before, abs=0.01)


@pytest.fixture(scope="module")
def short_log(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("log")).session(home=False) as session:
        session.dwell(0.03, Phase.DRIVE)
    return session


def test_a_log_cut_at_any_byte_yields_all_that_precedes_the_cut(short_log, tmp_path):
    content, whole = short_log.log.read_bytes(), read_log(short_log.log)
    with short_log.log.open("rb") as file:
        ticks = [
            r.data for r in StreamReader(file).records if isinstance(r, Message) and b"command" in r.data
        ]
    ends = [content.index(tick) + len(tick) for tick in ticks]
    cut = tmp_path / "cut.mcap"
    first = ends[0] - len(ticks[0])
    for size in [*range(0, first, 37), *range(first, ends[1] + 40), *range(ends[1], len(content), 13)]:
        cut.write_bytes(content[:size])
        try:
            log = read_log(cut)
        except InputError:
            assert size < first
            continue
        count = sum(end <= size for end in ends)
        assert np.array_equal(log.ticks["command"], whole.ticks["command"][:count])
        assert log.status == "incomplete" or count == len(ends)


def test_report_and_export_read_a_log_that_was_cut(short_log, tmp_path):
    content, cut = short_log.log.read_bytes(), tmp_path / "cut.mcap"
    cut.write_bytes(content[: content.rindex(b'"phase":"drive"')])
    report = CliRunner().invoke(app, ["report", str(cut), "--json"])
    assert '"status": "incomplete"' in report.stdout
    assert CliRunner().invoke(app, ["export", str(cut), str(tmp_path / "cut.csv")]).exit_code == 0
    assert len((tmp_path / "cut.csv").read_text().splitlines()) == 1 + len(read_log(cut).ticks["time"]) > 2


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(where=st.floats(0, 1), noise=st.binary(min_size=1, max_size=12), replaces=st.booleans())
def test_arbitrary_bytes_in_a_log_are_read_round_or_refused(short_log, where, noise, replaces):
    content, spoilt = short_log.log.read_bytes(), short_log.log.with_name("spoilt.mcap")
    at = int(where * len(content))
    spoilt.write_bytes(content[:at] + noise + content[at + len(noise) * replaces :])
    with contextlib.suppress(InputError):
        assert len(read_log(spoilt).ticks["time"]) <= len(read_log(short_log.log).ticks["time"])


def test_ticks_that_a_slow_disk_drops_are_counted_and_reported(short_log, tmp_path, monkeypatch):
    log = writer.LogWriter(tmp_path / "slow.mcap", short_log.header, background=True)
    disk, perform = threading.Event(), log._perform
    monkeypatch.setattr(writer, "_BACKLOG", 10)
    monkeypatch.setattr(log, "_perform", lambda write: disk.wait() and perform(write))
    for block in range(50):  # none of these may wait for the disk
        ticks = np.zeros(2, TICK)
        ticks["time"] = block / 50, block / 50 + 0.01
        log.ticks(ticks)
    log.event(1.0, "end", "", {"status": "completed"})
    disk.set()
    log.close()
    summary = summarise(read_log(tmp_path / "slow.mcap"))
    assert summary["dropped_records"] >= 70 and summary["ticks"] + summary["dropped_records"] == 100
