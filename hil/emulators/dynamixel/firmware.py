"""The two generations of firmware, after the ROBOTIS e-Manual.

Only position control drives the motor, with the P gain and the profile velocity. Where the manual is
silent, the emulator does what is worse for the host: a stale goal survives torque-on, a goal switches
model 310's torque on, and only a packet that addresses a servo feeds its watchdog.
"""

import math
import struct
from types import MappingProxyType
from typing import NamedTuple

from flexhost.hil.emulators.dynamixel.servo import RPM, TURN, VOLTAGE, Item, Refusal, Servo
from flexhost.hil.plants import winch
from flexhost.models.base import Array


def _clip(value: float, limit: int) -> int:
    return limit if value > limit else -limit if value < -limit else round(value)


class Mx310(Servo):
    """The MX-64 with Protocol 1.0 firmware."""

    size, ram = 74, 24
    items = MappingProxyType(
        {
            "id": Item(3, 1, 1, 0, 253),
            "baud": Item(4, 1, 34, 0, 252),
            "return_delay": Item(5, 1, 250, 0, 254),
            "cw_limit": Item(6, 2, 0, 0, 4095),
            "ccw_limit": Item(8, 2, 4095, 0, 4095),
            "temperature_limit": Item(11, 1, 80, 0, 99),
            "min_voltage": Item(12, 1, 60, 50, 250),
            "max_voltage": Item(13, 1, 160, 50, 250),
            "max_torque": Item(14, 2, 1023, 0, 1023),
            "status_level": Item(16, 1, 2, 0, 2),
            "alarm_led": Item(17, 1, 36, 0, 127),
            "shutdown": Item(18, 1, 36, 0, 127),
            "multi_turn_offset": Item(20, 2, 0, -24576, 24576),
            "resolution_divider": Item(22, 1, 1, 1, 4),
            "torque": Item(24, 1, 0, 0, 1),
            "led": Item(25, 1, 0, 0, 1),
            "d_gain": Item(26, 1, 0, 0, 254),
            "i_gain": Item(27, 1, 0, 0, 254),
            "p_gain": Item(28, 1, 32, 0, 254),
            "goal": Item(30, 2, 0, -28672, 28672),
            "moving_speed": Item(32, 2, 0, 0, 2047),
            "torque_limit": Item(34, 2, 1023, 0, 1023),
            "lock": Item(47, 1, 0, 0, 1),
            "punch": Item(48, 2, 0, 0, 1023),
            "torque_mode": Item(70, 1, 0, 0, 1),
            "goal_torque": Item(71, 2, 0, 0, 2047),
            "goal_acceleration": Item(73, 1, 0, 0, 254),
        }
    )
    _SPECIAL_BAUDS = MappingProxyType({250: 2_250_000, 251: 2_500_000, 252: 3_000_000})

    @property
    def firmware(self) -> int:
        return 41

    @property
    def baud(self) -> float:
        code = self.values["baud"]
        return self._SPECIAL_BAUDS.get(code, 2e6 / (code + 1))

    def set_baud(self, baud: int) -> None:
        special = {rate: code for code, rate in self._SPECIAL_BAUDS.items()}
        self.put("baud", special.get(baud, max(round(2e6 / baud) - 1, 0)))

    def default(self, name: str) -> int:
        return self.values["max_torque"] if name == "torque_limit" else super().default(name)

    def supervise(self, now: float) -> None:
        self.alarms &= ~VOLTAGE  # this firmware does not latch it
        super().supervise(now)

    def drive(self) -> None:
        values = self.values
        on = values["torque"] and values["ccw_limit"] and not values["torque_mode"]
        limit = values["torque_limit"] / 1023 if on else 0.0
        self._command(values["goal"], 0.158 * values["p_gain"], limit, values["moving_speed"] * 0.114 * RPM)

    def _multi_turn(self) -> bool:
        return self.values["cw_limit"] == self.values["ccw_limit"] == 4095

    def _refusal(self, name: str, value: int) -> Refusal:
        values = self.values
        if values["lock"] and (self.items[name].address < self.ram or name == "lock"):
            return Refusal.ACCESS
        if (
            name == "goal"
            and not self._multi_turn()
            and not values["cw_limit"] <= value <= values["ccw_limit"]
        ):
            return Refusal.LIMIT
        return Refusal.NONE

    def _written(self, name: str) -> None:
        if name == "goal":
            self.put("torque", 1)
        elif name == "torque_limit" and self.values[name]:
            self.alarms = 0
        elif name in ("cw_limit", "ccw_limit"):
            self.forget_turns()

    def _cut_drive(self) -> None:
        self.put("torque_limit", 0)

    def _measure(self, milliseconds: int) -> None:
        def with_direction(value: float) -> int:
            return abs(_clip(value, 1023)) | (1024 if value < 0 else 0)

        speed, duty, current, temperature = self.motor[winch.SPEED : winch.STALL_TIME]
        position = self._reported_position() % (65536 if self._multi_turn() else TURN)
        motion = position, with_direction(speed / RPM / 0.11), with_direction(duty * 1023)
        health = round(self.supply * 10), min(round(temperature), 255)
        struct.pack_into("<HB", self.memory, 0, self.model, self.firmware)
        struct.pack_into("<HHHBB?x?", self.memory, 36, *motion, *health, bool(self.staged), speed != 0)
        struct.pack_into("<H", self.memory, 50, milliseconds)
        struct.pack_into("<H", self.memory, 68, 2048 + _clip(current / 4.5e-3, 2047))


class _Variant(NamedTuple):
    amperes: float  # in a unit of current
    defaults: dict[str, int]
    supply: float = 12.0


_XM430 = _Variant(2.69e-3, {"current_limit": 1193, "p_gain": 800})
_XM540 = _Variant(2.69e-3, {"current_limit": 2047, "p_gain": 800, "velocity_limit": 128})
_XL330_LIMITS = {"temperature_limit": 70, "min_voltage": 35, "max_voltage": 70, "shutdown": 53}
_XL330 = _Variant(1e-3, {"current_limit": 1750, "p_gain": 400, **_XL330_LIMITS}, supply=5.0)
VARIANTS = {311: _Variant(3.36e-3, {})} | {1020: _XM430, 1030: _XM430, 1120: _XM540, 1130: _XM540}
VARIANTS |= {1190: _XL330, 1200: _XL330}


class XSeries(Servo):
    """The MX-64(2.0) and the X series. All of them turn the MX-64's motor."""

    size, ram = 148, 64
    items = MappingProxyType(
        {
            "id": Item(7, 1, 1, 0, 252),
            "baud": Item(8, 1, 1, 0, 7),
            "return_delay": Item(9, 1, 250, 0, 254),
            "drive_mode": Item(10, 1, 0, 0, 13),
            "operating_mode": Item(11, 1, 3, 0, 16),
            "secondary_id": Item(12, 1, 255, 0, 255),
            "protocol": Item(13, 1, 2, 1, 2),
            "homing_offset": Item(20, 4, 0, -1_044_479, 1_044_479),
            "moving_threshold": Item(24, 4, 10, 0, 1023),
            "temperature_limit": Item(31, 1, 80, 0, 100),
            "max_voltage": Item(32, 2, 160, 31, 160),
            "min_voltage": Item(34, 2, 95, 31, 160),
            "pwm_limit": Item(36, 2, 885, 0, 885),
            "current_limit": Item(38, 2, 1941, 0, 2047),
            "acceleration_limit": Item(40, 4, 32767, 0, 32767),
            "velocity_limit": Item(44, 4, 285, 0, 1023),
            "max_position": Item(48, 4, 4095, 0, 4095),
            "min_position": Item(52, 4, 0, 0, 4095),
            "shutdown": Item(63, 1, 52, 0, 63),
            "torque": Item(64, 1, 0, 0, 1),
            "led": Item(65, 1, 0, 0, 1),
            "status_level": Item(68, 1, 2, 0, 2),
            "velocity_i_gain": Item(76, 2, 1920, 0, 16383),
            "velocity_p_gain": Item(78, 2, 100, 0, 16383),
            "d_gain": Item(80, 2, 0, 0, 16383),
            "i_gain": Item(82, 2, 0, 0, 16383),
            "p_gain": Item(84, 2, 850, 0, 16383),
            "acceleration_feedforward": Item(88, 2, 0, 0, 16383),
            "velocity_feedforward": Item(90, 2, 0, 0, 16383),
            "watchdog": Item(98, 1, 0, 0, 127),
            "goal_pwm": Item(100, 2, 885, -885, 885),
            "goal_current": Item(102, 2, 0, -2047, 2047),
            "goal_velocity": Item(104, 4, 0, -1023, 1023),
            "profile_acceleration": Item(108, 4, 0, 0, 32767),
            "profile_velocity": Item(112, 4, 0, 0, 32767),
            "goal": Item(116, 4, 0, -1_048_575, 1_048_575),
        }
    )
    _BAUDS = (9600, 57600, 115200, 1_000_000, 2_000_000, 3_000_000, 4_000_000, 4_500_000)
    _RESET_BY_MODE = ("d_gain", "i_gain", "p_gain", "goal_pwm", "profile_acceleration", "profile_velocity")
    _FEEDBACK = struct.Struct("<H?BhhiiiiHB")

    def __init__(self, motor: Array, model: int, protocol: int) -> None:
        self._variant = VARIANTS[model]
        super().__init__(motor, model, protocol)
        self.supply = self._variant.supply
        self.put("protocol", protocol)
        struct.pack_into("<HIB", self.memory, 0, model, 0, self.firmware)

    @property
    def firmware(self) -> int:
        return 42 if self.model == 311 else 46

    @property
    def baud(self) -> float:
        return self._BAUDS[self.values["baud"]]

    def set_baud(self, baud: int) -> None:
        if baud not in self._BAUDS:
            raise ValueError(f"Dynamixel model {self.model} cannot run at {baud} baud.")
        self.put("baud", self._BAUDS.index(baud))

    def default(self, name: str) -> int:
        if name == "goal_pwm":
            return self.values["pwm_limit"]
        return self._variant.defaults.get(name, super().default(name))

    def forget_turns(self) -> None:
        super().forget_turns()
        offset = self.values["homing_offset"]
        if self.values["operating_mode"] != 3 or abs(offset) <= 1024:
            self.offset += offset

    def deadline(self) -> float:
        timeout = self.values["watchdog"]
        return self.fed + 0.02 * timeout if timeout > 0 and self.values["torque"] else math.inf

    def supervise(self, now: float) -> None:
        super().supervise(now)
        if now >= self.deadline():
            self.put("watchdog", -1)
            self.put("goal", self.position())
            self.drive()

    def drive(self) -> None:
        values = self.values
        on = values["torque"] and values["operating_mode"] in (3, 4, 5)
        gain = values["p_gain"] / 128 / 885 / winch.TICK
        limit = abs(values["goal_pwm"]) / 885 if on else 0.0
        self._command(values["goal"], gain, limit, values["profile_velocity"] * 0.229 * RPM)

    def _refusal(self, name: str, value: int) -> Refusal:
        values = self.values
        if values["watchdog"] < 0 and name.startswith("goal"):
            return Refusal.RANGE
        if name == "goal":
            within = (
                values["operating_mode"] != 3 or values["min_position"] <= value <= values["max_position"]
            )
            return Refusal.NONE if within else Refusal.LIMIT
        if values["torque"] and self.items[name].address < self.ram:
            return Refusal.ACCESS
        if name == "operating_mode" and value not in (0, 1, 3, 4, 5, 16):
            return Refusal.RANGE
        if name == "goal_pwm" and abs(value) > values["pwm_limit"]:
            return Refusal.LIMIT
        if name == "torque" and value and self.alarms & values["shutdown"]:
            return Refusal.FAILED
        return Refusal.NONE

    def _written(self, name: str) -> None:
        values = self.values
        if name == "operating_mode":
            for other in self._RESET_BY_MODE:
                self.put(other, self.default(other))
        elif name == "protocol":
            self.protocol = values[name]
        single_turn = values["operating_mode"] == 3
        if name == "homing_offset" or (single_turn and name in ("operating_mode", "torque") and values[name]):
            self.forget_turns()

    def _cut_drive(self) -> None:
        self.put("torque", 0)

    def _measure(self, milliseconds: int) -> None:
        setpoint, _, speed, duty, current, temperature = self.motor[winch.SETPOINT : winch.STALL_TIME]
        velocity = _clip(speed / RPM / 0.229, 2**20)
        self.memory[69], self.memory[70] = self.staged is not None, self.alarms
        self._FEEDBACK.pack_into(
            self.memory,
            120,
            milliseconds,
            abs(velocity) > self.values["moving_threshold"],
            0,
            round(duty * 885),
            _clip(current / self._variant.amperes, 32767),
            velocity,
            self._reported_position(),
            0,
            round(setpoint / winch.TICK) + self.offset,
            round(self.supply * 10),
            _clip(temperature, 255),
        )
