"""Emulated servos on one half-duplex line: who hears a request, who answers, and when."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from flexhost.drivers.dynamixel.codec import BROADCAST, PROTOCOLS, Framing, Instruction, Packet
from flexhost.drivers.dynamixel.settings import DynamixelSettings
from flexhost.drivers.port import BITS_PER_BYTE
from flexhost.hil.emulator import Burst, Emulator, Faults
from flexhost.hil.emulators.dynamixel.firmware import VARIANTS, Mx310, XSeries
from flexhost.hil.emulators.dynamixel.servo import OVERHEAT, OVERLOAD, TURN, Refusal, Servo
from flexhost.hil.link import BAUD_TOLERANCE
from flexhost.hil.plants import winch
from flexhost.hil.plants.winch import Winches

_TURNAROUND = 50e-6  # s, as measured by a user on an MX-64
_LONGEST_GAP = {1: 0.1, 2: 1.5e-3}  # s between bytes, after which a servo drops the request
_PING_SLOT = 3e-3  # s for each ID after a broadcast ping, which is what dynamixel-sdk allows
_SUPERVISION_PERIOD = 0.05  # s
_PROTOCOL1_ERRORS = {Refusal.NONE: 0, Refusal.LIMIT: 0x02, Refusal.INSTRUCTION: 0x40, Refusal.FAILED: 0x40}
_PROTOCOL1_RANGE = 0x08
_STATUS_LEVEL: dict[int, int] = {Instruction.PING: 0, Instruction.READ: 1}  # from which a servo answers
_PING, _READ, _WRITE = Instruction.PING, Instruction.READ, Instruction.WRITE  # an enum is slow to look in
_KEPT_BY_RESET = {b"\xff": (), b"\x01": ("id",), b"\x02": ("id", "baud")}


def emulate(
    settings: DynamixelSettings,
    winches: Winches,
    rng: np.random.Generator,
    ideal: bool = False,
    *,
    model: int | None = None,
    protocol: int | None = None,
    factory: bool = False,
    chained: bool = True,
) -> list[Emulator]:
    """One servo on each winch, with factory settings except for the ID and baud that `settings` give.

    `factory` leaves those too: ID 1 at 57600 baud. `model` is 311, or 310 where Protocol 1.0 is asked
    for. With `chained`, a silent servo mutes those after it in a Protocol 2.0 group read, as in 1.0.
    Nothing here is random or flawed: the flaws are the plant's.
    """
    protocol = protocol or settings.protocol or (1 if model == 310 else 2)
    model = model or (310 if protocol == 1 else 311)
    if (model, protocol) != (310, 1) and (model not in VARIANTS or (protocol == 1 and model in (1190, 1200))):
        raise ValueError(f"There is no emulator of Dynamixel model {model} on Protocol {protocol}.0.")
    count = len(winches.state)
    settings.port_count(count)
    servos = [(Mx310 if model == 310 else XSeries)(motor, model, protocol) for motor in winches.state]
    for index, (servo_id, sign) in enumerate(
        zip(settings.servo_ids(count), settings.signs(count), strict=True)
    ):
        if sign < 0:
            winches.reverse(index)
        if not factory:
            servos[index].put("id", servo_id)
            servos[index].set_baud(settings.baud)
    return [ServoBus(servos, winches, chained)]


class ServoBus:
    """Implements `Emulator`. `collisions` counts the requests that were sent into a reply."""

    def __init__(self, servos: Sequence[Servo], winches: Winches, chained: bool = True) -> None:
        self.servos = servos
        self.collisions = 0
        self._winches = winches
        self._chained = chained
        self._rest = dict.fromkeys(PROTOCOLS, b"")
        self._now = self._last_byte = self._line_free = self._due = 0.0

    def receive(self, data: bytes, baud: int, now: float) -> list[Burst]:
        first_byte = now - len(data) * BITS_PER_BYTE / baud
        gap, self._last_byte, self._now = first_byte - self._last_byte, now, now
        self.collisions += first_byte < self._line_free - 1e-9
        listeners: dict[int, list[Servo]] = {}
        for servo in self.servos:
            if servo.deaf_until <= now and abs(servo.baud / baud - 1) <= BAUD_TOLERANCE:
                listeners.setdefault(servo.protocol, []).append(servo)
        bursts: list[Burst] = []
        for version, servos in listeners.items():
            framing = PROTOCOLS[version]
            rest = self._rest[version] if gap <= _LONGEST_GAP[version] else b""
            packets, self._rest[version] = _split(framing, rest + data)
            for packet in packets:
                bursts += self._serve(framing, servos, packet)
            for servo in servos:
                if (deadline := servo.deadline()) < self._due:
                    self._due = deadline
        return bursts

    def next_event(self) -> float:
        return self._due

    def advance(self, now: float) -> list[Burst]:
        self._now = now
        for servo in self.servos:
            servo.supervise(now)
        self._due = min([now + _SUPERVISION_PERIOD, *(servo.deadline() for servo in self.servos)])
        return []

    def faults(self) -> Faults:
        def pick(actuator: int) -> Servo:
            return self.servos[self._winches.index(actuator)]

        def overload(actuator: int = 1) -> None:
            pick(actuator).raise_alarm(OVERLOAD)

        def overheat(actuator: int = 1, temperature_c: float = 85.0) -> None:
            servo = pick(actuator)
            servo.motor[winch.TEMPERATURE] = temperature_c
            if temperature_c > servo.values["temperature_limit"]:
                servo.raise_alarm(OVERHEAT)

        def supply_voltage(actuator: int = 1, voltage_v: float = 5.0) -> None:
            pick(actuator).supply = min(max(voltage_v, 0.0), 25.0)
            self._due = self._now

        def brown_out(actuator: int = 1, duration_s: float = 0.03) -> None:
            pick(actuator).boot(self._winches.time, duration_s)

        def silence(actuator: int = 1, duration_s: float = math.inf) -> None:
            pick(actuator).deaf_until = self._winches.time + duration_s

        def turn_glitch(actuator: int = 1, samples: int = 0) -> None:
            """That many readings are a turn out. With none given, the count itself slips for good."""
            servo = pick(actuator)
            servo.glitches = max(samples, 0)
            if not samples:
                servo.offset += TURN
                servo.drive()

        return {
            "overload": overload,
            "overheat": overheat,
            "supply-voltage": supply_voltage,
            "brown-out": brown_out,
            "servo-silent": silence,
            "turn-glitch": turn_glitch,
        }

    def _serve(self, framing: Framing, listeners: list[Servo], packet: Packet) -> list[Burst]:
        target, instruction, _ = packet
        start = now = self._now
        bursts = []
        for servo_id, code, parameters in _unpack_group(framing, packet, listeners):
            answers = []
            level = _STATUS_LEVEL.get(code, 2)
            for servo in listeners:
                values = servo.values
                if values["id"] != servo_id:
                    continue
                servo.fed = now
                wanted = (target != BROADCAST or level < 2) and values["status_level"] >= level
                if wanted:  # it answers as it was set when the request came
                    baud, delay = round(servo.baud), values["return_delay"] * 2e-6 + _TURNAROUND
                refusal, data = _execute(servo, framing, code, parameters, now)
                if wanted:
                    answers.append(_reply(framing, servo_id, _error_byte(servo, framing, refusal), data))
            if answers:
                if instruction == _PING and target == BROADCAST:
                    start = max(start, now + servo_id * _PING_SLOT)
                bursts.append(Burst(start + delay, _superpose(answers), baud))
                start = self._line_free = start + delay + len(answers[0]) * BITS_PER_BYTE / baud
            elif code == _READ and (self._chained or framing.version == 1):
                break
        return bursts


@lru_cache(maxsize=256)
def _reply(framing: Framing, servo_id: int, error: int, data: bytes) -> bytes:
    """A slow or resting servo often repeats itself."""
    return framing.reply(servo_id, error, data)


@lru_cache(maxsize=8)
def _split(framing: Framing, stream: bytes) -> tuple[list[Packet], bytes]:
    """So does a host that holds still."""
    return framing.split(stream)


def _unpack_group(
    framing: Framing, packet: Packet, listeners: list[Servo]
) -> Iterator[tuple[int, int, bytes]]:
    """A request as the single instructions that it stands for, in the order of their replies."""
    target, instruction, body = packet
    width, modern = framing.width, framing.version == 2
    address, window, entries = body[:width], body[: 2 * width], body[2 * width :]
    if target != BROADCAST:
        yield packet
    elif instruction == Instruction.SYNC_WRITE:
        step = 1 + int.from_bytes(window[width:], "little")
        for at in range(0, len(entries) - step + 1, step):
            yield entries[at], _WRITE, address + entries[at + 1 : at + step]
    elif instruction == Instruction.SYNC_READ and modern:
        for servo_id in entries:
            yield servo_id, _READ, window
    elif instruction == Instruction.BULK_READ and modern:
        for at in range(0, len(body) - 4, 5):
            yield body[at], Instruction.READ, body[at + 1 : at + 5]
    elif instruction == Instruction.BULK_READ:
        for at in range(1, len(body) - 2, 3):
            yield body[at + 1], Instruction.READ, bytes((body[at + 2], body[at]))
    elif instruction == Instruction.BULK_WRITE and modern:
        while len(body) >= (end := 5 + int.from_bytes(body[3:5], "little")):
            yield body[0], Instruction.WRITE, body[1:3] + body[5:end]
            body = body[end:]
    elif instruction not in (Instruction.READ, Instruction.FACTORY_RESET) and (
        modern or instruction != Instruction.PING
    ):
        for servo_id in sorted({servo.values["id"] for servo in listeners}):
            yield servo_id, instruction, body


def _execute(
    servo: Servo, framing: Framing, instruction: int, body: bytes, now: float
) -> tuple[Refusal, bytes]:
    width, modern = framing.width, framing.version == 2
    address, rest = int.from_bytes(body[:width], "little"), body[width:]
    if instruction == _WRITE and rest:
        return servo.write(address, rest), b""
    if instruction == _READ and len(rest) == width:
        return servo.read(address, int.from_bytes(rest, "little"), now)
    match instruction:
        case Instruction.PING:
            return Refusal.NONE, servo.model.to_bytes(2, "little") + bytes(
                [servo.firmware]
            ) if modern else b""
        case Instruction.REG_WRITE if rest:
            servo.staged = address, rest
        case Instruction.ACTION if servo.staged:
            staged, servo.staged = servo.staged, None
            return servo.write(*staged), b""
        case Instruction.REBOOT:
            servo.boot(now)
        case Instruction.FACTORY_RESET if body in _KEPT_BY_RESET or not modern:
            servo.restore_factory(_KEPT_BY_RESET[body] if modern else ())
            servo.protocol = servo.values.get("protocol", 1)
            servo.boot(now)
        case Instruction.CLEAR if modern and body == b"\x01DXL\x22":
            if servo.motor[winch.SPEED]:
                return Refusal.FAILED, b""
            servo.forget_turns()
            servo.put("goal", servo.position())
            servo.drive()
        case _:
            return Refusal.INSTRUCTION, b""
    return Refusal.NONE, b""


def _error_byte(servo: Servo, framing: Framing, refusal: Refusal) -> int:
    if framing.version == 2:
        return refusal | (0x80 if servo.alarms else 0)
    return servo.alarms | _PROTOCOL1_ERRORS.get(refusal, _PROTOCOL1_RANGE)


def _superpose(replies: list[bytes]) -> bytes:
    """Servos with one ID talk at once, and a low bit wins."""
    line = replies[0]
    for reply in replies[1:]:
        line = bytes(ours & theirs for ours, theirs in zip(line, reply, strict=False))
    return line
