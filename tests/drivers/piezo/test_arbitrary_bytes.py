"""Arbitrary bytes, split anywhere, at every parser on either end of the line."""

import contextlib
import itertools

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from flexhost.drivers.errors import DeviceError, DeviceFault
from flexhost.drivers.piezo.bringup import discover
from flexhost.drivers.piezo.exchange import LONGEST_FRAME, Frames
from flexhost.hil.emulators.line_amplifier import LINE_LIMIT

WORDS = (
    b"MOV |SVA |SVO |VEL |VMA |POS?|ERR?|SPA? |1 |A |1=|2=|set|meas|mess|stat|cl|sr|error,|,0|,1|,|xvoltage|"
    b"xyzvoltage=|allvoltage=|xmax|cm=1|XV|=|?|[|]|*|>|!| \n|\n|\r|\r\n|\x11|\x13|\x18|\x05|nan|"
    b"1e999|1e300|-|0|1|12.500|1.500000000e+02|" + b"9" * 5000
).split(b"|")
STREAMS = st.lists(st.sampled_from(WORDS) | st.binary(max_size=6), max_size=40).map(b"".join)
CUTS = st.lists(st.integers(0, 200), max_size=8)
seeded = settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=15,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


def pieces(data, cuts):
    return [data[a:b] for a, b in itertools.pairwise([0, *sorted(cuts), None])]


def test_emulators_survive_and_splits_change_no_set_point(make, family):
    @seeded
    @given(STREAMS, CUTS)
    def check(data, cuts):
        whole, split = make(family), make(family)
        whole.units[0].receive(data, 115200, 0.0)
        for piece in pieces(data, cuts):
            split.units[0].receive(piece, 115200, 0.0)
        assert len(split.units[0]._line) <= LINE_LIMIT + 1
        assert [s.target for s in split.stages.channels] == [s.target for s in whole.stages.channels]
        split.stages.advance(0.02)
        assert abs(split.stages.travel).max() < 1e-3

    check()


def test_a_running_driver_survives_and_resynchronises(make, family):
    rig = make(family).home()

    @seeded
    @given(STREAMS, CUTS)
    def check(data, cuts):
        with contextlib.suppress(DeviceFault):
            for piece in pieces(data, cuts):
                rig.ports[0].link.inbox += piece
                rig.driver.read(0.0)
                assert np.isfinite(rig.driver.reading.values).all()
        with contextlib.suppress(DeviceFault):  # the next reply may complete a frame that trips
            rig.run(lambda t: rig.fraction, 0.05)
        rig.run(lambda t: rig.fraction, 0.05)
        assert rig.run(lambda t: rig.fraction, 0.03) == 1

    check()


def test_a_handshake_with_one_reply_replaced_ends_cleanly(make, family):
    @seeded
    @given(STREAMS, st.integers(0, 50), st.booleans())
    def check(data, which, scanning):
        rig, turn = make(family, 1), itertools.count()
        execute = rig.units[0].execute
        rig.units[0].execute = lambda *line: (execute(*line), data)[
            next(turn) == which % (50 - 42 * scanning)
        ]
        with contextlib.suppress(DeviceError):
            discover(rig.ports[0], rig.clock) if scanning else rig.start()
        assert rig.clock.now() < 30
        assert rig.stages.peaks()["voltage_max_v"] < 20

    check()


def test_a_stream_without_an_end_fills_no_buffer():
    frames = Frames(rb"\n")
    for _ in range(100):
        assert frames.feed(b"x" * 1000) == []
    assert len(frames.feed(b"\n")[0]) == LONGEST_FRAME
