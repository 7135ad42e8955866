import csv
import json
import math

import pytest
from typer.testing import CliRunner

from flexhost.cli.app import app
from flexhost.cli.decode import LIMIT_BYTES

BURST = bytes.fromhex("55 51 03 00 0B 00 4D 08 DE 09 F0 55 53 3A 00 DF FF 1C 00 58 2D 61")
CHINESE = "时间,设备名称,角速度X(°/s),角度X(°),角度Y(°),角度Z(°)\r\n"
CHINESE += " 14:46:23.321,COM3, 1, 0.319, -0.181, 0.154,\r\n"


def decode(*arguments):
    return CliRunner().invoke(app, ["decode", *map(str, arguments)])


def rows(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


def degrees(row):
    return [math.degrees(float(row[f"{axis}_rad"])) for axis in ("roll", "pitch", "yaw")]


@pytest.mark.parametrize(
    ("name", "samples", "first", "last"),
    [
        ("jy901_2015_nine_types.bin", 196, (-6.004, 88.978, 151.458), (-6.542, 89.154, 150.771)),
        ("wt901sd_card.bin", 2017, (0.319, -0.181, 0.154), (0.670, -3.340, 142.850)),
        ("vendor_quat_yaw_offset.csv", 123, (0.093, 0.220, -160.889), (0.390, -0.236, -161.054)),
        ("jy901b_miniimu_100hz.txt", 1100, (40.671, 44.995, -173.221), (68.807, 57.568, -69.434)),
        ("wt901ble_0x61.bin", 288, (0.341, -0.121, 0.000), (1.901, -12.129, -87.539)),
    ],
)
def test_real_recordings_match_an_independent_decoder(recordings, tmp_path, name, samples, first, last):
    summary = json.loads(decode(recordings / "imu" / name, "--json", "--csv", tmp_path / "out.csv").stdout)
    table = rows(tmp_path / "out.csv")
    assert (summary["samples"], summary["bad_frames"], len(table)) == (samples, 0, samples)
    assert degrees(table[0]) + degrees(table[-1]) == pytest.approx(first + last, abs=5.1e-4)


@pytest.mark.parametrize(
    "content",
    [
        BURST,
        BURST.hex(" ").encode("utf-16"),
        *(CHINESE.encode(code) for code in ("utf-8-sig", "utf-16", "gbk")),
    ],
    ids=["raw", "hex", "UTF-8", "UTF-16", "GBK"],
)
def test_the_format_is_known_by_content(tmp_path, content):
    (tmp_path / "data.TXT").write_bytes(content)
    result = decode(tmp_path / "data.TXT", "--csv", tmp_path / "out.csv")
    assert "1 samples, 0 bad frames" in result.stdout
    assert degrees(rows(tmp_path / "out.csv")[0]) == pytest.approx([0.319, -0.181, 0.154], abs=5e-4)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (bytes(range(256)), "baud rate"),
        (b"t,x\n1,2\n", "AngleX"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_other_files_are_refused_and_nothing_is_written(tmp_path, content, message):
    (tmp_path / "data").write_bytes(content)
    result = decode(tmp_path / "data", "--csv", tmp_path / "out.csv")
    assert result.exit_code == 2 and message in result.output
    assert not (tmp_path / "out.csv").exists()


def test_a_file_past_the_limit_is_refused(tmp_path):
    with (tmp_path / "data").open("wb") as file:
        file.truncate(LIMIT_BYTES + 1)
    assert "limit of 50 MB" in decode(tmp_path / "data").output


def test_the_recording_is_never_overwritten(tmp_path):
    path = tmp_path / "data.csv"
    path.write_bytes(BURST)
    assert decode(path, "--csv", path).exit_code == 2
    assert path.read_bytes() == BURST


def test_device_names_stay_text_in_a_spreadsheet(tmp_path):
    (tmp_path / "data").write_text("Device name,AngleX,AngleY,AngleZ\n=1+1,1,2,3\nCOM3,1,2,3\n")
    decode(tmp_path / "data", "--csv", tmp_path / "out.csv")
    assert [row["device"] for row in rows(tmp_path / "out.csv")] == ["'=1+1", "COM3"]
