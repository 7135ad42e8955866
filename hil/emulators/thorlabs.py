"""A Thorlabs MDT693B or MDT694B, in the dialect of its firmware and with its MDT693A mode."""

import re

import numpy as np

from flexhost.drivers.piezo.settings import PiezoSettings
from flexhost.hil.emulator import Emulator
from flexhost.hil.emulators.line_amplifier import LineAmplifier, number, wire
from flexhost.hil.plants.piezo import Channel, PiezoStages

READBACK_OFFSET = 0.3  # V, at most
_COMMAND = re.compile(r"([a-z]+)(?:\?|=(.*))", re.DOTALL)
_SHORT = {  # MDT693A mode
    r"([xyz])v(?!oltage)(.+)": r"\1voltage=\2",
    r"av(.+)": r"allvoltage=\1",
    r"([xyz])r\??": r"\1voltage?",
    r"([xyz])h\?": r"\1max?",
    r"([xyz])l\?": r"\1min?",
    r"([xyz])h(.+)": r"\1max=\2",
    r"([xyz])l(.+)": r"\1min=\2",
    r"e([01])": r"echo=\1",
    r"i": "id?",
    r"%": "vlimit?",
}


class MdtEmulator(LineAmplifier):
    """`switch` is the rear voltage switch. `offsets` are the errors of the read-back, by channel."""

    ending = re.compile(rb"(\r\n|\n\r|\r|\n)")

    def __init__(
        self,
        channels: dict[str, Channel],
        baud: int,
        model: str,
        firmware: str,
        switch: int,
        echo: bool,
        offsets: dict[str, float],
    ) -> None:
        super().__init__(channels, baud)
        self.model, self.firmware, self.switch = model, firmware, switch
        self.offsets = offsets
        self._names = "x" if model == "MDT694B" else "xyz"
        self._old = tuple(map(int, firmware.split("."))) <= (1, 6)
        self._echo_at_power_up = echo
        self._previous = b""
        self.compatible = False
        self._limits = {f"{name}{end}": 0.0 for name in (*self._names, "sys") for end in ("min", "max")}
        self._limits.update({key: 150.0 for key in self._limits if key.endswith("max")})

    def power_up(self) -> None:
        self.echo = self._echo_at_power_up
        self._failed = False
        self._unplugged = dict.fromkeys(self._names, 0.0)  # the outputs that drive no stage
        self._apply_limits()

    def fail(self, channel: Channel) -> None:
        self._failed = True

    def set_switch(self, volts: int) -> None:
        self.switch = volts
        self._apply_limits()

    def execute(self, line: str, ending: bytes) -> bytes:
        echo = line.encode("latin-1") + ending if self.echo else b""
        previous, self._previous = self._previous, ending
        if (
            previous and not line and previous + ending in (b"\r\n", b"\n\r")
        ):  # the rest of a pair that came split
            self._previous = b""
            return echo
        marks = self._old or self.compatible  # a reply is in the mode in which its command was given
        command = line.lower()
        if self.compatible:
            matches = ((re.fullmatch(short, command), full) for short, full in _SHORT.items())
            command = next((match.expand(full) for match, full in matches if match), command)
        parts = _COMMAND.fullmatch(command)
        text = None
        if parts:
            text = self._query(parts[1]) if parts[2] is None else self._set(parts[1], parts[2])
        if text is None:
            return echo + (b"!" if marks else b"CMD_NOT_DEFINED>")
        if self._old:
            trailer = "*" if text and not re.match(r"[xyz](voltage|min|max)", command) else ""
            return echo + f"*{text}{trailer}".encode()
        return echo + (text + ("*" if marks or self.compatible else ">")).encode()

    def _query(self, what: str) -> str | None:
        if what[1:] == "voltage" and what[0] in self._names:
            return f"{self._voltage(what[0])}\r"
        if what == "xyzvoltage" and not self._old and self._names == "xyz":
            return ",".join(map(self._voltage, "xyz")) + "\r"
        if what in self._limits:
            return f"{self._limits[what]:g}" if self._old else f"[{self._limits[what]:6.2f}]\r"
        return {
            "vlimit": f"[{self.switch:4d}]\r",
            "echo": f"[Echo {'On' if self.echo else 'Off'}]\r",
            "cm": f"[MDT693A Compatibility Mode {'On' if self.compatible else 'Off'}]\r",
            "serial": "000000-00\r",
            "id": f"\r\r\rModel {self.model} Piezo Control Module\rFirmware Version: {self.firmware}\r"
            f"Voltage Range: 0V to {self.switch}V\rSerial#:000000-00\rFriendly Name:{self.model}\r\r",
        }.get(what)

    def _set(self, what: str, text: str) -> str | None:
        values = [value for field in text.split(",") if (value := number(field)) is not None]
        if len(values) != text.count(",") + 1 or len(values) != (3 if what == "xyzvoltage" else 1):
            return None
        if what in ("echo", "cm"):
            setattr(self, "echo" if what == "echo" else "compatible", bool(values[0]))
            return self._query(what)
        if what in self._limits:
            self._limits[what] = min(max(values[0], 0.0), 150.0)
            self._apply_limits()
            return ""
        names = what.removesuffix("voltage")
        if names == "all":
            names, values = self._names, values * len(self._names)
        known = names in (*self._names, self._names) and not (self._old and what == "xyzvoltage")
        if not known or names == what or self._failed:
            return None
        for name, volts in zip(names, values, strict=True):
            self._unplugged[name] = min(max(volts, 0.0), self.switch)  # too much saturates, with no error
            if name in self.channels:
                self.channels[name].target = self._unplugged[name]
        return ""

    def _voltage(self, name: str) -> str:
        volts = self.channels[name].voltage(self.age) if name in self.channels else self._unplugged[name]
        return f"[{volts + self.offsets.get(name, 0.0):6.{1 if self._old else 2}f}]"

    def _apply_limits(self) -> None:
        limits = self._limits
        for name, stage in self.channels.items():
            high = min(limits[f"{name}max"], limits["sysmax"], self.switch)
            stage.limit_output(min(max(limits[f"{name}min"], limits["sysmin"]), high), high)


def emulate(
    settings: PiezoSettings,
    stages: PiezoStages,
    rng: np.random.Generator,
    ideal: bool,
    *,
    firmware: str = "1.10",
    switch_v: int = 150,
    echo: bool = True,
    mdt693a_mode: bool = False,
) -> list[Emulator]:
    """One amplifier for each port: an MDT694B where only x is used. Firmware 1.05 has the old dialect."""

    def build(channels: dict[str, Channel]) -> MdtEmulator:
        offsets = {name: 0.0 if ideal else rng.uniform(0, READBACK_OFFSET) for name in channels}
        model = "MDT694B" if list(channels) == ["x"] else "MDT693B"
        unit = MdtEmulator(channels, settings.baud, model, firmware, switch_v, echo, offsets)
        unit.compatible = mdt693a_mode
        return unit

    return wire(settings, stages, build)
