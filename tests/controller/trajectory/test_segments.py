from pathlib import Path

import numpy as np
import pytest

from flexhost.controller.errors import InputError
from flexhost.controller.trajectory.load import load_trajectory

FORMS = [("x", "y", "rx"), ("l1", "l2", "l3")]
LINE = '{ kind = "line", by = { x = "3 mm", y = "4 mm" }, speed = "1 mm/s" }'
CIRCLE = '{ kind = "circle", center = { x = "1 mm", y = 0 }, radius = "2 mm", turns = -1.25 }'
RASTER = '{ kind = "raster", size = { y = "4 mm", x = "-2 mm" }, lines = 3 }'
SINE = '{ kind = "sine", amplitude = { x = "0.1 mm" }, frequency = "1 Hz", duration = "4.3 s" }'
CHIRP = (
    '{ kind = "chirp", amplitude = { y = "5 um" }, start_frequency = "0.5 Hz", end_frequency = "2 Hz", '
    'duration = "20 s", sweep = "%s" }'
)


def load(tmp_path, *segments, limits=(2, 10, 100), top="format = 1"):
    rates = zip(("speed", "acceleration", "jerk"), limits, ("s", "s^2", "s^3"), strict=True)
    table = "".join(f'{key} = ["{value} mm/{per}", "{value} mrad/{per}"]\n' for key, value, per in rates)
    (tmp_path / "a.toml").write_text(f"{top}\nsegment = [{', '.join(segments)}]\n[limits]\n{table}")
    return load_trajectory(tmp_path / "a.toml", FORMS)


def sampled(trajectory, step=1e-3):
    """Millimetres and milliradians, with some rest before and after."""
    return trajectory.pose(np.arange(-5 * step, trajectory.duration + 5 * step, step)) * 1e3


def peaks(poses, step=1e-3):
    return np.array([np.linalg.norm(np.diff(poses, n, axis=0), axis=1).max() / step**n for n in (1, 2, 3)])


@pytest.mark.parametrize("limits", [(2, 10, 100), (50, 5, 1000), (50, 100, 40), (1, 100, 40)])
@pytest.mark.parametrize(
    "segment",
    [LINE, CIRCLE, RASTER, SINE, CHIRP % "linear", '{ kind = "move", to = { x = "1 um", rx = "1 mrad" } }'],
)
def test_speed_acceleration_and_jerk_stay_within_the_limits(tmp_path, segment, limits):
    poses = sampled(load(tmp_path, segment, segment, limits=limits))
    for part in (poses[:, :2], poses[:, 2:]):
        assert (peaks(part) <= np.array(limits) * 1.001).all()


@pytest.mark.parametrize(
    ("limits", "duration"),
    [
        ((2, 10, 100), 4 / 2 + 2 / 10 + 10 / 100),
        ((99, 99, 2), 4 * (4 / (2 * 2)) ** (1 / 3)),
        ((99, 1, 1e9), 4),
    ],
)
def test_a_move_takes_the_least_time_that_the_limits_allow(tmp_path, limits, duration):
    trajectory = load(tmp_path, '{ kind = "move", to = { x = "4 mm" } }', limits=limits)
    assert trajectory.duration == pytest.approx(duration)


def test_a_line_is_straight_and_holds_its_speed(tmp_path):
    poses = sampled(load(tmp_path, LINE))
    assert poses[:, 0] * 4 == pytest.approx(poses[:, 1] * 3)
    assert np.linalg.norm(np.diff(poses[500:4500], axis=0), axis=1) == pytest.approx(1e-3)
    assert poses[-1] == pytest.approx([3, 4, 0])


def test_a_circle_is_approached_then_followed_in_its_direction(tmp_path):
    poses = sampled(load(tmp_path, CIRCLE))
    arc = poses[np.argmax(poses[:, 1] != 0) :]
    assert np.hypot(arc[:, 0] - 1, arc[:, 1]) == pytest.approx(2)
    assert np.unwrap(np.arctan2(arc[:, 1], arc[:, 0] - 1))[-1] == pytest.approx(-2.5 * np.pi)


def test_a_raster_snakes_along_its_first_axis(tmp_path):
    poses = sampled(load(tmp_path, RASTER))
    assert poses[1:][np.diff(poses[:, 1] > 2), 0] == pytest.approx([0, -1, -2])
    assert poses[-1] == pytest.approx([-2, 4, 0])


@pytest.mark.parametrize(
    ("segment", "expected"),
    [
        (SINE, lambda t: 1e-4 * np.sin(2 * np.pi * t)),
        (CHIRP % "linear", lambda t: 5e-6 * np.sin(2 * np.pi * (0.5 * t + 1.5 * t**2 / 40))),
        (CHIRP % "logarithmic", lambda t: 5e-6 * np.sin(np.pi * 20 * (4 ** (t / 20) - 1) / np.log(4))),
    ],
)
def test_oscillations_match_their_formulas_between_the_fades(tmp_path, segment, expected):
    trajectory = load(tmp_path, segment)
    times = np.linspace(2, trajectory.duration - 1, 500)
    assert trajectory.pose(times).sum(axis=1) == pytest.approx(expected(times), abs=1e-15)


@pytest.mark.parametrize(("fade", "least"), [("0.05 s", 50), ("1 s", 95)])
def test_the_amplitude_that_a_refusal_offers_is_accepted_and_uses_the_limit(tmp_path, fade, least):
    sine = SINE.replace("0.1 mm", "%s").replace('"1 Hz"', f'"3 Hz", fade = "{fade}"')
    with pytest.raises(InputError, match=r"jerk in \[limits\] allows an amplitude of") as refusal:
        load(tmp_path, sine % "1 mm")
    offered = str(refusal.value).split("amplitude of ")[1].split(". ")[0]
    assert least < peaks(sampled(load(tmp_path, sine % offered)))[2] <= 100


def test_repeats_nest_and_relative_moves_add_up(tmp_path):
    steps = (
        '{ kind = "move", by = { x = "1 um" }, duration = "1 s" }, { kind = "dwell", duration = "500 ms" }'
    )
    inner = f'{{ kind = "repeat", count = 2, segment = [{steps}] }}'
    trajectory = load(tmp_path, f'{{ kind = "repeat", count = 3, segment = [{inner}] }}')
    assert trajectory.duration == 9
    assert trajectory.pose(np.array([9.0, 0.5, 4.2]))[:, 0] == pytest.approx([6e-6, 0.5e-6, 3e-6])
    assert trajectory.pose(np.empty(0)).shape == (0, 3)


def test_a_runaway_repeat_is_refused_without_being_expanded(tmp_path):
    segment = LINE
    for _ in range(5):
        segment = f'{{ kind = "repeat", count = 1000000, segment = [{segment}] }}'
    with pytest.raises(InputError, match="limit of 20,000 segments"):
        load(tmp_path, segment)


def test_cable_lengths_need_a_start(tmp_path):
    move = '{ kind = "move", by = { l1 = "1 mm", l2 = 0, l3 = 0 } }'
    with pytest.raises(InputError, match="'start'"):
        load(tmp_path, move)
    start = 'format = 1\nstart = { l1 = "120 mm", l2 = "121 mm", l3 = "122 mm" }'
    assert sampled(load(tmp_path, move, top=start))[-1] == pytest.approx([121, 121, 122])


def test_all_mistakes_are_reported_at_once_with_suggestions(tmp_path):
    with pytest.raises(InputError) as refusal:
        load(
            tmp_path,
            '{ kind = "cirle" }',
            '{ kind = "dwell", duraton = "1 s" }',
            '{ kind = "repeat", count = 0, segment = [{ kind = "move", to = { x = 5, y_um = 1 } }] }',
            '{ kind = "move" }',
            top="",
        )
    for part in (
        "Add format = 1",
        "segment 1: 'cirle' is not a kind. Did you mean 'circle'?",
        "segment 2 (dwell): 'duraton' is not a key here. Did you mean 'duration'?",
        "segment 3 (repeat): count:",
        "segment 3.1 (move): to: '5' has no unit",
        "'y_um' is not an axis. Did you mean 'y'?",
        "segment 4 (move): give either 'to'",
    ):
        assert part in str(refusal.value)


@pytest.mark.parametrize(
    ("segment", "message"),
    [
        ('{ kind = "move", to = { x = "4 mm" }, duration = "1 s" }', "need 2.301 s"),
        (LINE.replace("1 mm/s", "3 mm/s"), "above the 2 mm/s"),
        (LINE.replace("1 mm/s", "1 mrad/s"), "it moves lengths"),
        (CIRCLE.replace('"2 mm"', '"0.1 mm", speed = "2 mm/s"'), "at this radius"),
        (CIRCLE.replace("y = 0", "rx = 0"), "or all in angles"),
        (CIRCLE.replace("-1.25", "0"), "no turns"),
        ('{ kind = "move", to = { z = "1 mm" } }', "z cannot be commanded"),
        ('{ kind = "move", to = { x = 0 } }', "goes nowhere"),
        ('{ kind = "dwell", duration = "-1 s" }', "positive time"),
        ('{ kind = "dwell", duration = "90000 s" }', "limit of 24 h"),
    ],
)
def test_a_segment_that_cannot_be_followed_as_written_is_refused(tmp_path, segment, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, segment)


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    with pytest.raises(InputError, match="Upgrade"):
        load(tmp_path, LINE, top="format = 2")


def test_the_format_1_example_still_loads_within_its_limits():
    example = Path(__file__).parents[3] / "examples/trajectories/scan.toml"
    poses = sampled(load_trajectory(example, [("x", "y", "z")]))
    assert (peaks(poses) <= np.array([0.04, 0.4, 10]) * 1.001).all()
    assert poses[-1] == pytest.approx([0, 0, 1.5e-3])
