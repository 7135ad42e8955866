"""Finding out which piezo amplifier is on a port, with queries alone."""

import re
from dataclasses import dataclass

from flexhost.drivers.clock import Clock
from flexhost.drivers.errors import DeviceError
from flexhost.drivers.piezo import gcs_codec, jena, thorlabs
from flexhost.drivers.piezo.exchange import SPOIL, ask
from flexhost.drivers.port import Port

# Thorlabs and jena units have one rate. It comes first, so that they never hear the others as noise.
BAUDS = (115200, 57600, 460800, 230400, 38400, 19200, 9600, 921600)
_LISTEN = 0.12  # s: longer than a streaming sensor's pause at 10 Hz
_PATIENCE = 0.1  # s
_LONG_PATIENCE = 1.0  # s for a list of commands, from a controller that has already answered


@dataclass(frozen=True)
class Found:
    """An amplifier. `voltage_range_v` is what it can give, which may be more than an actuator can take."""

    driver: str | None  # None for a relative that flexhost cannot drive
    model: str
    baud: int
    channels: tuple[str, ...] = ()
    closed_loop: bool = False  # whether it can
    stroke_um: float | None = None
    voltage_range_v: tuple[float, float] | None = None

    def __str__(self) -> str:
        parts = [f"{self.model} at {self.baud} baud"]
        if self.driver is None:
            return f"{parts[0]}, which is not supported"
        parts.append(f"channels {' '.join(self.channels)}")
        if self.stroke_um is not None:
            parts.append(f"{self.stroke_um:g} µm in closed loop")
        if self.voltage_range_v is not None:
            parts.append("output {:g} to {:g} V".format(*self.voltage_range_v))
        return ", ".join(parts)


def discover(port: Port, clock: Clock) -> Found | None:
    """The amplifier on `port`. Nothing is sent to a device that talks unasked, and the rate is restored."""
    port.read()
    if port.read(clock.now() + _LISTEN):
        return None
    original = port.baud
    try:
        for baud in BAUDS:
            try:
                port.set_baud(baud)
            except DeviceError:  # more than this adapter can do
                continue
            if found := _Probe(port, clock).identify():
                return found
        return None
    finally:
        port.set_baud(original)


class _Probe:
    def __init__(self, port: Port, clock: Clock) -> None:
        self._port, self._clock = port, clock

    def identify(self) -> Found | None:
        self._ask(SPOIL + b"\r\n")
        prompt = self._ask(b"\r\n")
        if jena.NV200_PROMPT.search(prompt):
            return self._nv200()
        if match := jena.DDRIVE_PROMPT.search(prompt):
            return self._ddrive(match[0].decode())
        if match := re.search(rb"(NV\d\w*)>", prompt):
            return Found(None, f"piezosystem jena {match[1].decode()}", self._port.baud)
        if b"CMD_NOT_DEFINED" in prompt or prompt.strip().endswith(b"!"):
            return self._thorlabs()
        return self._gcs()

    def _gcs(self) -> Found | None:
        model = gcs_codec.parse_model(self._ask(b"*IDN?\n"))
        if model is None:
            return None
        known = gcs_codec.parse_help(ask(self._port, self._clock, b"HLP?\n", patience=_LONG_PATIENCE))
        axes = self._ask(b"SAI?\n").decode("cp1252", "replace").split()
        outputs = [str(number + 1) for number in range(len(axes))]

        def numbers(query: str, names: list[str]) -> list[float] | None:
            asked = query in known and self._ask(f"{query}\n".encode())
            return gcs_codec.parse_numbers(asked, names) if asked else None

        travel, low, high = numbers("TMX?", axes), numbers("VMI?", outputs), numbers("VMA?", outputs)
        self._ask(b"ERR?\n")  # clears the error that the first probe caused
        return Found(
            "pi-gcs" if {"MOV", "SVA"} & known else None,
            model,
            self._port.baud,
            tuple(axes),
            "MOV" in known,
            min(travel) if travel else None,
            (max(low), min(high)) if low and high else None,
        )

    def _thorlabs(self) -> Found | None:
        # The short forms are those of MDT693A mode.
        identity = thorlabs.IDENTITY.search(self._ask(b"id?\r")) or thorlabs.IDENTITY.search(
            self._ask(b"I\r")
        )
        if not identity:
            return None
        switch = thorlabs.SWITCH.search(self._ask(b"vlimit?\r")) or thorlabs.SWITCH.search(self._ask(b"%\r"))
        model, firmware = identity[1].decode(), identity[2].decode()
        return Found(
            "thorlabs-mdt",
            f"Thorlabs {model} (firmware {firmware})",
            self._port.baud,
            thorlabs.OUTPUTS[model],
            voltage_range_v=(0.0, float(switch[1])) if switch else None,
        )

    def _nv200(self) -> Found:
        def number(query: str) -> float | None:
            match = jena.reply_to(query).search(self._ask(f"{query}\r\n".encode()))
            return float(match[1]) if match else None

        sensor = bool(int(number("stat") or 0) & jena.SENSOR)
        low, high = number("avmin"), number("avmax")
        volts = None if low is None or high is None else (low, high)
        stroke = number("posmax") if sensor else None
        return Found("jena-nv200", "piezosystem jena NV200/D", self._port.baud, ("0",), sensor, stroke, volts)

    def _ddrive(self, version: str) -> Found:
        statuses = jena.parse_statuses(self._ask(b"stat\r\n"))
        sensors = bool(statuses) and all(status & jena.SENSOR for status in statuses.values())
        model = f"piezosystem jena d-Drive ({version})"
        return Found("jena-ddrive", model, self._port.baud, tuple(statuses), sensors, None, jena.DDRIVE_VOLTS)

    def _ask(self, request: bytes) -> bytes:
        return ask(self._port, self._clock, request, patience=_PATIENCE)
