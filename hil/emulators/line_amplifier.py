"""What emulated piezo amplifiers share: a line buffer, a power supply, and their injectable faults."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

from flexhost.drivers.piezo.settings import PiezoSettings
from flexhost.drivers.port import BITS_PER_BYTE
from flexhost.hil.emulator import Burst, Emulator, Faults
from flexhost.hil.link import BAUD_TOLERANCE
from flexhost.hil.plants.piezo import Channel, PiezoStages

LINE_LIMIT = 256  # bytes
THINKING = 1e-4  # s from the end of a command to its reply
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def number(text: str) -> float | None:
    return value if _NUMBER.fullmatch(text) and math.isfinite(value := float(text)) else None


class LineAmplifier(ABC):
    """One unit. `channels` holds the stages that are plugged in, by the name of their output."""

    ending: ClassVar[re.Pattern[bytes]]  # one group: what ends a line, or acts at once

    def __init__(self, channels: dict[str, Channel], baud: int) -> None:
        self.channels = channels
        self.baud = baud
        self.age = 0.0  # of the command in hand: the bytes behind it took this long to arrive
        self._line = b""
        self._now = self._deaf_until = 0.0
        self._owner: Callable[[int], tuple[LineAmplifier, Channel]]

    def power_up(self) -> None:  # noqa: B027 - a unit without settings has nothing to do
        """Return to the settings that the unit starts with."""

    @abstractmethod
    def execute(self, line: str, ending: bytes) -> bytes:
        """Carry out one command and return the reply."""

    def fail(self, channel: Channel) -> None:
        """Suffer a hardware error, and report it in the family's way. Without one, fall silent."""
        self._deaf_until = math.inf

    def interrupt(self, ending: bytes) -> bytes | None:
        """The reply to a byte that acts outside the line buffer, or None if it ends a line."""
        return None

    def receive(self, data: bytes, baud: int, now: float) -> list[Burst]:
        elapsed, self._now = now - self._now, now
        if now < self._deaf_until:
            return []
        if abs(baud / self.baud - 1) > BAUD_TOLERANCE:
            data = b"\xfe" * len(data)
        *pieces, rest = self.ending.split(data)
        bursts, behind = [], len(data)
        for text, ending in zip(pieces[::2], pieces[1::2], strict=True):
            behind -= len(text) + len(ending)
            self.age = min(behind * BITS_PER_BYTE / baud, elapsed)
            self._line = (self._line + text)[: LINE_LIMIT + 1]
            reply = self.interrupt(ending)
            if reply is None:
                line, self._line = self._line, b""
                reply = self.execute(line.decode("latin-1"), ending)
            if reply:
                bursts.append(Burst(now - self.age + THINKING, reply, self.baud))
        self._line = (self._line + rest)[: LINE_LIMIT + 1]
        return bursts

    def next_event(self) -> float:
        return math.inf

    def advance(self, now: float) -> list[Burst]:
        return []

    def faults(self) -> Faults:
        """Each reaches the unit that drives `actuator`, whichever unit of the rig it is asked of."""

        def saturation(actuator: int = 1, headroom_v: float = 0.0) -> None:
            self._owner(actuator)[1].stick(headroom_v)

        def error(actuator: int = 1) -> None:
            unit, channel = self._owner(actuator)
            unit.fail(channel)

        def silent(actuator: int = 1, duration_s: float = math.inf) -> None:
            unit, channel = self._owner(actuator)
            unit._deaf_until = channel.time + duration_s

        def brown_out(actuator: int = 1, duration_s: float = 0.02) -> None:
            silent(actuator, duration_s)
            unit = self._owner(actuator)[0]
            unit._line = b""
            for channel in unit.channels.values():
                channel.power_off()
            unit.power_up()

        def knob(actuator: int = 1, volts: float = 10.0) -> None:
            self._owner(actuator)[1].turn_knob(volts)

        return {
            "amplifier-saturation": saturation,
            "amplifier-error": error,
            "amplifier-silent": silent,
            "brown-out": brown_out,
            "knob-turned": knob,
        }


def wire(
    settings: PiezoSettings, stages: PiezoStages, build: Callable[[dict[str, Channel]], LineAmplifier]
) -> list[Emulator]:
    """One unit for each port of the rig, powered up, with the stages plugged in as the settings say."""
    channels = iter(stages.channels)
    units = [build({name: next(channels) for name in names}) for names in settings.layout(stages.count)]
    owners = [(unit, channel) for unit in units for channel in unit.channels.values()]
    for unit in units:
        unit._owner = lambda actuator: owners[stages.index(actuator)]
        unit.power_up()
    return list(units)
