"""What every emulated servo's firmware shares: a table in memory, in front of one winch."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping
from enum import IntEnum
from typing import ClassVar, NamedTuple

from flexhost.hil.plants import winch
from flexhost.models.base import Array

TURN = 4096  # ticks
RPM = math.tau / 60  # rad/s
VOLTAGE, OVERHEAT, OVERLOAD = 0x01, 0x04, 0x20
BOOT_TIME = 0.3  # s, assumed
_OVERLOAD_TIME = 3.0  # s of stall, assumed


class Refusal(IntEnum):
    """Protocol 2.0's error numbers."""

    NONE = 0
    FAILED = 1
    INSTRUCTION = 2
    RANGE = 4
    LENGTH = 5
    LIMIT = 6
    ACCESS = 7


class Item(NamedTuple):
    """A writable register. The emulator has its own tables, so that a slip in the driver's shows."""

    address: int
    size: int
    default: int
    low: int
    high: int


class Servo(ABC):
    """The state machine of one servo. `motor` is its row of `Winches.state`."""

    items: ClassVar[Mapping[str, Item]]
    size: ClassVar[int]  # of the table
    ram: ClassVar[int]  # its first address

    def __init__(self, motor: Array, model: int, protocol: int) -> None:
        self.motor = motor.data.cast("B").cast("d")  # quicker to index than numpy
        self.model = model
        self.memory = bytearray(self.size)
        self.values: dict[str, int] = {}
        self.protocol = protocol
        self.eeprom_writes: Counter[str] = Counter()
        self.supply = 12.0  # V
        self.alarms = 0
        self.deaf_until = 0.0
        self.glitches = 0  # readings still to come that are a turn out
        self.staged: tuple[int, bytes] | None = None
        self.offset = 0  # ticks from the encoder's count to the reported position
        self.fed = 0.0  # when an instruction last addressed it
        self._booted = 0.0
        self._by_address = {item.address: (name, *item) for name, item in self.items.items()}
        self.restore_factory(())
        self.boot(0.0, 0.0)

    @property
    @abstractmethod
    def baud(self) -> float: ...

    @property
    @abstractmethod
    def firmware(self) -> int: ...

    @abstractmethod
    def set_baud(self, baud: int) -> None: ...

    @abstractmethod
    def _refusal(self, name: str, value: int) -> Refusal:
        """Why the present state forbids a value that is within the register's range."""

    @abstractmethod
    def _written(self, name: str) -> None:
        """The side effects of a write."""

    @abstractmethod
    def _measure(self, milliseconds: int) -> None:
        """Bring the read-only registers up to date."""

    @abstractmethod
    def _cut_drive(self) -> None:
        """Act on an alarm that the shutdown mask includes."""

    @abstractmethod
    def drive(self) -> None:
        """Hand the registers to the motor's position loop."""

    def default(self, name: str) -> int:
        return self.items[name].default

    def put(self, name: str, value: int) -> None:
        address, size, _, _, _ = self.items[name]
        self.values[name] = value
        self.memory[address : address + size] = value.to_bytes(size, "little", signed=value < 0)

    def restore_factory(self, keep: tuple[str, ...]) -> None:
        for name, item in self.items.items():
            if item.address < self.ram and name not in keep:
                self.put(name, self.default(name))

    def boot(self, now: float, duration: float = BOOT_TIME) -> None:
        """Start afresh: RAM at its defaults, no torque, and the position within one turn."""
        self.deaf_until = self._booted = now + duration
        self.alarms, self.staged = 0, None
        for name, item in self.items.items():
            if item.address >= self.ram:
                self.put(name, self.default(name))
        self.forget_turns()
        self.put("goal", self.position())
        self.drive()

    def forget_turns(self) -> None:
        self.offset = -(round(self.motor[winch.HORN] / winch.TICK) // TURN) * TURN

    def position(self) -> int:
        return round(self.motor[winch.HORN] / winch.TICK) + self.offset

    def raise_alarm(self, bits: int) -> None:
        self.alarms |= bits
        if bits & self.values["shutdown"]:
            self._cut_drive()
            self.drive()

    def deadline(self) -> float:
        """When the servo acts by itself unless it is fed."""
        return math.inf

    def supervise(self, now: float) -> None:
        """The checks that the firmware makes on its own."""
        values, motor = self.values, self.motor
        if motor[winch.STALL_TIME] > _OVERLOAD_TIME:
            self.raise_alarm(OVERLOAD)
        if motor[winch.TEMPERATURE] > values["temperature_limit"]:
            self.raise_alarm(OVERHEAT)
        if not values["min_voltage"] <= self.supply * 10 <= values["max_voltage"]:
            self.raise_alarm(VOLTAGE)

    def read(self, address: int, count: int, now: float) -> tuple[Refusal, bytes]:
        if address + count > self.size:
            return Refusal.ACCESS, b""
        self._measure(int((now - self._booted) * 1e3) % 32768)
        return Refusal.NONE, bytes(self.memory[address : address + count])

    def write(self, address: int, data: bytes) -> Refusal:
        """Set whole registers: all of them, or none if one is refused."""
        changes = []
        while data:
            if address not in self._by_address:
                return Refusal.ACCESS
            name, _, size, _, low, high = self._by_address[address]
            if len(data) < size:
                return Refusal.LENGTH
            value = int.from_bytes(data[:size], "little", signed=low < 0)
            if refusal := self._refusal(name, value) if low <= value <= high else Refusal.RANGE:
                return refusal
            changes.append((name, value, address < self.ram))
            address, data = address + size, data[size:]
        for name, value, lasting in changes:
            self.put(name, value)
            if lasting:
                self.eeprom_writes[name] += 1
            self._written(name)
        self.drive()
        return Refusal.NONE

    def _reported_position(self) -> int:
        if self.glitches:
            self.glitches -= 1
            return self.position() + TURN
        return self.position()

    def _command(self, goal: int, gain: float, duty_limit: float, speed_limit: float) -> None:
        motor = self.motor
        if not motor[winch.DUTY_LIMIT]:
            motor[winch.SETPOINT] = motor[winch.HORN]
        motor[winch.GOAL], motor[winch.GAIN] = (goal - self.offset) * winch.TICK, gain
        motor[winch.DUTY_LIMIT], motor[winch.SPEED_LIMIT] = duty_limit, speed_limit
