import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flexhost.drivers.jy901 import codec, relatives
from flexhost.drivers.jy901.codec import Parser, Register

ACCELERATION = bytes.fromhex("55 51 03 00 0B 00 4D 08 DE 09 F0")  # from a real unit
ANGLES = bytes.fromhex("55 53 3A 00 DF FF 1C 00 58 2D 61")
SEEDED = settings(derandomize=True, deadline=None, max_examples=100)
STREAMS = st.lists(st.binary(max_size=24) | st.sampled_from([ANGLES, ACCELERATION, b"\x55", ANGLES[:7]]))


def test_a_real_burst_gives_the_figures_of_an_independent_decoder():
    acceleration, angles = map(codec.words, Parser().feed(ACCELERATION + ANGLES))
    assert [w * codec.ACCELERATION_UNIT / 9.80665 for w in acceleration[:3]] == pytest.approx(
        [0.0015, 0.0054, 1.0376], abs=5e-5
    )
    assert [math.degrees(w * codec.ANGLE_UNIT) for w in angles[:3]] == pytest.approx(
        [0.319, -0.181, 0.154], abs=5e-4
    )


@pytest.mark.parametrize(
    ("register", "value", "manual"),
    [
        (Register.UNLOCK, codec.UNLOCK_KEY, "FF AA 69 88 B5"),
        (Register.RATE, codec.RATE_CODES[100], "FF AA 03 09 00"),
        (Register.BAUD, codec.BAUD_CODES[115200], "FF AA 04 06 00"),
        (Register.ALGORITHM, 1, "FF AA 24 01 00"),
        (Register.READ, Register.CONTENT, "FF AA 27 02 00"),
    ],
)
def test_commands_are_the_manuals(register, value, manual):
    assert codec.command(register, value) == bytes.fromhex(manual)


def test_a_frame_may_hold_the_header_byte():
    pins = bytes.fromhex("55 55 55 53 55 53 55 53 55 53 4A")
    assert Parser().feed(pins + ANGLES) == [pins, ANGLES]


@pytest.mark.parametrize("at", range(11))
def test_a_lost_byte_costs_one_frame_and_is_counted_once(at):
    parser = Parser()
    frames = parser.feed(ANGLES + ACCELERATION[:at] + ACCELERATION[at + 1 :] + ANGLES)
    assert (frames, parser.bad_frames) == ([ANGLES, ANGLES], 1)


def test_joining_in_the_middle_of_a_frame_is_not_damage():
    parser = Parser()
    assert (parser.feed(ACCELERATION[3:] + ANGLES), parser.bad_frames) == ([ANGLES], 0)


@SEEDED
@given(STREAMS, st.integers(1, 30))
def test_any_stream_parses_the_same_however_it_is_split_and_then_recovers(pieces, size):
    data = b"".join(pieces) + ANGLES * 3
    whole, split = Parser(), Parser()
    frames = []
    for at in range(0, len(data), size):
        frames += split.feed(data[at : at + size])
        assert len(split._rest) < 11
    assert (frames, split.bad_frames) == (whole.feed(data), whole.bad_frames)
    assert frames[-1] == ANGLES
    assert all(sum(frame[:10]) % 256 == frame[10] for frame in frames)


def test_the_modbus_check_sum_is_the_standards():
    assert relatives.modbus_packet(b"123456789")[-2:] == bytes.fromhex("37 4B")


def test_the_modbus_poll_neither_ends_a_text_command_nor_starts_a_servo_packet():
    gcs_single_byte_commands = bytes([4, 5, 7, 8, 9, 24])
    assert not set(relatives.MODBUS_POLL) & set(b"\r\n\xff" + gcs_single_byte_commands)


@SEEDED
@given(STREAMS)
def test_noise_and_jy901_frames_are_not_taken_for_a_relative(pieces):
    assert relatives.recognise(b"".join(pieces)) is None
