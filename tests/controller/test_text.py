import pytest

from flexhost.controller.errors import InputError
from flexhost.controller.text import read_text, read_toml


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman", "cp850"],
)
def test_every_encoding_and_line_ending_gives_the_same_text(tmp_path, encoding, ending):
    text = "t_s;Roll (°)\n0;1,5\n"
    (tmp_path / "a").write_bytes(text.replace("\n", ending).encode(encoding))
    assert read_text(tmp_path / "a", 1000) == text


@pytest.mark.parametrize("encoding", ["gbk", "cp932"])
def test_east_asian_code_pages_keep_their_unit_signs(tmp_path, encoding):
    (tmp_path / "a").write_bytes("t_s,x (μm),yaw (°)\n".encode(encoding))
    assert read_text(tmp_path / "a", 1000) == "t_s,x (μm),yaw (°)\n"


def test_a_stray_byte_does_not_spoil_the_units_of_a_utf8_file(tmp_path):
    (tmp_path / "a").write_bytes("x (µm),Zo".encode() + b"\xeb\n")
    assert read_text(tmp_path / "a", 1000).startswith("x (µm),")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"x" * 101, "larger than the limit"),
        (b"PK\x03\x04", "Save As, CSV"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\0IHDR", "not a text file"),
        ("abc".encode("utf-16")[:-1], "cut short"),
    ],
)
def test_a_file_that_is_not_usable_text_is_refused(tmp_path, content, message):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "a", 100)


def test_folders_and_missing_files_are_named(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path, 100)
    with pytest.raises(InputError, match="absent does not exist"):
        read_text(tmp_path / "absent", 100)


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("port = “COM3”", "straight"),
        ("rate_hz = 2,5", "with a point"),
        ('file = "C:\\Users\\me"', "single quotes"),
        ("ideal = True", "lower case"),
        ("port = /dev/ttyUSB0", "in quotes"),
        ("gain = .5", "both sides"),
    ],
)
def test_toml_slips_get_their_line_and_fix(tmp_path, line, hint):
    (tmp_path / "rig.toml").write_text(f"[loop]\n{line}\n", encoding="utf-8")
    with pytest.raises(InputError, match=rf"rig.toml, line 2: .*{hint}"):
        read_toml(tmp_path / "rig.toml")
