"""Arbitrary bytes for the parsers that have no such test beside their driver: users' files and emulators."""

import contextlib
import io
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flexhost.calibration.file import load_calibration
from flexhost.controller.errors import InputError
from flexhost.controller.rig.load import load_rig
from flexhost.controller.trajectory.load import load_trajectory
from flexhost.hil.simulation import Simulation

EXAMPLES = Path(__file__).parents[2] / "examples"
FORMATS = Path(__file__).parents[1] / "formats"
seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)
noises = st.binary(max_size=10) | st.text('0123456789.,;-e"=[]\n naif', max_size=6).map(str.encode)


def arrays():
    np.savez(content := io.BytesIO(), t_s=np.arange(5.0), x_um=np.arange(5.0))
    return content.getvalue()


def trajectory(path):
    loaded = load_trajectory(path, [("x", "y", "z")])
    assert np.isfinite(loaded.pose(np.linspace(0, loaded.duration, 5))).all()


def calibration(path):
    for name in ("cable-3r", "3pss-open-loop"):
        with contextlib.suppress(InputError):
            load_calibration(path, load_rig(name))


FILES = {
    "rig.toml": (lambda: (EXAMPLES / "xy-stage.toml").read_bytes(), load_rig),
    "segments.toml": (lambda: (EXAMPLES / "trajectories" / "scan.toml").read_bytes(), trajectory),
    "samples.csv": (lambda: b"t_s,x_um,y_um\n0,0,0\n0.5,1.5,-2\n1,3,1e1\n2,0,0\n", trajectory),
    "samples.npz": (arrays, trajectory),
    "calibration.json": (lambda: (FORMATS / "calibration-1.json").read_bytes(), calibration),
}


@pytest.mark.parametrize("name", FILES)
@seeded
@given(where=st.floats(0, 1), noise=noises, cut=st.integers(0, 10))
def test_a_damaged_file_is_read_or_refused_with_a_message(tmp_path_factory, name, where, noise, cut):
    make, read = FILES[name]
    content, path = make(), tmp_path_factory.getbasetemp() / name
    at = int(where * len(content))
    path.write_bytes(content[:at] + noise + content[at + cut :])
    with contextlib.suppress(InputError):
        read(path)


@pytest.mark.parametrize("rig", ["cable-3r", "3pss-open-loop"])
def test_an_emulated_sensor_takes_any_bytes_and_buffers_none_for_long(rig):
    emulator, rng = Simulation(load_rig(rig)).sensor_link.emulator, np.random.default_rng(0)
    for step in range(3000):
        piece = b"\xff\xaa"[: rng.integers(3)] + rng.bytes(rng.integers(8))  # often like a JY901 command
        emulator.receive(piece, 115200, step * 1e-3)
    buffers = [value for value in vars(emulator).values() if isinstance(value, bytes | bytearray)]
    assert sum(map(len, buffers)) < 100 and emulator.next_event() >= 0
