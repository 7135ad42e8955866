"""Reports of runs, comparisons and plans."""

import base64
import json
import re
from pathlib import Path

import numpy as np
import pytest

from flexhost.report.run import Run
from flexhost.report.run_page import write_report
from flexhost.report.series import extremes, spectrum

SENSORLESS = ("3pss-open-loop", "--set", "sensor.driver=none")


@pytest.fixture
def run(cli):
    """Runs a short move in the x-y plane, and gives the summary."""
    Path("hop.csv").write_text("t_s,x_um,y_um,z_um\n0,0,0,0\n0.5,20,-10,0\n1,0,0,0\n")
    return lambda log, rig="3pss", *options, status=0: cli(
        "run", rig, "hop.csv", "--virtual", "--log", log, "--json", *options, status=status
    )


def read(page):
    """The page's markup, without the scripts that draw it, and its figures."""
    main = Path(page).read_text(encoding="utf-8").partition("</main>")[0]
    return main, [json.loads(text) for text in re.findall('application/json">(.*?)</script>', main)]


def values(figures, name, axis="y"):
    """Of every trace with this name. plotly 6 began to store arrays in base 64."""
    stored = [trace[axis] for figure in figures for trace in figure["data"] if trace["name"] == name]
    return [
        np.frombuffer(base64.b64decode(y["bdata"]), y["dtype"]) if isinstance(y, dict) else np.array(y, float)
        for y in stored
    ]


def test_an_hour_long_log_makes_a_small_page_that_shows_a_one_tick_spike(made_log, tmp_path):
    time = np.arange(720_000) / 200
    target = 50e-6 * np.column_stack([np.cos(time), np.sin(time)])
    measured = target + np.random.default_rng(1).normal(0, 1e-8, target.shape)
    measured[333_333, 0] += 7e-6
    write_report(Run.of(made_log(target, measured, rate=200.0)), tmp_path / "hour.html")
    main, figures = read(tmp_path / "hour.html")
    error, when = values(figures[1:], "Measured")[0], values(figures[1:], "Measured", "x")[0]
    assert np.nanmax(error) == pytest.approx(7, abs=0.05) and when[np.nanargmax(error)] == time[333_333]
    assert len(main) < 2e6 and "Simulated" not in main


def test_decimation_keeps_both_peaks_and_a_gap():
    series = np.zeros(100_003)
    series[[17, 100_001]], series[40_000:41_000] = (-3, 5), np.nan
    kept = series[extremes(series, 500)]
    assert len(kept) <= 1002 and (np.nanmin(kept), np.nanmax(kept)) == (-3, 5) and np.isnan(kept).any()


def test_the_spectrum_finds_a_tone_with_its_power_despite_missed_ticks():
    time = np.delete(np.arange(4000) / 200, np.arange(5, 4000, 50))
    frequencies, density = spectrum(time, 9 + 2 * np.sin(2 * np.pi * 7 * time), 200)
    assert frequencies[density.argmax()] == pytest.approx(7, abs=0.1)
    assert (density**2).sum() * frequencies[0] == pytest.approx(2**2 / 2, rel=0.01)


def test_a_report_draws_commands_against_the_rigs_limits(cli, run):
    summary = run("a.mcap", "3pss", "--set", "limits.speed_mm_s=2")
    assert cli("report", "a.mcap", "--html", "a.html", "--json") == summary
    main, figures = read("a.html")
    assert {round(float(level[0])) for level in values(figures, "Limit")} == {0, 300, -2000, 2000}
    assert "Completed (simulated, virtual time)" in main and "speed_mm_s = 2.0" in main


def test_faulted_incomplete_sensorless_and_home_only_logs_each_say_so(cli, run):
    run("fault.mcap", "3pss-open-loop", "--set", "limits.disagreement_percent=0.1", status=1)
    run("blind.mcap", *SENSORLESS)
    cli("home", "3pss-open-loop", "--virtual", "--log", "home.mcap")
    Path("cut.mcap").write_bytes(Path("blind.mcap").read_bytes()[:-40_000])
    said = {
        "fault": "Fault (simulated, virtual time): disagreement",
        "blind": "no position sensor",
        "home": "holds no trajectory",
        "cut": "stops short",
    }
    for name, words in said.items():
        cli("report", f"{name}.mcap", "--html", f"{name}.html")
        main, figures = read(f"{name}.html")
        assert words in main and values(figures, "Command")
    assert not values(read("blind.html")[1], "Measured") and values(read("home.html")[1], "Raw")
    assert "not like for like" in cli("report", *(f"{name}.mcap" for name in said), "--html", "all.html")


def test_a_comparison_gives_ratios_and_the_keys_that_differ(cli, run):
    first, second = run("a.mcap"), run("b.mcap", "3pss", "--set", "simulation.seed=4")
    assert cli("report", "a.mcap", "b.mcap", "--html", "ab.html", "--json") == {"runs": [first, second]}
    ratio = second["error"]["true"]["x"]["rms"] / first["error"]["true"]["x"]["rms"]
    main, figures = read("ab.html")
    assert f"(×{ratio:.3g})" in main and "simulation.seed" in main and "actuators.baud" not in main
    assert len(values(figures, "2: b")) == 12  # three axes; measured and true; over time and frequency


def test_a_page_never_replaces_a_log(cli, run):
    run("a.mcap")
    before = Path("a.mcap").read_bytes()
    for command in (("report", "a.mcap"), ("check", "3pss")):
        assert "left as it is" in cli(*command, "--html", "a.mcap", status=2)
    assert Path("a.mcap").read_bytes() == before


@pytest.mark.parametrize(
    ("rig", "path", "load"),
    [
        ("3pss", "x_um,y_um,z_um\n0,0,0,0\n2,0,0,400", "Stress"),
        ("cable-3r", "roll_deg,pitch_deg,yaw_deg\n0,0,0,0\n9,50,0,0", "Tension"),
    ],
)
def test_the_plot_of_a_refused_plan_marks_the_violation(cli, rig, path, load):
    Path("far.csv").write_text(f"t_s,{path}\n")
    violation = cli("check", rig, "far.csv", "--html", "plan.html", "--json", status=1)["violations"][0]
    main, figures = read("plan.html")
    mark = figures[-1]["layout"]["annotations"][0]
    assert (mark["x"], mark["text"]) == (violation["time_s"], violation["code"])
    assert "Refused" in main and load in main


def test_a_report_opens_offline_fits_a_phone_and_zooms_as_one(cli, run, tab, markup):
    run("a.mcap", "3pss", "--set", f"name={json.dumps(markup)}")
    cli("report", "a.mcap", "--html", "a.html")
    tab.set_viewport_size({"width": 380, "height": 800})
    tab.goto(address := Path("a.html").resolve().as_uri())
    tab.wait_for_selector("body[data-drawn]")
    assert tab.requested == [address] and tab.evaluate("document.documentElement.scrollWidth") == 380
    assert tab.title() == f"{markup}: hop.csv" and tab.locator("#acted").count() == 0
    assert tab.locator(".plotly-graph-div:has(.scatterlayer path)").count() == 7
    plots = "document.querySelectorAll('.plotly-graph-div')"
    tab.evaluate(f"void Plotly.relayout({plots}[0], {{'xaxis.range[0]': 1.5, 'xaxis.range[1]': 2}})")
    tab.wait_for_function(f"() => String({plots}[6].layout.xaxis.range) === '1.5,2'")


def test_a_files_name_stays_text_in_legends_and_hover_labels(cli, run, tab):
    name = "<b>a<br>&amp;%{y}<a href='#acted'>"
    run(f"{name}.mcap")
    cli("report", f"{name}.mcap", f"{name}.mcap", "--html", "a.html")
    tab.goto(Path("a.html").resolve().as_uri())
    tab.wait_for_selector("body[data-drawn]")
    tab.locator(".nsewdrag").first.hover(force=True)
    assert tab.locator(".legendtext").first.text_content() == f"1: {name}"
    assert name in tab.locator(".hovertext .name").first.text_content()
    assert tab.locator("main b, main br, main a:not(.modebar-btn)").count() == 0
