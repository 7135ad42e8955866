"""Hex dumps as terminals, loggers, `xxd`, `hexdump` and `od` write them."""

import re

import numpy as np

from flexhost.drivers.jy901.recording import SNIFFED, Recording, from_stream

_STAMP = re.compile(
    r"(?<![\w-])(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[/.]\d\d?[/.]\d{4})[-T]?"
    r"|(?<![\w:])\d\d?:\d\d?:\d\d?(?:[.,:]\d{3,9})?(?![\w:])"
    r"|(?<=[-T ])\d\d?:\d\d?:\d\d?(?:[.,]\d{3,9})?(?![\d:])"
    r"|\[[^\]]{0,20}\d\.\d[^\]]{0,20}\]"
)
_GUTTER = re.compile(r"\s[|>].{1,32}[|<]$")  # hexdump -C, od -z
_OFFSETS = (
    re.compile(r"[0-9a-f]{4,8}h?:\s+(.*?)(?:\s\s.*)?", re.IGNORECASE),  # xxd
    re.compile(r"[0-9a-f]{6,8}\s+(\w{2,4}(?:\s.*)?)", re.IGNORECASE),  # hexdump, od
    re.compile(r"[0-9a-f]{4}\s\s+(\w\w(?:\s.*?)??)(?:\s{3}.*)?", re.IGNORECASE),  # Wireshark
)
_DECORATION = re.compile(r"0x|\\x|[,;:\"'\[\]{}>-]|[^\x00-\x7f]", re.IGNORECASE)
_TOKEN = re.compile(r"[0-9a-f]|(?:[0-9a-f]{2})+", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d]{3}")


def from_hex(text: str) -> Recording | None:
    """None if `text` is not a hex dump of an IMU's stream."""
    for swapped in (False, True):  # plain `hexdump` prints little-endian words
        if from_stream(_to_bytes(text[:SNIFFED], swapped)):
            return from_stream(_to_bytes(text, swapped), "hex dump")
    return None


def _to_bytes(text: str, swapped: bool) -> bytes:
    data = b"".join(map(_line, text.split("\n")))
    return np.frombuffer(data[: len(data) & ~1], np.uint16).byteswap().tobytes() if swapped else data


def _line(line: str) -> bytes:
    """The longest run of hex on a line, without its time stamp, offset, label and text column."""
    line = line.strip()
    if line[2:3].isspace():
        try:
            return bytes.fromhex(line)
        except ValueError:
            pass
    line = _GUTTER.sub("", line)
    line = next((match[1] for offset in _OFFSETS if (match := offset.fullmatch(line))), line)
    runs: list[list[str]] = [[]]
    for token in _DECORATION.sub(" ", _STAMP.sub(" | ", line)).split():
        if _TOKEN.fullmatch(token):
            runs[-1].append(token.zfill(2))  # Arduino's print(byte, HEX) drops the leading zero
        else:
            runs.append([])
    longest = max(map("".join, runs), key=len)
    is_prose = len(longest) <= 8 and len(runs) > 2 and _WORD.search(line)
    return b"" if is_prose else bytes.fromhex(longest)
