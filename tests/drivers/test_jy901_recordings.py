import math
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from flexhost.drivers.jy901 import relatives
from flexhost.drivers.jy901.hex_dump import from_hex
from flexhost.drivers.jy901.recording import ANGLES, QUATERNION, RecordingError, from_stream
from flexhost.drivers.jy901.vendor_table import from_table


def frame(kind, payload):
    body = bytes([0x55, kind]) + payload
    return body + bytes([sum(body) % 256])


def words(kind, *values):
    return frame(kind, struct.pack("<4h", *values))


def degrees(recording):
    return np.degrees([recording.columns[name] for name in ANGLES]).T


STREAM = b"".join(words(0x51, n, 0, 2048, 2500) + words(0x53, 8192, -4096, 3 * n, 2500) for n in range(9))


def dump(layout, size=16, byte="{:02x}", gap=" ", group=1):
    lines = []
    for at in range(0, len(STREAM), size):
        chunk = STREAM[at : at + size]
        cells = [
            "".join(map(byte.format, chunk[n : n + abs(group)][:: 1 if group > 0 else -1]))
            for n in range(0, len(chunk), abs(group))
        ]
        text = "".join(chr(b) if 32 <= b < 127 else "." for b in chunk)
        lines.append(layout.format(at=at, hex=gap.join(cells), text=text))
    return "\n".join(lines)


def test_frames_of_one_burst_share_a_row_and_a_lost_one_leaves_a_gap():
    def clock(second, millis):
        return frame(0x50, struct.pack("<6BH", 76, 28, 187, *second, millis))

    recording = from_stream(
        b"ADDR:,HighMode:\r\n"
        + clock((23, 59, 59), 995) + words(0x52, 16384, 0, 0, 0) + words(0x53, 8192, 0, -32768, 0)
        + words(0x5F, 1, 2, 3, 4)
        + clock((0, 0, 0), 5) + words(0x53, 0, 4096, 0, 0)
    )  # fmt: skip
    assert degrees(recording) == pytest.approx(np.array([[45, 0, -180], [0, 22.5, 0]]))
    assert recording.columns["t_s"] == pytest.approx([0, 0.01])
    assert recording.columns["wx_rad_s"] == pytest.approx([math.radians(1000), math.nan], nan_ok=True)
    assert recording.bad_frames == 0


def test_damage_is_counted_and_the_rest_is_kept():
    recording = from_stream(STREAM[:35] + b"\xff" + STREAM[36:-4])
    assert (recording.samples, recording.bad_frames) == (7, 1)


def test_a_quaternion_stands_in_for_missing_angles_with_its_scalar_first():
    quaternion = Rotation.from_euler("xyz", [20, -50, 130], degrees=True).as_quat(scalar_first=True)
    recording = from_stream(words(0x59, *np.round(quaternion * 32768).astype(int)) * 2)
    assert degrees(recording)[0] == pytest.approx([20, -50, 130], abs=0.01)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (words(0x51, 0, 0, 0, 0) + words(0x52, 0, 0, 0, 0), "acceleration, gyro frames but no angles"),
        (relatives.modbus_packet(bytes.fromhex("50 03 02 00 3a")), "RS-485 Modbus"),
    ],
)
def test_a_capture_without_angles_says_what_it_is(data, message):
    with pytest.raises(RecordingError, match=message):
        from_stream(data)


@pytest.mark.parametrize("tail", [b"", bytes(8)], ids=["live", "card log"])
def test_a_ble_capture_is_decoded_and_named(tail):
    packet = b"\x55\x61" + struct.pack("<9h", 0, 0, 2048, 0, 0, 0, 8192, 0, -4096) + tail
    recording = from_stream(packet * 5 + packet[:-1] + packet * 2)
    assert degrees(recording) == pytest.approx(np.tile([45, 0, -22.5], (7, 1)))
    assert recording.bad_frames == 1
    assert "Bluetooth LE" in recording.notes[0]


@pytest.mark.parametrize(
    "text",
    [
        STREAM.hex(),
        STREAM.hex(":"),
        STREAM.hex("-").upper(),
        str(STREAM.hex(" ").split()),
        "2015-11-4-11:9:7\n\n" + dump("{hex}    ", 11),
        "Capture of a JY901 on COM 3\nMon Jan 22 18:07:19 2015\n" + dump("{hex}", 7),
        dump("{hex}", 11, "{:X}"),
        dump("{hex},", 8, "0x{:02X}", ", "),
        dump("{hex}", 20, "\\x{:02x}", ""),
        dump("[2024-05-02 22:33:35.592] RX: {hex}", 14),
        dump("22:33:35.592 -> {hex}", 14),
        dump("[22:33:35.592]收←◆{hex}", 14),
        dump("{at:08x}: {hex:39}  {text}", group=2),
        dump("{at:08x}: {hex:47}  {text}"),
        dump("{at:08x}  {hex:48}  |{text}|") + f"\n{len(STREAM):08x}",
        dump("{at:07o} {hex}"),
        dump("{at:07x} {hex}", group=-2),
        dump("{at:04x}   {hex:48}  {text}"),
    ],
    ids=lambda text: ascii(text[:24]),
)
def test_a_hex_dump_in_any_usual_layout_equals_its_bytes(text):
    recording = from_hex(text)
    assert (degrees(recording).tolist(), recording.bad_frames) == (degrees(from_stream(STREAM)).tolist(), 0)


@pytest.mark.parametrize(
    "text",
    [
        "StartTime: 2025-01-01 06:17:46.667\n"
        "address\tTime(s)\tChipTime\tax(g)\tAngleX(deg)\tAngleY(deg)\tAngleZ(deg)\n"
        "0x50\t 06:17:46.667\t 2024-05-02 22:33:35.592\t0.5\t1.5\t-2\t170\n"
        "0x50\t 06:17:46.667\t 2024-05-02 22:33:35.602\t0.5\t2.5\t-3\t-170\n",
        "时间,设备名称,片上时间(),加速度X(g),角度X(°),角度Y(°),角度Z(°),磁场X(ʯt)\n"
        " 14:46:23.321,COM3, 2076-28-187 08:14:42.819, 0.500, 1.500, -2.000, 170.000,,\n"
        " 14:46:23.331,COM3, 2076-28-187 08:14:43.010, 0.500, 2.500, -3.000, -170.000,,\n",
        "Time;Device name;Angle Z(°);Angle Y(°);Angle X(°);Acceleration X(g)\n"
        '"23:59:59,995";a;170;-2;1,5;0,5\n;;;;;\n"00:00:00,005";a;-170;−3;2,5;0,5',
        "time\tDeviceName\tChipTime()\tAccX(g)\tAngleX(¡ã)\tAngleY(¡ã)\tAngleZ(¡ã)\n"
        "2026-10-02T07:48:45.830\tHC-06\tnull\t0.5\t1.5\t-2\t170\n"
        "2026-10-02T07:48:45.840\tHC-06\tnull\t0.5\t2.5\t-3\t-170\n",
        "Start time: x\nDate Time ax AngleX AngleY AngleZ\n"
        "2022-01-01 10:00:00.000  0.5 1.5 -2 170\n2022-01-01 10:00:00.010  0.5 2.5 -3 -170\n",
    ],
    ids=["MiniIMU", "Chinese", "spreadsheet", "phone app", "spaces"],
)
def test_each_vendor_layout_gives_the_same_rows(text):
    recording = from_table(text)
    assert degrees(recording) == pytest.approx(np.array([[1.5, -2, 170], [2.5, -3, -170]]))
    assert recording.columns["t_s"] == pytest.approx([0, 0.01])
    assert recording.columns["ax_m_s2"] == pytest.approx(4.903325)
    assert (recording.bad_frames, recording.devices) == (0, ())


def test_unreadable_and_cut_rows_are_counted_and_located():
    good = "1,2,3,25\n"
    recording = from_table(f"AngleX,AngleY,AngleZ,T\n{good * 3}1,x,3,25\n1,5,2,3,25\n{good}1,2,1")
    assert (recording.samples, recording.bad_frames) == (4, 3)
    assert "line 5" in recording.notes[0]


def test_an_unreadable_cell_beside_good_angles_is_left_empty_and_mentioned():
    recording = from_table("ax,AngleX,AngleY,AngleZ\n#N/A,1,2,3\n0,1,2,3\n")
    assert recording.columns["ax_m_s2"] == pytest.approx([math.nan, 0], nan_ok=True)
    assert "'#N/A' on line 2" in recording.notes[0]


def test_interleaved_devices_are_told_apart():
    assert from_table("Device name,AngleX,AngleY,AngleZ\na,1,2,3\nb,4,5,6\n").devices == ("a", "b")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("AngleX,AngleY,AngleZ\n", "no samples"),
        ("AngleX,AngleY,AngleZ\n1,5,2,5,3,5\n", "Line 2 is '1,5,2,5,3,5'"),
        ("AngleX(rad),AngleY(rad),AngleZ(rad)\n1,2,3\n", "degrees"),
        ("AngleX,AngleY,AngleZ,AngleX\n1,2,3,4\n", "two columns"),
    ],
)
def test_an_ambiguous_table_is_refused(text, message):
    with pytest.raises(RecordingError, match=message):
        from_table(text)


PIECES = [STREAM[:11], STREAM[11:22], words(0x50, 1, 2, 3, 4), words(0x5F, 0, 0, 0, 0), b"\x55\x61" * 40]
PIECES += [
    b"AngleX,AngleY,AngleZ,Time\n",
    b"1,2,3,1:2:3\n",
    b'"',
    b"\r",
    STREAM[:44].hex(" ").encode(),
    b"\n",
]


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.lists(st.binary(max_size=12) | st.sampled_from(PIECES)).map(b"".join))
def test_any_file_gives_finite_angles_or_a_clear_refusal(data):
    text = data.decode("latin-1")
    for read, content in ((from_stream, data), (from_table, text), (from_hex, text)):
        try:
            recording = read(content)
        except RecordingError:
            continue
        if recording:
            assert recording.samples and np.isfinite(degrees(recording)).all()
            assert {len(column) for column in recording.columns.values()} == {recording.samples}


def test_the_quaternion_of_a_real_unit_agrees_with_its_z_y_x_angles(recordings):
    recording = from_table((recordings / "imu/jy901b_miniimu_100hz.txt").read_text("utf-8"))
    quaternion = Rotation.from_quat(
        np.transpose([recording.columns[n] for n in QUATERNION]), scalar_first=True
    )
    turn = quaternion.inv() * Rotation.from_euler("xyz", degrees(recording), degrees=True)
    assert np.degrees(turn.magnitude()).max() < 0.03
    assert np.diff(recording.columns["t_s"]) == pytest.approx(0.01)
