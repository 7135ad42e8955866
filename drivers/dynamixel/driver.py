"""Dynamixel winches on one bus: connecting, taking control and stopping."""

import contextlib
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from flexhost.drivers.clock import Clock
from flexhost.drivers.devices import Reading
from flexhost.drivers.dynamixel.bus import HASTE, PATIENCE, Bus
from flexhost.drivers.dynamixel.codec import PROTOCOLS, Instruction
from flexhost.drivers.dynamixel.servo import Servo, identify
from flexhost.drivers.dynamixel.stream import BLIND, Stream, Tuning
from flexhost.drivers.dynamixel.tables import (
    RETURN_DELAY_UNIT,
    TICKS_PER_RADIAN,
    TICKS_PER_TURN,
    WATCHDOG_UNIT,
    Snapshot,
)
from flexhost.drivers.errors import DeviceError, DeviceFault
from flexhost.drivers.port import Port

if TYPE_CHECKING:
    from flexhost.drivers.dynamixel.settings import DynamixelSettings

# A servo under load stands short of its goal, and would sink further each time the goal was set to its
# position. So a goal this near, in ticks, is left alone. Stopping allows less, to relieve a jam.
_SAG_ON_ENABLE, _SAG_ON_STOP = 48, 8
_BOOT_TIME = 3.0  # s at most
_UNWATCHED = 0.1  # s between exchanges after which the servos are audited


class DynamixelWinches:
    """Implements `Actuators`, in multi-turn position control."""

    def __init__(self, settings: "DynamixelSettings", port: Port, clock: Clock, count: int) -> None:
        self.reading = Reading(np.zeros(count))
        self._settings = settings
        self._names = {i: f"Winch {n} (ID {i})" for n, i in enumerate(settings.servo_ids(count), 1)}
        self._scales = tuple(sign * TICKS_PER_RADIAN for sign in settings.signs(count))
        self._framings = [PROTOCOLS[settings.protocol]] if settings.protocol else list(PROTOCOLS.values())
        self._bus = Bus(port, clock, self._framings[0])
        self._servos: dict[int, Servo] = {}
        self._stream: Stream | None = None

    @property
    def silent(self) -> str:
        """Who has stopped answering, such as "Winch 2 (ID 2)". Empty if nobody has."""
        return self._stream.silent if self._stream else ""

    def connect(self) -> str:
        servos = self._find_all()
        eeproms = [servo.read(servo.model.table.eeprom) for servo in servos]
        states = [servo.read(servo.model.table.ram) for servo in servos]
        for servo, eeprom, state in zip(servos, eeproms, states, strict=True):
            self._check(servo, eeprom, state)
        self._start_stream(eeproms, states)
        kinds = dict.fromkeys(f"{servo.model.name} firmware {servo.firmware}" for servo in servos)
        return (
            f"Dynamixel {' and '.join(kinds)}, ID {', '.join(map(str, self._names))}, "
            f"Protocol {self._bus.framing.version}.0 at {self._bus.port.baud} baud"
        )

    def reset(self) -> list[str]:
        """Clear latched shutdowns, before `connect`. Returns the servos cleared; the others keep holding."""
        cleared = []
        for servo in self._find_all():
            table = servo.model.table
            state = servo.read(table.ram)
            if servo.shutdown(state) is None:
                continue
            if state.has("hardware_error"):
                self._reboot(servo)
            else:  # model 310 drives again once its limit is restored, towards whatever goal it holds
                servo.ensure(table.ram, {"goal": state.value("position")})
                servo.write({"output_limit": self._output_limit(servo, servo.read(table.eeprom))})
            cleared.append(servo.name)
        return cleared

    def enable(self) -> NDArray[np.float64]:
        servos = self._find_all()
        eeproms = [self._configure(servo) for servo in servos]
        goals = [self._take_hold(servo, eeprom) for servo, eeprom in zip(servos, eeproms, strict=True)]
        timeout = {"watchdog": round(self._settings.watchdog_ms / 1e3 / WATCHDOG_UNIT)}
        table = servos[0].model.table
        states = [
            servo.ensure(table.ram, timeout if "watchdog" in table.registers else {}) for servo in servos
        ]
        stream = self._start_stream(eeproms, states)
        stream.driving = stream.wary = True  # begin with an audit: a short watchdog may have tripped already
        command: NDArray[np.float64] = np.array(goals) / self._scales
        self.write(command)
        stream.read(self._bus.free_at + PATIENCE)
        self.write(command)  # so that the first tick finds a reading
        self._bus.clock.sleep_until(self._bus.free_at + HASTE)
        return command

    def read(self, deadline: float) -> bool:
        return self._stream is not None and self._stream.read(deadline)

    def write(self, command: NDArray[np.float64]) -> None:
        """Before `enable` and after `stop` this only asks for a reading."""
        if self._stream is not None:
            self._stream.write(command.tolist())

    def stop(self) -> list[str]:
        was_driving = self._stream is not None and self._stream.driving
        problems = {i: f"{name} does not answer, and may not be holding." for i, name in self._names.items()}
        waiting = list(self._names)
        try:
            self._halt()
            for patience in (HASTE, PATIENCE, PATIENCE):  # a silent servo must not keep the others waiting
                for servo_id in list(waiting):
                    with contextlib.suppress(DeviceError):  # an unknown model: nothing safe to send
                        servo = self._find(servo_id, patience, tries=1)
                        if servo and (state := self._hold(servo, patience)):
                            waiting.remove(servo_id)
                            del problems[servo_id]
                            if _is_limp(state) and (was_driving or servo.shutdown(state)):
                                problems[servo_id] = f"{servo.name} has no torque, and is not holding."
        except DeviceFault as fault:
            problems |= {i: f"{self._names[i]} cannot be reached. {fault}" for i in waiting}
        return list(problems.values())

    def _find(self, servo_id: int, patience: float, tries: int) -> Servo | None:
        """Identify a servo once. The first to answer settles the protocol."""
        if servo_id not in self._servos:
            for framing in [self._bus.framing] if self._servos else self._framings:
                self._bus.framing = framing
                if servo := identify(self._bus, servo_id, self._names[servo_id], patience, tries):
                    self._servos[servo_id] = servo
                    break
        return self._servos.get(servo_id)

    def _find_all(self) -> list[Servo]:
        found = [self._find(servo_id, PATIENCE, tries=3) for servo_id in self._names]
        servos = [servo for servo in found if servo]
        if len(servos) < len(found):
            raise DeviceError(self._explain_absence())
        if len({servo.model.table for servo in servos}) > 1:
            models = ", ".join(f"{servo.name} is {servo.model.name}" for servo in servos)
            raise DeviceError(
                f"The servos differ in firmware: {models}. Give all the same in DYNAMIXEL Wizard."
            )
        return servos

    def _explain_absence(self) -> str:
        bus, port = self._bus, self._bus.port
        missing = [servo_id for servo_id in self._names if servo_id not in self._servos]
        in_use = bus.framing
        for version, framing in PROTOCOLS.items():
            if Bus(port, bus.clock, framing).ping(missing[0]):
                name = self._names[missing[0]]
                if framing not in self._framings or (self._servos and framing is not in_use):
                    return (
                        f"{name} speaks Protocol {version}.0, unlike actuators.protocol or the other servos."
                    )
                return f"{name} answers only pings. Set its Status Return Level to 2 in DYNAMIXEL Wizard."
        where = f"on {port.name} at {port.baud} baud"
        if self._servos:
            names = ", ".join(self._names[servo_id] for servo_id in missing)
            return f"No answer from {names} {where}. Check the cables and IDs, or run: flexhost scan"
        if bus.heard_noise:
            return (
                f"What answers {where} is no Dynamixel: it is another device, another baud rate, or two "
                "servos with one ID. To find out, run: flexhost scan"
            )
        return (
            f"No Dynamixel answers {where}. Check the servos' power; new ones have ID 1 and 57600 baud. "
            "To find them, run: flexhost scan"
        )

    def _check(self, servo: Servo, eeprom: Snapshot, state: Snapshot) -> None:
        table, turns = servo.model.table, self._settings.max_turns
        if fault := servo.shutdown(state):
            raise DeviceError(f"{fault} Then run: flexhost home RIG --reset")
        if state.value("torque") and any(eeprom.value(k) != v for k, v in table.multi_turn.items()):
            raise DeviceError(
                f"{servo.name} is holding torque in another mode, and changing the mode would release it. "
                "Support its load, then switch the servo's power off and on."
            )
        if turns * TICKS_PER_TURN > table.goal_limit:
            raise DeviceError(
                f"{servo.name} is an {servo.model.name}, which reaches {table.goal_limit // TICKS_PER_TURN} "
                f"turns each way. Lower actuators.max_turns from {turns:g}."
            )
        if abs(state.value("position")) > turns * TICKS_PER_TURN:
            raise DeviceError(
                f"{servo.name} stands at {state.value('position') / TICKS_PER_TURN:.1f} turns, beyond "
                f"actuators.max_turns = {turns:g}. Support its load, then switch its power off and on."
            )

    def _configure(self, servo: Servo) -> Snapshot:
        """Bring the EEPROM into line, which is possible only while the torque is off."""
        table = servo.model.table
        eeprom, state = servo.read(table.eeprom), servo.read(table.ram)
        self._check(servo, eeprom, state)
        if state.value("torque"):
            return eeprom
        return_delay = round(self._settings.return_delay_us / 1e6 / RETURN_DELAY_UNIT)
        return servo.ensure(table.eeprom, {**table.multi_turn, "return_delay": return_delay})

    def _take_hold(self, servo: Servo, eeprom: Snapshot) -> int:
        """Switch the torque on, after the servo has confirmed a goal at which it already stands."""
        table = servo.model.table
        state = servo.read(table.ram)
        hold = _holding(state, _SAG_ON_ENABLE)
        servo.ensure(table.ram, hold)
        control = {
            **dict.fromkeys(table.plain_control, 0),
            "p_gain": round(servo.model.p_gain * self._settings.gain_scale),
            "output_limit": self._output_limit(servo, eeprom),
            "led": 1,
        }
        servo.ensure(table.ram, control)
        servo.ensure(table.ram, {"torque": 1})
        return hold["goal"]

    def _output_limit(self, servo: Servo, eeprom: Snapshot) -> int:
        wanted = round(servo.model.table.full_output * self._settings.output_limit_percent / 100)
        return min(wanted, eeprom.value("output_ceiling"))

    def _start_stream(self, eeproms: list[Snapshot], states: list[Snapshot]) -> Stream:
        settings = self._settings
        tuning = Tuning(
            scales=self._scales,
            tick_limit=round(settings.max_turns * TICKS_PER_TURN),
            return_delay=max(eeprom.value("return_delay") for eeprom in eeproms) * RETURN_DELAY_UNIT,
            longest_pause=min(_UNWATCHED, 0.8 * settings.watchdog_ms / 1e3 or _UNWATCHED),
            hottest=settings.max_temperature_c,
        )
        self._stream = Stream([self._servos[i] for i in self._names], states, tuning, self.reading)
        return self._stream

    def _halt(self) -> None:
        """Pull every goal back to the last reading at once, if that reading can be trusted."""
        stream = self._stream
        if stream is None or not stream.driving:
            return
        stream.driving = False
        if not stream.wary and self._bus.clock.now() - self.reading.time < BLIND:
            behind = {
                servo_id: position
                for servo_id, position, goal in zip(self._names, stream.positions, stream.goals, strict=True)
                if abs(goal - position) > _SAG_ON_STOP
            }
            if behind:
                goal = self._servos[next(iter(behind))].model.table.registers["goal"]
                self._bus.tell(self._bus.framing.sync_write(goal.address, goal.size, behind))

    def _hold(self, servo: Servo, patience: float) -> Snapshot | None:
        """Leave a servo holding with its watchdog off. Returns its state once that is confirmed."""
        ram = servo.model.table.ram
        state = servo.look(ram, patience, tries=1)
        if state is None:
            return None
        wanted = {**_holding(state, _SAG_ON_STOP), "led": 0}
        if not state.value("torque"):
            del wanted["goal"]
        if all(state.value(name) == value for name, value in wanted.items()):
            return state
        servo.write(wanted)
        return None if patience == HASTE else self._confirm(servo, wanted)

    def _confirm(self, servo: Servo, wanted: dict[str, int]) -> Snapshot | None:
        state = servo.look(servo.model.table.ram, tries=1)
        return state if state and all(state.value(name) == value for name, value in wanted.items()) else None

    def _reboot(self, servo: Servo) -> None:
        clock = self._bus.clock
        self._bus.tell(self._bus.framing.request(servo.id, Instruction.REBOOT))
        self._bus.free_at += PATIENCE
        deadline = clock.now() + _BOOT_TIME
        while servo.look(servo.model.table.ram) is None:
            if clock.now() > deadline:
                raise DeviceError(f"{servo.name} did not come back from its reboot. Check its power.")


def _holding(state: Snapshot, sag: int) -> dict[str, int]:
    """The registers that keep a servo where it is. A tripped watchdog refuses goals, so it goes first."""
    goal, position = state.value("goal"), state.value("position")
    settled = state.value("torque") and abs(goal - position) <= sag
    return ({"watchdog": 0} if state.has("watchdog") else {}) | {"goal": goal if settled else position}


def _is_limp(state: Snapshot) -> bool:
    return not state.value("torque") or not state.value("output_limit")
