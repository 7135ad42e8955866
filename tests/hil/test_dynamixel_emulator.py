"""Addresses and packets are literal, from the ROBOTIS e-Manual, so nothing here leans on our tables."""

import contextlib
import time

import dynamixel_sdk as sdk
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flexhost.drivers.dynamixel.codec import PROTOCOLS, Instruction
from flexhost.drivers.dynamixel.settings import DynamixelSettings
from flexhost.hil.emulators.dynamixel.bus import emulate
from flexhost.hil.plants.winch import Winches
from flexhost.hil.pty_server import serve_in_thread

BAUD = 1_000_000
TWO = PROTOCOLS[2]


def servos(model=311, **options):
    rng = np.random.default_rng(1)
    winches = Winches(3, rng)
    return emulate(DynamixelSettings(), winches, rng, model=model, **options)[0], winches


def write(bus, address, size, value, now=0.01):
    """Returns the error byte."""
    body = address.to_bytes(2, "little") + value.to_bytes(size, "little", signed=True)
    return TWO.split_replies(bus.receive(TWO.request(1, Instruction.WRITE, body), BAUD, now)[0].data)[0][0][1]


def answered(call, *arguments):
    """The SDK gives up after 34 ms, which a busy test machine can exceed."""
    for _ in range(50):
        result = call(*arguments)
        if (result if isinstance(result, int) else result[-2]) == sdk.COMM_SUCCESS:
            return result
        time.sleep(0.1)
    pytest.fail("the SDK got no answer")


@pytest.mark.realtime
@pytest.mark.parametrize(
    ("model", "protocol", "torque", "goal", "present", "size"),
    [(311, 2.0, 64, 116, 132, 4), (310, 1.0, 24, 30, 36, 2)],
)
def test_the_vendor_sdk_pings_reads_and_moves_the_servos(model, protocol, torque, goal, present, size):
    bus, winches = servos(model)
    with serve_in_thread(bus, winches) as path, contextlib.ExitStack() as stack:
        port, handler = sdk.PortHandler(path), sdk.PacketHandler(protocol)
        assert port.setBaudRate(BAUD)
        stack.callback(port.closePort)
        read = handler.read4ByteTxRx if size == 4 else handler.read2ByteTxRx
        group, targets = sdk.GroupSyncWrite(port, handler, goal, size), {}
        for servo_id in (1, 2, 3):
            assert answered(handler.ping, port, servo_id)[0] == model
            targets[servo_id] = answered(read, port, servo_id, present)[0] + 100
            assert answered(handler.write1ByteTxRx, port, servo_id, torque, 1)[1] == 0
            group.addParam(servo_id, list(targets[servo_id].to_bytes(size, "little")))
        for _ in range(200):
            group.txPacket()
            time.sleep(0.05)
            if all(abs(answered(read, port, i, present)[0] - targets[i]) <= 4 for i in targets):
                break
        if model == 311:
            together = sdk.GroupSyncRead(port, handler, present, size)
            for servo_id in targets:
                together.addParam(servo_id)
            answered(together.txRxPacket)
            assert [together.getData(i, present, size) for i in targets] == pytest.approx(
                [*targets.values()], abs=6
            )
    assert winches.spool_angles == pytest.approx([np.radians(100 * 360 / 4096)] * 3, abs=0.01)


@pytest.mark.parametrize(
    ("model", "asked", "printed"),
    [
        (311, "FF FF FD 00 01 09 00 03 74 00 00 02 00 00 CA 89", ["FF FF FD 00 01 04 00 55 00 A1 0C"]),
        (311, "FF FF FD 00 01 09 00 04 68 00 C8 00 00 00 AE 8E", ["FF FF FD 00 01 04 00 55 00 A1 0C"]),
        (311, "FF FF FD 00 01 04 00 06 01 A1 E6", ["FF FF FD 00 01 04 00 55 00 A1 0C"]),
        (311, "FF FF FD 00 01 08 00 10 01 44 58 4C 22 B1 DC", ["FF FF FD 00 01 04 00 55 00 A1 0C"]),
        (
            311,
            "FF FF FD 00 FE 0D 00 92 01 90 00 02 00 02 92 00 01 00 1A 05",
            ["FF FF FD 00 01 06 00 55 00 77 00 C3 69", "FF FF FD 00 02 05 00 55 00 24 8B A9"],
        ),
        (311, "FF FF FD 00 FE 10 00 93 01 20 00 02 00 A0 00 02 1F 00 01 00 50 B7 68", []),
        (311, "FF FF 01 02 01 FB", []),
        (310, "FF FF 01 02 01 FB", ["FF FF 01 02 00 FC"]),
        (310, "FF FF 01 05 04 1E F4 01 E2", ["FF FF 01 02 00 FC"]),
        (310, "FF FF 01 02 08 F4", ["FF FF 01 02 00 FC"]),
        (310, "FF FF FE 02 05 FA", []),
    ],
)
def test_requests_of_the_manual_draw_its_replies(model, asked, printed):
    bus, _ = servos(model)
    bus.faults()["supply-voltage"](actuator=1, voltage_v=11.9)
    bus.faults()["overheat"](actuator=2, temperature_c=36)
    assert [burst.data for burst in bus.receive(bytes.fromhex(asked), BAUD, 0.01)] == [
        *map(bytes.fromhex, printed)
    ]


def test_a_staged_write_waits_for_action():
    bus, _ = servos(310)
    bus.receive(bytes.fromhex("FF FF 01 05 04 1E F4 01 E2"), BAUD, 0.01)
    assert bus.servos[0].values["goal"] != 500
    bus.receive(bytes.fromhex("FF FF FE 02 05 FA"), BAUD, 0.02)
    assert bus.servos[0].values["goal"] == 500


def test_a_factory_servo_answers_at_57600_baud_after_its_return_delay():
    bus, _ = servos(factory=True)
    ping = TWO.request(1, Instruction.PING)
    assert bus.receive(ping, BAUD, 0.01) == []
    assert bus.receive(ping, 57600, 0.02)[0].start == pytest.approx(0.02 + 500e-6 + 50e-6)


@pytest.mark.parametrize(("gap", "replies"), [(1e-3, 1), (2e-3, 0)])
def test_a_pause_of_over_one_and_a_half_milliseconds_voids_a_request(gap, replies):
    bus, _ = servos()
    ping = TWO.request(1, Instruction.PING)
    bus.receive(ping[:5], BAUD, 0.01)
    assert len(bus.receive(ping[5:], BAUD, 0.01 + gap)) == replies


def test_a_request_sent_into_a_reply_is_counted():
    bus, _ = servos()
    for now in (0.01, 0.0106):
        bus.receive(TWO.request(1, Instruction.PING), BAUD, now)
    assert bus.collisions == 1


def test_writes_are_refused_with_the_manuals_error_numbers():
    bus, _ = servos()
    assert write(bus, 116, 4, 5000) == 6  # beyond one turn in mode 3
    assert write(bus, 116, 2, 100) == 5
    assert write(bus, 132, 4, 0) == 7
    assert (write(bus, 64, 1, 1), write(bus, 11, 1, 4)) == (0, 7)
    write(bus, 98, 1, 1)
    bus.advance(0.031)
    assert write(bus, 116, 4, 100, now=0.04) == 4
    assert (write(bus, 98, 1, 0, now=0.05), write(bus, 116, 4, 100, now=0.06)) == (0, 0)
    bus.faults()["overload"]()
    assert write(bus, 65, 1, 1, now=0.07) == 0x80


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(kind=st.sampled_from([(310, 1), (311, 1), (311, 2)]), data=st.data())
def test_arbitrary_bytes_and_requests_draw_only_well_formed_replies(kind, data):
    bus, winches = servos(kind[0], protocol=kind[1])
    framing = PROTOCOLS[kind[1]]
    addressed = st.builds(
        lambda a, n, rest: framing.window(a, n) + rest,
        st.integers(0, 150),
        st.integers(0, 160),
        st.binary(max_size=6),
    )
    requests = st.builds(
        framing.request,
        st.sampled_from([1, 2, 254]),
        st.sampled_from([*Instruction, 0x55, 0x8A]),
        st.binary(max_size=12) | addressed,
    )
    stream = b"".join(data.draw(st.lists(requests | st.binary(max_size=20), max_size=10)))
    step = data.draw(st.integers(1, 40))
    for at in range(0, len(stream), step):
        winches.advance(now := (at + step) * 2e-5)
        for burst in bus.receive(stream[at : at + step], BAUD, now):
            assert len(framing.split_replies(burst.data)[0]) == 1
    assert np.isfinite(winches.state).all()
