"""One servo outside the loop: identifying it, checked writes, and what its registers say is wrong."""

from collections.abc import Mapping
from dataclasses import dataclass

from flexhost.drivers.dynamixel import tables
from flexhost.drivers.dynamixel.bus import PATIENCE, Bus
from flexhost.drivers.dynamixel.tables import MODELS, Block, Model, Snapshot
from flexhost.drivers.errors import DeviceError, DeviceFault

IDENTITY = Block(0, 7)  # model number and firmware version, in either table
EEPROM_WRITE_TIME = 0.03  # s

_ALARMS = (
    (tables.OVERLOAD, "overload", "shut down: overload. Free the cable."),
    (tables.OVERHEAT, "overheat", "shut down: overheating. Let it cool."),
    (tables.ELECTRICAL, "servo-electrical", "shut down: electrical fault or too weak a power supply."),
    (tables.ENCODER, "servo-encoder", "shut down: its encoder failed."),
    (tables.VOLTAGE, "supply-voltage", "reports a supply voltage out of range. Check the power supply."),
)


@dataclass(frozen=True)
class Servo:
    bus: Bus
    id: int
    name: str  # as messages give it: "Winch 2 (ID 2)"
    model: Model
    firmware: int

    def look(self, block: Block, patience: float = PATIENCE, tries: int = 3) -> Snapshot | None:
        reply = self.bus.read(self.id, block, patience, tries)
        return None if reply is None else Snapshot(self.model.table, block.address, reply[2], reply[1])

    def read(self, block: Block) -> Snapshot:
        if snapshot := self.look(block):
            return snapshot
        raise DeviceError(
            f"{self.name} gives no sound reply. Check its cable, and that no other servo has its ID."
        )

    def write(self, values: Mapping[str, int]) -> None:
        """Set registers, in order, unchecked.

        A sync write draws no acknowledgement, so it works alike at every status return level.
        """
        registers, framing = self.model.table.registers, self.bus.framing
        packets = (
            framing.sync_write(*registers[name][:2], {self.id: value}) for name, value in values.items()
        )
        self.bus.tell(b"".join(packets))

    def ensure(self, block: Block, values: Mapping[str, int]) -> Snapshot:
        """Write those registers of `block` that differ from `values`, and read them back."""
        for tries_left in (3, 2, 1, 0):
            snapshot = self.read(block)
            differing = {name: value for name, value in values.items() if snapshot.value(name) != value}
            if not differing:
                return snapshot
            for name, value in differing.items() if tries_left else ():
                self.write({name: value})
                if block == self.model.table.eeprom:
                    self.bus.free_at += EEPROM_WRITE_TIME
        name, value = next(iter(differing.items()))
        raise DeviceError(
            f"{self.name} refuses to set its {name.replace('_', ' ')} to {value}, and keeps "
            f"{snapshot.value(name)}. Slacken its cable, switch its power off and on, and try again."
        )

    def shutdown(self, state: Snapshot) -> DeviceFault | None:
        """The alarm that the servo has raised, from a snapshot of its RAM."""
        if state.has("hardware_error"):
            bits = state.value("hardware_error")
        else:
            bits = state.error & (tables.OVERLOAD | tables.OVERHEAT | tables.VOLTAGE)
            if not bits and state.value("output_limit") == 0:  # all that is left once the cause has gone
                return DeviceFault("overload", f"{self.name} shut down: overload or overheating.")
        for bit, code, text in _ALARMS:
            if bits & bit:
                return DeviceFault(code, f"{self.name} {text}")
        return (
            DeviceFault("servo-error", f"{self.name} reports hardware error {bits:#04x}.") if bits else None
        )

    def failure(self, state: Snapshot) -> DeviceFault | None:
        """Why a servo that was enabled no longer follows its goals."""
        if fault := self.shutdown(state):
            return fault
        if not state.value("led"):  # lit by `enable` as a mark that no restart leaves standing
            return DeviceFault(
                "servo-reboot", f"{self.name} restarted and lost its turn count. Check the power supply."
            )
        if not state.value("torque"):
            return DeviceFault("torque-off", f"{self.name} switched its torque off.")
        if state.has("watchdog") and state.value("watchdog") == tables.WATCHDOG_TRIPPED:
            return DeviceFault("watchdog", f"{self.name} stopped itself: no command reached it in time.")
        return None


def identify(bus: Bus, servo_id: int, name: str, patience: float = PATIENCE, tries: int = 3) -> Servo | None:
    """The servo that answers to `servo_id`, with the table that its model number calls for."""
    reply = bus.read(servo_id, IDENTITY, patience, tries)
    if reply is None:
        return None
    number = int.from_bytes(reply[2][:2], "little")
    if number not in MODELS:
        known = ", ".join(model.name for model in MODELS.values())
        raise DeviceError(f"{name} is Dynamixel model {number}, which is not supported. Use one of: {known}.")
    model = MODELS[number]
    return Servo(bus, servo_id, name, model, Snapshot(model.table, 0, reply[2], reply[1]).value("firmware"))
