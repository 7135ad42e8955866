"""Finding servos on a port, and giving them their ID, baud rate and return delay."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from flexhost.drivers.clock import Clock
from flexhost.drivers.dynamixel.bus import LONGEST_RETURN_DELAY, PATIENCE, Bus, line_time
from flexhost.drivers.dynamixel.codec import BROADCAST, PROTOCOLS, Instruction
from flexhost.drivers.dynamixel.servo import EEPROM_WRITE_TIME, IDENTITY, Servo, identify
from flexhost.drivers.dynamixel.settings import DynamixelSettings
from flexhost.drivers.dynamixel.tables import BAUDS, MODELS, RETURN_DELAY_UNIT, X_TABLE, Snapshot
from flexhost.drivers.errors import DeviceError
from flexhost.drivers.port import Port

_COMMON_IDS, _ALL_IDS = range(10), range(253)
_LISTEN = 0.12  # s: longer than a streaming sensor's pause at 10 Hz
_BROADCAST_SLOT = 3e-3  # s for each ID, as servos answer a broadcast ping in turn
_USB_JITTER = 1e-3  # s

# The port may hold something else. These stop a PI controller, pause a piezosystem jena amplifier (XOFF)
# and open a register write on a JY901, so they are sent only where a servo has already answered.
_MEANINGFUL_ELSEWHERE = (b"\x18", b"\x13", b"\xff\xaa")


@dataclass(frozen=True)
class Found:
    """A servo that answered. `clash` means that its replies are garbled, as when two share the ID."""

    id: int
    baud: int
    protocol: int
    model: int
    firmware: int = 0
    return_delay_us: int = 0
    torque_on: bool = False
    clash: bool = False

    def __str__(self) -> str:
        kind = MODELS[self.model].name if self.model in MODELS else f"Unsupported model {self.model}"
        if self.clash:
            kind = "Several servos"
        return f"{kind} with ID {self.id} at {self.baud} baud, Protocol {self.protocol}.0"


@dataclass(frozen=True)
class Change:
    """One write to a servo's EEPROM. `servo` is as it will be found when the turn of this change comes."""

    servo: Found
    field: Literal["return_delay_us", "id", "baud"]
    value: int

    def __str__(self) -> str:
        label = {"return_delay_us": "return delay (µs)", "id": "ID", "baud": "baud rate"}[self.field]
        return f"{self.servo}: change its {label} from {getattr(self.servo, self.field)} to {self.value}"

    @property
    def outcome(self) -> Found:
        return replace(self.servo, **{self.field: self.value})  # type: ignore[arg-type]


def discover(port: Port, clock: Clock, *, thorough: bool = False) -> list[Found]:
    """The servos on a port, found with pings and reads alone.

    IDs 0-9 are tried at every baud rate, and all IDs at each rate where a servo answers. `thorough`
    tries all IDs at every rate, which takes about half a minute. A port that talks unasked holds no
    servos, and nothing is sent to it. The port is left at the rate that it had.
    """
    port.read()
    if port.read(clock.now() + _LISTEN):
        return []
    original = port.baud
    found: list[Found] = []
    try:
        for baud in sorted(BAUDS, key=lambda baud: baud not in (57600, 1_000_000)):
            try:
                port.set_baud(baud)
            except DeviceError:  # more than this adapter can do
                continue
            buses = [
                Bus(port, clock, f) for f in PROTOCOLS.values() if f.version == 1 or baud in X_TABLE.bauds
            ]
            common = [_sweep(bus, _COMMON_IDS, cautious=True) for bus in buses]
            if thorough or any(common):
                for bus, ids in zip(buses, common, strict=True):
                    ids |= _sweep_all(bus, cautious=not (found or any(common)))
                    found += [servo for servo_id in sorted(ids) if (servo := _describe(bus, servo_id))]
    finally:
        port.set_baud(original)
    return found


def plan_setup(
    found: Sequence[Found], settings: DynamixelSettings, count: int, winch: int | None = None
) -> list[Change]:
    """What must change for `found` to match `settings`. Nothing is sent.

    Servos keep an ID that the rig uses, and one newcomer takes the first that is missing, so a chain is
    set up by adding one servo at a time. With `winch`, from 1, the only servo found becomes that winch.
    """
    settings.port_count(count)
    wanted = settings.servo_ids(count)
    for servo in found:
        _check(servo, settings)
    if winch is None:
        targets = _assign(found, wanted, settings.baud)
    elif len(found) != 1 or not 1 <= winch <= count:
        raise DeviceError(
            f"To make a servo one of winches 1 to {count}, connect it alone. Found {len(found)}."
        )
    else:
        targets = {found[0]: wanted[winch - 1]}

    changes = []
    for servo, servo_id in targets.items():
        for change in (
            Change(servo, "return_delay_us", settings.return_delay_us),
            Change(servo, "id", servo_id),
            Change(servo, "baud", settings.baud),  # last, when its ID can no longer clash at the new rate
        ):
            if getattr(servo, change.field) != change.value:
                _refuse_if_holding(servo)
                changes.append(replace(change, servo=servo))
                servo = changes[-1].outcome
    return changes


def apply_setup(port: Port, clock: Clock, changes: Iterable[Change]) -> None:
    """Make the changes in order, and read each back."""
    original = port.baud
    try:
        for change in changes:
            _apply(Bus(port, clock, PROTOCOLS[change.servo.protocol]), change)
    finally:
        port.set_baud(original)


def _sweep(bus: Bus, ids: Iterable[int], cautious: bool) -> set[int]:
    """Ask each ID in its own slot on the wire, and wait out the adapter's latency only once."""
    framing = bus.framing
    replies = []
    for servo_id in ids:
        request = framing.read(servo_id, *IDENTITY)
        if cautious and any(sequence in request for sequence in _MEANINGFUL_ELSEWHERE):
            continue
        byte_count = len(request) + framing.reply_overhead + IDENTITY.size
        bus.send(request, line_time(byte_count, bus.port.baud, 1, LONGEST_RETURN_DELAY) + _USB_JITTER)
        replies += bus.parse(bus.port.read())
    replies += bus.collect(bus.free_at + PATIENCE / 2)
    return {servo_id for servo_id, _, data in replies if len(data) == IDENTITY.size}


def _sweep_all(bus: Bus, cautious: bool) -> set[int]:
    if bus.framing.version == 1:
        ids = _sweep(bus, _ALL_IDS, cautious)
        return _sweep(bus, _ALL_IDS, cautious=False) if ids and cautious else ids
    replies_time = line_time(14 * 16, bus.port.baud) + _BROADCAST_SLOT * len(_ALL_IDS)
    bus.send(bus.framing.request(BROADCAST, Instruction.PING), replies_time)
    return {servo_id for servo_id, _, _ in bus.collect(bus.free_at + PATIENCE / 2)}


def _describe(bus: Bus, servo_id: int) -> Found | None:
    reply = bus.read(servo_id, IDENTITY)
    if reply is None:
        return None
    found = Found(servo_id, bus.port.baud, bus.framing.version, int.from_bytes(reply[2][:2], "little"))
    if found.model not in MODELS:
        return found
    model = MODELS[found.model]
    firmware = Snapshot(model.table, 0, reply[2], reply[1]).value("firmware")
    servo = Servo(bus, servo_id, str(found), model, firmware)
    eeprom, state = servo.look(model.table.eeprom), servo.look(model.table.ram)
    if eeprom is None or state is None:  # twins agree on their model, but not on their position
        return replace(found, clash=True)
    delay = round(eeprom.value("return_delay") * RETURN_DELAY_UNIT * 1e6)
    return replace(found, firmware=firmware, return_delay_us=delay, torque_on=bool(state.value("torque")))


def _check(servo: Found, settings: DynamixelSettings) -> None:
    if servo.clash:
        raise DeviceError(f"{servo}: they cannot be told apart. Connect the new servos one at a time.")
    if servo.model not in MODELS:
        raise DeviceError(f"{servo}: flexhost does not know its control table. Unplug it.")
    model = MODELS[servo.model]
    if settings.baud not in model.table.bauds or settings.baud > model.top_baud:
        raise DeviceError(f"{servo}: it cannot run at {settings.baud} baud. Set actuators.baud = 1000000.")


def _refuse_if_holding(servo: Found) -> None:
    if servo.torque_on:
        raise DeviceError(
            f"{servo}: it is holding torque, and its settings cannot change until it lets go. "
            "Support its load, then switch its power off and on."
        )


def _assign(found: Sequence[Found], wanted: Sequence[int], baud: int) -> dict[Found, int]:
    targets: dict[Found, int] = {}
    for servo in sorted(found, key=lambda servo: servo.baud != baud):
        if servo.id in wanted and servo.id not in targets.values():
            targets[servo] = servo.id
    newcomers = [servo for servo in found if servo not in targets]
    missing = [servo_id for servo_id in wanted if servo_id not in targets.values()]
    if len(newcomers) > min(len(missing), 1):
        raise DeviceError(
            f"No winch can be chosen for: {'; '.join(map(str, newcomers))}. "
            "List the servos' IDs in actuators.ids, or add them to the chain one at a time, in cable order."
        )
    return targets | dict(zip(newcomers, missing, strict=False))


def _apply(bus: Bus, change: Change) -> None:
    before, after = change.servo, change.outcome
    bus.port.set_baud(before.baud)
    present = _describe(bus, before.id)
    servo = identify(bus, before.id, str(before))
    if present != before or servo is None:
        raise DeviceError(f"{before}: it is no longer as it was found, so it was not changed. Try again.")
    register, value = {
        "return_delay_us": ("return_delay", round(after.return_delay_us / 1e6 / RETURN_DELAY_UNIT)),
        "id": ("id", after.id),
        "baud": ("baud", servo.model.table.bauds.get(after.baud, 0)),
    }[change.field]
    servo.write({register: value})
    bus.clock.sleep_until(bus.free_at + EEPROM_WRITE_TIME)  # the port's rate must not change under the packet
    bus.port.set_baud(after.baud)
    if _describe(bus, after.id) != after:
        raise DeviceError(
            f"{change}: the servo did not confirm it. Switch its power off and on, and try again."
        )
