"""PI's General Command Set 2.0, as pure functions between bytes and values."""

import re
from collections.abc import Iterable, Sequence

from flexhost.drivers.piezo.exchange import NUMBER

FRAME_END = rb"(?<! )\n"  # every line of a reply but the last ends in a space
REPLY_END = re.compile(FRAME_END + rb"\Z")
STOP_ALL = b"\x18"
SERVO_OFF = 5
ERRORS = {
    1: "parameter syntax error",
    2: "unknown command",
    3: "command too long",
    5: "move with the servo off",
    7: "position outside its limits",
    8: "velocity outside its limits",
    10: "stopped by a command",
    15: "invalid axis name",
    17: "parameter out of range",
    23: "illegal axis",
    24: "wrong number of parameters",
    25: "invalid number",
    26: "parameter missing",
    66: "voltage outside its limits",
    72: "the analog input is in control; switch the axis to digital commands",
    73: "the wave generator is running; stop it",
    79: "open-loop command with the servo on",
    301: "send buffer overflow",
    302: "voltage outside its limits",
    303: "open-loop command with the servo on",
    304: "receive buffer overflow",
    333: "hardware error",
    602: "supply voltage out of range",
    603: "temperature out of range",
}
# Believed at once. Any other code can come from damaged bytes in a command or its reply, and must repeat.
HARDWARE_ERRORS = frozenset({301, 304, 333, 602, 603})


def explain(code: int) -> str:
    return f"error {code} ({ERRORS.get(code, 'see its manual')})"


def command(mnemonic: str, names: Iterable[str], values: Iterable[float]) -> bytes:
    pairs = "".join(f" {name} {value:.9g}" for name, value in zip(names, values, strict=True))
    return f"{mnemonic}{pairs}\n".encode()


def parse_pairs(reply: bytes) -> dict[str, str]:
    """The `name=value` lines of a reply, by name."""
    lines = (line.partition("=") for line in reply.decode("cp1252", "replace").split("\n"))
    return {name.strip(): value.strip() for name, equals, value in lines if equals}


def parse_numbers(reply: bytes, names: Sequence[str]) -> list[float] | None:
    """The values for `names`, matched by label. None unless each is there, and a finite number."""
    pairs = parse_pairs(reply)
    texts = [pairs.get(name, "") for name in names]
    return [float(text) for text in texts] if all(re.fullmatch(NUMBER, t.encode()) for t in texts) else None


def parse_model(identity: bytes) -> str | None:
    """The model in a reply to `*IDN?`, or None if the reply is not from a PI controller."""
    match = re.search(rb"Physik ?Instrumente[^,]*, *([ -+\--~]+)", identity)
    return f"PI {match[1].decode().strip()}" if match else None


def parse_help(reply: bytes) -> set[str]:
    """The mnemonics in a reply to `HLP?`."""
    return {word.decode().upper() for word in re.findall(rb"(?m)^\s*(\*?[A-Za-z]{3}\??)(?=\s)", reply)}


def reply_pattern(names: Sequence[str], value: bytes) -> re.Pattern[bytes]:
    """Matches a frame with one `value` for each of `names`, in that order."""
    return re.compile(b" \n".join(b"%s=(%s)" % (re.escape(name.encode()), value) for name in names))
