"""The product as it is installed, and two of its commands side by side as in two terminals."""

import json
import os
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LAYERS = ("flexhost", "models", "drivers", "controller", "calibration", "hil")
FLEXHOST = [sys.executable, "-m", "flexhost"]


def test_the_wheel_holds_every_file_inside_one_package_and_works_beside_a_users_models(tmp_path):
    source, site, work = tmp_path / "source", tmp_path / "site", tmp_path / "work"
    expected = set()
    for layer in LAYERS:
        shutil.copytree(
            ROOT / layer, source / layer, symlinks=True, ignore=shutil.ignore_patterns("__pycache__")
        )
        prefix = Path("flexhost") if layer != "flexhost" else Path()
        for folder, _, names in os.walk(source / layer):
            expected |= {
                str(prefix / Path(folder, name).relative_to(source)) for name in names if "." in name
            }
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-P", "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info" not in name} == expected
        wheel.extractall(site)

    work.mkdir()
    for name in ("models", "controller", "drivers"):
        (work / f"{name}.py").write_text("raise SystemExit('the module of the user was imported')")
    probe = "import flexhost.models.base as base; print(base.__file__); import flexhost.__main__"
    command = [sys.executable, "-c", probe, "model", "3pss", "--json"]
    done = subprocess.run(
        command, cwd=work, env=os.environ | {"PYTHONPATH": str(site)}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    where, printed = done.stdout.splitlines()
    assert Path(where).is_relative_to(site)
    assert json.loads(printed)["compliance"][0][0] == pytest.approx(4.9958e-6, rel=1e-4)


@pytest.mark.realtime
def test_a_rig_runs_against_emulate_with_only_its_port_changed(tmp_path):
    (tmp_path / "nudge.csv").write_text("t_s,x_um\n0,0\n0.5,20\n")
    patient = ["--set=safety.silence_ms=2000", "--set=safety.overrun_ms=2000"]  # the machine may be busy
    emulate = [*FLEXHOST, "emulate", "3pss", "--json"]
    with subprocess.Popen(emulate, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True) as emulator:
        try:
            port = json.loads(emulator.stdout.readline())["actuators"]
            run = [
                *FLEXHOST,
                "run",
                "3pss",
                "nudge.csv",
                f"--set=actuators.port={port}",
                "--yes",
                "--json",
                *patient,
            ]
            done = subprocess.run(run, cwd=tmp_path, capture_output=True, text=True)
        finally:
            emulator.send_signal(signal.SIGINT)
    summary = json.loads(done.stdout)
    assert (done.returncode, summary["status"], summary["site"]) == (0, "completed", "hardware"), done.stderr
    assert summary["error"]["true"] is None
    assert list(summary["error"]["measured"]) == ["x", "y", "z"]
    assert emulator.returncode == 0
