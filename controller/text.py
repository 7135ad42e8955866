"""The one place that opens and decodes users' files."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from flexhost.controller.errors import InputError

TOML_LIMIT_BYTES = 1_000_000

_MARKS = (  # UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# UTF-8 is among them for a file that has only a stray byte from another.
_CODE_PAGES = ("utf-8", "cp1252", "gb18030", "cp932", "cp949", "cp950", "mac_roman", "cp850")
_UNIT_SIGN = re.compile(r"[_(\[（/ ,;\t0-9](?:[µμ](?:m|s|rad)|°)(?![^)\]）/\s,;\"'])", re.IGNORECASE)  # noqa: RUF001
_SNIFFED_BYTES = 65_536

_TOML_HINTS = (
    (r"[“”„‘’«»]", 'Replace the curly quotes with straight ones (").'),  # noqa: RUF001
    (r'"[^"]*\\', "Put a path with backslashes in single quotes, as in 'C:\\rigs\\stage.toml'."),
    (r"=\s*[+-]?\d+,\d", "Write decimals with a point, as in 1.5."),
    (r"=\s*[+-]?(\.\d|\d+\.(?!\d))", "Put a digit on both sides of the decimal point, as in 0.5."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*[−–]", "Replace the dash with a plain minus sign (-)."),
    (r"[^\S \t]|[\u200b\ufeff]", "Retype the line: it holds an invisible or non-breaking space."),
    (
        r"=\s*[+-]?[\d.]*\s*(?![eE][+-]?\d|true|false)([^\W\d_]|[/°])",
        'Put text in quotes, as in key = "text".',
    ),
)


def read_bytes(path: str | Path, limit_bytes: int) -> bytes:
    """A file's content. A file past the limit is refused without being read."""
    file = Path(path)
    try:
        if file.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        if file.stat().st_size <= limit_bytes:
            with file.open("rb") as stream:
                content = stream.read(limit_bytes + 1)  # A pipe has no size to check beforehand.
            if len(content) <= limit_bytes:
                return content
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    raise InputError(f"{path} is larger than the limit of {limit_bytes / 1e6:g} MB. Shorten or split it.")


def read_text(path: str | Path, limit_bytes: int) -> str:
    """A text file in any usual encoding, with "\\n" ending each line."""
    content = read_bytes(path, limit_bytes)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive. Save it as text (in Excel: Save As, CSV).")
    try:
        text = _decode(content)
    except UnicodeDecodeError:
        raise InputError(f"{path} is cut short or is not text. Save it again as UTF-8.") from None
    # DOS tools end a file with Ctrl-Z, and loggers that preallocate end it with zeros.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as UTF-8 text.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: str | Path) -> dict[str, Any]:
    """A TOML file's tables. A syntax error gives the line and, for the usual slips, the fix."""
    text = read_text(path, TOML_LIMIT_BYTES).replace("\xa0", " ")  # as text pasted from a web page has
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to read. Flatten it.") from None
    except ValueError as error:
        cause, _, place = str(error).partition(" (at ")
        lines = text.rstrip("\n").split("\n")
        found = re.match(r"line (\d+)", place)
        number = min(int(found[1]), len(lines)) if found else len(lines)
        line = lines[number - 1][:120]
        hint = next((f" {hint}" for pattern, hint in _TOML_HINTS if re.search(pattern, line)), "")
        raise InputError(f"{path}, line {number}: {cause} in `{line.strip()}`.{hint}") from None


def _decode(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    head = content[:_SNIFFED_BYTES].rstrip(b"\0")
    # These files are mostly ASCII, so UTF-16 without a mark shows as a zero in every other byte.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 8:
        return content.decode("utf-16-le" if odd > even else "utf-16-be")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        content = content.removeprefix(codecs.BOM_UTF8)
    # Code pages agree on digits and ASCII names. What matters beyond them is µ and °, so take the page in
    # which the bytes spell a unit. Failing that, an odd byte gives an unknown unit, never a wrong one.
    pages = (page for page in _CODE_PAGES if _UNIT_SIGN.search(head.decode(page, "replace")))
    return content.decode(next(pages, "cp1252"), "replace")
