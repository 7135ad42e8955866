import pickle

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from flexhost.controller.loop.feedback import PiFeedback
from flexhost.controller.loop.history import new_history, recall, remember
from flexhost.controller.loop.limits import Limits
from flexhost.controller.loop.pacing import Pacer
from flexhost.controller.loop.records import TICK, Mode, blank
from flexhost.controller.loop.ring import Ring
from flexhost.controller.precompute import build_machine
from flexhost.controller.rig.load import load_rig
from flexhost.models import rotation


class SteppedClock:
    time = 0.0

    def now(self):
        return self.time

    def sleep_until(self, deadline):
        self.time = max(self.time, deadline)


def test_deadlines_do_not_drift_and_missed_ticks_are_not_caught_up():
    clock = SteppedClock()
    pacer, starts, missed = Pacer(clock, 0.01, 1.0), [], []
    for work in (0.004, 0.012, 0.037, 0.001, 0.0):
        missed.append(pacer.wait())
        starts.append(clock.time)
        clock.time += work
    assert starts == pytest.approx([1.0, 1.01, 1.022, 1.06, 1.07])
    assert missed == [0, 0, 0, 3, 0]


def test_a_ring_keeps_order_across_its_end_and_counts_what_does_not_fit():
    ring = Ring(np.dtype([("n", "i8")]), 4)
    other_process = pickle.loads(pickle.dumps(ring))
    seen = []
    for batch in (range(3), range(3, 9)):
        for n in batch:
            ring.push(memoryview(n.to_bytes(8, "little")))
        seen += other_process.drain()["n"].tolist()
    assert (seen, other_process.dropped) == ([0, 1, 2, 3, 4, 5, 6], 2)
    ring.close()


def test_history_interpolates_at_the_instant_of_a_late_sample():
    history, found = new_history(100), np.zeros(1)
    for tick in range(500):
        remember(history, tick / 100, np.array([3.0 * tick / 100]))
    for asked, expected in ((4.955, 14.865), (4.6, 13.8), (9.0, 14.97)):
        recall(history, asked, found)
        assert found[0] == pytest.approx(expected)


def test_commands_keep_within_stroke_and_speed_whatever_is_wanted():
    envelope = build_machine(load_rig("3pss")).envelope
    tick, rng = blank(TICK), np.random.default_rng(0)
    tick["command"][:3] = 150e-6
    limit = Limits(envelope, 0.01, tick["command"][:3].copy())
    commands = []
    for wanted in np.repeat(rng.choice([-1.0, 1.0, 100e-6, np.nan, np.inf], (30, 3)), 12, axis=0):
        tick["wanted"][:3] = wanted
        limit(tick)
        commands.append(tick["command"][:3].copy())
    assert (np.min(commands), np.max(commands)) == (0.0, pytest.approx(300e-6))
    assert np.abs(np.diff(commands, axis=0)).max() == pytest.approx(30e-6)


@pytest.mark.parametrize(("limited", "expected"), [(False, -0.5), (True, 0.0)])
def test_the_integral_does_not_wind_up_against_a_limit(limited, expected):
    feedback, tick = PiFeedback(0.0, 5.0, np.array([1.0])), blank(TICK)
    tick["mode"], tick["elapsed"], tick["limited"], tick["error"][0] = Mode.FEEDBACK, 0.01, limited, 0.1
    for _ in range(100):
        feedback(tick)
    assert tick["correction"][0] == pytest.approx(expected)


def test_rotation_kernels_agree_with_scipy_also_near_the_pole():
    for a, b in np.random.default_rng(1).uniform(-1, 1, (50, 2, 3)) * [3.1, 1.55, 3.1]:
        first, second, back = rotation.from_angles(a), rotation.from_angles(b), np.empty(3)
        expected = (Rotation.from_euler("xyz", a) * Rotation.from_euler("xyz", b).inv()).as_rotvec()
        np.testing.assert_allclose(rotation.difference(first, second), expected, atol=1e-9)
        rotation.to_angles(first, back)
        np.testing.assert_allclose(back, a, atol=1e-9)
