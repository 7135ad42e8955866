"""The control tables and the supported models, from the ROBOTIS e-Manual."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

TICKS_PER_TURN = 4096
TICKS_PER_RADIAN = TICKS_PER_TURN / math.tau
RETURN_DELAY_UNIT = 2e-6  # s
WATCHDOG_UNIT = 20e-3  # s
WATCHDOG_TRIPPED = -1

# Bits that mean the same in the hardware-error register and in Protocol 1.0's error byte
VOLTAGE, OVERHEAT, OVERLOAD = 0x01, 0x04, 0x20
# Bits of the hardware-error register alone
ENCODER, ELECTRICAL = 0x08, 0x10


class Register(NamedTuple):
    address: int
    size: int = 1
    signed: bool = False


class Block(NamedTuple):
    address: int
    size: int


@dataclass(frozen=True, eq=False)
class Table:
    """The registers that flexhost uses, under the same names in both generations of firmware."""

    registers: Mapping[str, Register]
    eeprom: Block
    ram: Block
    feedback: tuple[Block, ...]  # all hold the position; the last also holds voltage and temperature
    multi_turn: Mapping[str, int]  # the EEPROM values that select multi-turn position control
    plain_control: tuple[str, ...]  # RAM to zero, so that the servo makes straight for each goal
    full_output: int
    goal_limit: int  # ticks
    bauds: Mapping[int, int]  # rate: register value


MX_TABLE = Table(
    registers={
        "firmware": Register(2),
        "id": Register(3),
        "baud": Register(4),
        "return_delay": Register(5),
        "cw_limit": Register(6, 2),
        "ccw_limit": Register(8, 2),
        "output_ceiling": Register(14, 2),
        "resolution_divider": Register(22),
        "torque": Register(24),
        "led": Register(25),
        "d_gain": Register(26),
        "i_gain": Register(27),
        "p_gain": Register(28),
        "goal": Register(30, 2, signed=True),
        "profile_velocity": Register(32, 2),
        "output_limit": Register(34, 2),
        "position": Register(36, 2, signed=True),
        "voltage": Register(42),
        "temperature": Register(43),
        "torque_mode": Register(70),
        "profile_acceleration": Register(73),
    },
    eeprom=Block(0, 24),
    ram=Block(24, 50),
    feedback=tuple(Block(34, size) for size in (4, 6, 8, 10)),
    multi_turn={"cw_limit": 4095, "ccw_limit": 4095, "resolution_divider": 1},
    plain_control=("d_gain", "i_gain", "profile_velocity", "profile_acceleration", "torque_mode"),
    full_output=1023,
    goal_limit=28_672,
    bauds={9600: 207, 19200: 103, 57600: 34, 115200: 16, 200_000: 9, 250_000: 7, 400_000: 4, 500_000: 3}
    | {1_000_000: 1, 2_000_000: 0, 2_250_000: 250, 2_500_000: 251, 3_000_000: 252},
)

X_TABLE = Table(
    registers={
        "firmware": Register(6),
        "id": Register(7),
        "baud": Register(8),
        "return_delay": Register(9),
        "operating_mode": Register(11),
        "output_ceiling": Register(36, 2),
        "torque": Register(64),
        "led": Register(65),
        "hardware_error": Register(70),
        "d_gain": Register(80, 2),
        "i_gain": Register(82, 2),
        "p_gain": Register(84, 2),
        "watchdog": Register(98, signed=True),
        "output_limit": Register(100, 2, signed=True),
        "profile_acceleration": Register(108, 4),
        "profile_velocity": Register(112, 4),
        "goal": Register(116, 4, signed=True),
        "position": Register(132, 4, signed=True),
        "voltage": Register(144, 2),
        "temperature": Register(146),
    },
    eeprom=Block(0, 64),
    ram=Block(64, 83),
    feedback=tuple(Block(132, size) for size in (4, 8, 12, 15)),
    multi_turn={"operating_mode": 4},
    plain_control=("d_gain", "i_gain", "profile_velocity", "profile_acceleration"),
    full_output=885,
    goal_limit=1_048_575,
    bauds={9600: 0, 57600: 1, 115200: 2, 1_000_000: 3, 2_000_000: 4, 3_000_000: 5, 4_000_000: 6}
    | {4_500_000: 7},
)


@dataclass(frozen=True)
class Model:
    name: str
    table: Table
    p_gain: int  # the factory's
    top_baud: int = 4_500_000


MODELS = {
    310: Model("MX-64", MX_TABLE, 32),
    311: Model("MX-64(2.0)", X_TABLE, 850),
    1020: Model("XM430-W350", X_TABLE, 800),
    1030: Model("XM430-W210", X_TABLE, 800),
    1120: Model("XM540-W270", X_TABLE, 800),
    1130: Model("XM540-W150", X_TABLE, 800),
    1190: Model("XL330-M077", X_TABLE, 400, top_baud=4_000_000),
    1200: Model("XL330-M288", X_TABLE, 400, top_baud=4_000_000),
}

BAUDS = tuple(sorted({*MX_TABLE.bauds, *X_TABLE.bauds}))


class Snapshot(NamedTuple):
    """A block of one servo's table as it was read, with the error byte of the reply."""

    table: Table
    address: int
    data: bytes
    error: int

    def has(self, name: str) -> bool:
        register = self.table.registers.get(name)
        return register is not None and 0 <= register.address - self.address <= len(self.data) - register.size

    def value(self, name: str) -> int:
        address, size, signed = self.table.registers[name]
        start = address - self.address
        return int.from_bytes(self.data[start : start + size], "little", signed=signed)
