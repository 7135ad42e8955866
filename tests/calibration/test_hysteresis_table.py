import json

import numpy as np
import pytest
from scipy.signal import iirpeak, lfilter
from typer.testing import CliRunner

from flexhost.cli.app import app


def sweeps(cycles=4, points=60):
    """Rayleigh's loop, whose branches are parabolas, from 0 to 150 V."""
    up = np.linspace(0, 1, points, endpoint=False)
    drive = np.tile(np.concatenate([up, 1 - up]), cycles)
    bulge = np.tile(np.repeat([-1, 1], points), cycles) * 0.24 * drive * (1 - drive)
    return 150 * drive, 20 * (drive + bulge) + np.random.default_rng(0).normal(0, 0.01, len(drive))


def invoke(path, *options, inputs="u", outputs="y"):
    command = ["calibrate", "hysteresis", "--from", path, "--input", inputs, "--output", outputs, "--json"]
    return CliRunner().invoke(app, [*map(str, command), *map(str, options)])


@pytest.fixture
def table(tmp_path):
    def write(u, y):
        np.savetxt(tmp_path / "in.csv", np.column_stack([u, y]), delimiter=",", header="u,y", comments="")
        return tmp_path / "in.csv"

    return write


def fitted(*arguments, **columns):
    result = invoke(*arguments, **columns)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("cycles", [2, 5])
def test_slow_sweeps_without_time_are_fitted_rising_or_falling(table, sign, cycles):
    u, y = sweeps(cycles)
    result = fitted(table(u, sign * y))
    assert result["heldout_rms_fraction"] < result["line_rms_fraction"] / 10


def test_outliers_do_not_bend_the_fit(table):
    u, y = sweeps()
    y[[17, 90, 91, 200]] = 9.9e37, -500, -500, y[200] + 3
    result = fitted(table(u, y))
    assert result["outliers"] == 4 and result["heldout_rms_fraction"] < 0.003


def test_predictions_cover_every_row_and_ignore_the_held_out_outputs(table, tmp_path):
    u, y = sweeps()
    predictions = []
    for shift in (0.0, 3.0):
        moved = y + shift * (np.arange(len(y)) >= 240)
        result = fitted(table(u, moved), "--predict", tmp_path / "p.csv", "--html", tmp_path / "p.html")
        predictions.append(np.genfromtxt(tmp_path / "p.csv", delimiter=",", names=True)["predicted"])
    assert len(predictions[0]) == len(y) and (predictions[0] == predictions[1]).all()
    assert result["heldout_rms_fraction"] == pytest.approx(3 / 20, rel=0.02)


def test_a_resonance_is_found_in_a_broadband_record(table):
    u = np.random.default_rng(1).normal(size=3000)
    result = fitted(table(u, u + 8 * lfilter(*iirpeak(130, 8, fs=1000), u)), "--rate", 1000)
    assert result["resonances_hz"] == pytest.approx([130], abs=1)


def test_one_rising_branch_is_said_to_show_no_hysteresis(table):
    assert "never turns back" in fitted(table(*sweeps(cycles=1)))["notes"][0]


@pytest.mark.parametrize(
    ("options", "columns", "message"),
    [
        (["--holdout", "1"], {}, "from 0 to below 1"),
        (["--holdout", "0.99"], {}, "leaves 4 to fit"),
        (["--rate", "0"], {}, "positive"),
        ([], {"outputs": "u"}, "named twice"),
        ([], {"outputs": "z"}, "no column 'z'"),
    ],
)
def test_bad_requests_are_refused_with_their_cause(table, options, columns, message):
    result = invoke(table(*sweeps()), *options, **columns)
    assert result.exit_code == 2 and message in result.output


def test_a_constant_column_is_refused_and_a_recording_is_never_written_over(table):
    u, y = sweeps()
    path = table(u, 0 * y)
    assert "does not change" in invoke(path).output
    before = path.read_bytes()
    assert "would write over" in invoke(path, "--predict", path).output and path.read_bytes() == before


@pytest.mark.parametrize("name", ["stack_sine_1hz", "stack_varying_amplitude"])
def test_a_real_stack_is_predicted_ten_times_better_than_by_a_line(recordings, name):
    result = fitted(recordings / "piezo" / f"{name}.csv")
    assert result["heldout_rms_fraction"] <= 0.0065 and result["line_rms_fraction"] > 0.06
    assert result["resonances_hz"] == []


def test_a_real_mirror_is_predicted_and_its_resonance_found(recordings):
    path = recordings / "piezo" / "mirror_3x3_multisine.csv"
    result = fitted(path, "--rate", 6400, inputs="u1,u2,u3", outputs="y1,y2,y3")
    assert result["heldout_rms_fraction"] <= 0.018
    assert result["resonances_hz"][0] == pytest.approx(921, abs=5)
