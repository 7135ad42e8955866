"""Packets are those of the ROBOTIS e-Manual, unless a test says otherwise."""

from importlib.resources import files

import pytest
from dynamixel_sdk import PacketHandler
from hypothesis import given, settings
from hypothesis import strategies as st

from flexhost.drivers.dynamixel.codec import PROTOCOLS, Instruction, crc16
from flexhost.drivers.dynamixel.tables import X_TABLE

ONE, TWO = PROTOCOLS[1], PROTOCOLS[2]
seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)
framings = st.sampled_from([ONE, TWO])
tricky = st.lists(st.sampled_from([b"\xff", b"\xfd", b"\0", b"\xff\xff\xfd\0"]) | st.binary(max_size=6)).map(
    b"".join
)


@pytest.mark.parametrize(
    ("packet", "printed"),
    [
        (ONE.request(1, Instruction.PING), "FF FF 01 02 01 FB"),
        (ONE.request(1, Instruction.WRITE, b"\x0c\x64\xaa"), "FF FF 01 05 03 0C 64 AA DC"),
        (ONE.read(1, 43, 1), "FF FF 01 04 02 2B 01 CC"),
        (
            ONE.sync_write(30, 4, {0: 336 << 16 | 16, 1: 864 << 16 | 544}),
            "FF FF FE 0E 83 1E 04 00 10 00 50 01 01 20 02 60 03 67",
        ),
        (TWO.request(1, Instruction.PING), "FF FF FD 00 01 03 00 01 19 4E"),
        (TWO.request(1, Instruction.REBOOT), "FF FF FD 00 01 03 00 08 2F 4E"),
        (TWO.read(1, 132, 4), "FF FF FD 00 01 07 00 02 84 00 04 00 1D 15"),
        (TWO.group_read([1, 2], 132, 4), "FF FF FD 00 FE 09 00 82 84 00 04 00 01 02 CE FA"),
        (
            TWO.sync_write(116, 4, {1: 150, 2: 170}),
            "FF FF FD 00 FE 11 00 83 74 00 04 00 01 96 00 00 00 02 AA 00 00 00 82 87",
        ),
    ],
)
def test_requests_match_the_manual(packet, printed):
    assert packet == bytes.fromhex(printed)


@pytest.mark.parametrize(
    ("framing", "printed", "content"),
    [
        (ONE, "FF FF 01 02 24 D8", (1, 0x24, b"")),
        (ONE, "FF FF 01 03 00 20 DB", (1, 0, b"\x20")),
        (ONE, "FF FF 02 04 00 00 80 79", (2, 0, b"\x00\x80")),
        (TWO, "FF FF FD 00 01 04 00 55 00 A1 0C", (1, 0, b"")),
        (TWO, "FF FF FD 00 01 07 00 55 00 06 04 26 65 5D", (1, 0, b"\x06\x04\x26")),
        (TWO, "FF FF FD 00 02 08 00 55 00 1F 08 00 00 BA BE", (2, 0, (2079).to_bytes(4, "little"))),
        # Worked from the framing rules: an alert that still carries data, and stuffing across two fields
        (TWO, "FF FF FD 00 01 08 00 55 80 FB FF FF FF 96 54", (1, 0x80, b"\xfb\xff\xff\xff")),
        (
            TWO,
            "FF FF FD 00 01 0F 00 55 00 05 00 F6 FF FF FF FD FD 03 00 00 C6 ED",
            (1, 0, bytes.fromhex("05 00 F6 FF FF FF FD 03 00 00")),
        ),
    ],
)
def test_replies_match_the_manual_both_ways(framing, printed, content):
    assert framing.split_replies(bytes.fromhex(printed)) == ([content], b"")
    assert framing.reply(*content) == bytes.fromhex(printed)


@pytest.mark.parametrize("framing", [ONE, TWO])
@pytest.mark.parametrize("goal", [150, -1, -131073, -513])
def test_the_quick_sync_write_equals_the_plain_one_stuffed_or_not(framing, goal):
    assert framing.sync_writer(116, "i", 2)([1, goal, 2, 170]) == framing.sync_write(
        116, 4, {1: goal, 2: 170}
    )


def test_crc_has_the_catalogued_check_value():
    assert crc16(b"123456789") == 0xFEE8


@seeded
@given(st.binary(max_size=1100))
def test_crc_agrees_with_the_vendor_sdk(data):
    assert crc16(data) == PacketHandler(2.0).updateCRC(0, list(data), len(data))


def test_registers_agree_with_the_vendor_sdk():
    vendor_names = {
        "firmware": "Firmware Version",
        "baud": "Baud Rate",
        "return_delay": "Return Delay Time",
        "output_ceiling": "PWM Limit",
        "torque": "Torque Enable",
        "hardware_error": "Hardware Error Status",
        "watchdog": "Bus Watchdog",
        "output_limit": "Goal PWM",
        "goal": "Goal Position",
        "position": "Present Position",
        "voltage": "Present Input Voltage",
        "temperature": "Present Temperature",
    } | {f"{term}_gain": f"Position {term} Gain" for term in "pid"}
    for model in ("mx_64", "xm430_w350", "xm540_w270", "xl330_m288"):
        rows = (
            (files("dynamixel_easy_sdk") / "control_table" / f"{model}.model")
            .read_text()
            .lower()
            .splitlines()
        )
        for name, register in X_TABLE.registers.items():
            title = vendor_names.get(name, name.replace("_", " ")).lower()
            assert f"{register.address}\t{register.size}\t{title}" in rows


@pytest.mark.parametrize("framing", [ONE, TWO])
def test_a_corrupt_length_does_not_swallow_the_next_packet(framing):
    broken = bytearray(framing.reply(1, 0, b"ab"))
    broken[len(framing.header) + 1] = 200
    assert framing.split_replies(bytes(broken) + framing.reply(2, 0, b"cd")) == ([(2, 0, b"cd")], b"")


@pytest.mark.parametrize("framing", [ONE, TWO])
def test_the_quick_test_passes_a_clean_answer_and_none_with_a_bit_flipped(framing):
    answer = b"".join(framing.reply(servo_id, 0, bytes([servo_id, 250, 3, 77])) for servo_id in (3, 1, 2))
    flawless = framing.flawless((3, 1, 2), 4)
    assert flawless(answer)
    assert not framing.flawless((1, 2, 3), 4)(answer)
    for bit in range(8 * len(answer)):
        assert not flawless((int.from_bytes(answer) ^ 1 << bit).to_bytes(len(answer)))


@seeded
@given(framings, st.lists(tricky, max_size=4), st.integers(1, 30))
def test_packets_survive_any_payload_and_any_split(framing, payloads, step):
    sent = [(servo_id, 0, payload[:100]) for servo_id, payload in enumerate(payloads)]
    stream = b"".join(framing.reply(*packet) for packet in sent)
    received, rest = [], b""
    for at in range(0, len(stream), step):
        packets, rest = framing.split_replies(rest + stream[at : at + step])
        received += packets
    assert (received, rest) == (sent, b"")


@seeded
@given(framings, st.lists(tricky, max_size=8))
def test_the_parser_finds_its_way_back_after_arbitrary_bytes(framing, chunks):
    rest = b""
    for chunk in chunks:
        _, rest = framing.split_replies(rest + chunk)
    assert framing.split_replies(rest + 2 * framing.reply(7, 0, b"ok"))[0][-1] == (7, 0, b"ok")


@pytest.mark.parametrize("framing", [ONE, TWO])
@pytest.mark.parametrize("filler", [b"\xff", b"\0", b"\xff\xff\xfd\0\1\xff\3"])
def test_endless_noise_leaves_a_bounded_tail(framing, filler):
    assert len(framing.split(framing.header + filler * 2000)[1]) <= framing.longest + 7
