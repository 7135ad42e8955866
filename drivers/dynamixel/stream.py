"""The exchange of each tick: goals out, positions back, without ever waiting past a deadline.

A reply carries no sequence number, so successive requests ask for blocks of four different lengths. The
length then says which request a reply answers, even when it is late or the next request is already out.
The longest block reaches voltage and temperature, which therefore need no exchange of their own.

After an alarm, an impossible position or a silence, the next request is an audit instead: it reads the
whole RAM of every servo, which names the fault or clears the suspicion.
"""

import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from flexhost.drivers.devices import Reading
from flexhost.drivers.dynamixel.bus import GUARD, line_time
from flexhost.drivers.dynamixel.codec import Framing
from flexhost.drivers.dynamixel.servo import Servo
from flexhost.drivers.dynamixel.tables import TICKS_PER_RADIAN, TICKS_PER_TURN, Block, Snapshot, Table
from flexhost.drivers.errors import DeviceFault

BLIND = 0.025  # s without an answer after which a servo might have restarted, so goals are withheld
_TOP_SPEED = 45 * TICKS_PER_RADIAN  # ticks/s: above that of the fastest model, 383 rpm
_JUMP_FLOOR = TICKS_PER_TURN // 16  # ticks
_HEALTH_PERIOD = 0.1  # s


def exchange_time(
    framing: Framing, table: Table, block: Block, count: int, baud: int, return_delay: float
) -> float:
    """How long one tick's goals, request and replies occupy the wire."""
    goals = framing.sync_write(*table.registers["goal"][:2], dict.fromkeys(range(count), 0))
    request = framing.group_read(range(count), *block)
    replies = count * (framing.reply_overhead + block.size)
    return line_time(len(goals) + len(request) + replies, baud, count, return_delay) + GUARD


@dataclass(slots=True)
class _Query:
    """A group read, and the state of its latest sending."""

    block: Block
    packet: bytes
    duration: float
    lead: float  # s from sending to the middle servo's sample
    position_at: int  # offset in the block
    flawless: Callable[[bytes], bool]
    unpack_positions: Callable[[bytes], tuple[int, ...]]  # from a flawless answer
    positions: list[int]
    number: int = 0
    sampled: float = 0.0
    awaited: int = 0  # one bit for each servo


@dataclass(frozen=True)
class Tuning:
    scales: tuple[float, ...]  # ticks per radian wound in
    tick_limit: int
    return_delay: float
    longest_pause: float  # s between exchanges that cannot hide a watchdog trip or a restart
    hottest: float  # °C


class Stream:
    """Feedback from servos that share one table and one protocol."""

    def __init__(
        self, servos: Sequence[Servo], states: Sequence[Snapshot], tuning: Tuning, reading: Reading
    ) -> None:
        self._servos, self._tuning, self._reading = servos, tuning, reading
        self._bus, self._table = servos[0].bus, servos[0].model.table
        self._index = {servo.id: index for index, servo in enumerate(servos)}
        self._everyone = (1 << len(servos)) - 1
        goal = self._table.registers["goal"]
        code = self._code = "h" if goal.size == 2 else "i"  # of goal and position alike

        self._cycle = [self._query(block) for block in self._table.feedback]
        self._audit = self._query(self._table.ram)
        self._by_size = {query.block.size: query for query in (*self._cycle, self._audit)}
        overhead = self._bus.framing.reply_overhead
        self._by_total = {len(servos) * (overhead + query.block.size): query for query in self._cycle}

        self._unpack_position = struct.Struct("<" + code).unpack_from
        self._write_goals = self._bus.framing.sync_writer(goal.address, code, len(servos))
        self._goal_fields = [
            field
            for servo, state in zip(servos, states, strict=True)
            for field in (servo.id, state.value("goal"))
        ]

        self.driving = False  # a goal can switch torque on, so none is sent until this is set
        self.wary = False
        self._asked = self._answered = self._written_off = 0  # request numbers
        self._heard = [0] * len(servos)
        self._health_due = [0.0] * len(servos)
        self._values = reading.values.data.cast("B").cast("d")  # quicker to index than numpy
        self._scales = tuple(enumerate(tuning.scales))
        self.positions = [0] * len(servos)
        self._publish([state.value("position") for state in states], self._bus.clock.now())
        for index, state in enumerate(states):
            self._note_health(index, state)

    @property
    def goals(self) -> list[int]:
        """The last goals sent, in ticks."""
        return self._goal_fields[1::2]

    @property
    def silent(self) -> str:
        """The servos that left the last few requests unanswered."""
        if self._asked - self._answered < 2:
            return ""
        last = min(self._heard)
        return ", ".join(s.name for s, heard in zip(self._servos, self._heard, strict=True) if heard == last)

    def write(self, angles: list[float]) -> None:
        bus = self._bus
        unanswered = self._asked - self._answered
        age = bus.clock.now() - self._reading.time
        if unanswered >= 3 and age > BLIND:
            self.wary = True
        goals = self._encode_goals(angles) if self.driving and not self.wary else b""
        if self.wary or age > self._tuning.longest_pause:
            query = self._audit
        else:
            query = self._cycle[self._asked % len(self._cycle)]
        packet = query.packet
        if unanswered >= 2:
            packet = self._silent_last(query.block)
            self._write_off(self._asked - len(self._cycle) + 1)
        query.sampled = bus.send(goals + packet, query.duration) + query.lead
        query.number = self._asked = self._asked + 1
        query.awaited = self._everyone

    def read(self, deadline: float) -> bool:
        bus = self._bus
        while data := bus.port.read(deadline if self._asked > self._answered else 0.0):
            if query := self._take_usual(data) or self._take_any(data):
                if query.number == self._asked:
                    bus.free_at = 0.0
                if query.number > self._written_off + 1:
                    self._write_off(query.number - 1)
                self._answered = self._written_off = max(query.number, self._written_off)
                self._publish(query.positions, query.sampled)
                return True
            if bus.clock.now() >= deadline:
                break
        return False

    def _take_usual(self, data: bytes) -> _Query | None:
        """The fast path: one whole, flawless answer. Whatever it declines is left to `_take_any`."""
        query = self._by_total.get(len(data))
        if query is None or query.awaited != self._everyone or query.number <= self._answered or self.wary:
            return None
        if not query.flawless(data):
            return None
        positions = query.unpack_positions(data)
        if math.dist(positions, self.positions) > _JUMP_FLOOR:
            return None
        self._bus.rest = b""
        self._heard = [query.number] * len(positions)
        query.positions, query.awaited = list(positions), 0
        if query is self._cycle[-1] and query.sampled >= self._health_due[-1]:
            framing, size = self._bus.framing, query.block.size
            for index in range(len(positions)):
                end = (index + 1) * (framing.reply_overhead + size) - framing.width
                self._note_health(
                    index, Snapshot(self._table, query.block.address, data[end - size : end], 0)
                )
        return query

    def _take_any(self, data: bytes) -> _Query | None:
        """The newest query that these bytes answer in full."""
        newest = None
        for reply in self._bus.parse(data):
            query = self._take(*reply)
            if query is not None and query.number > (newest.number if newest else self._answered):
                newest = query
        if newest is self._audit:
            self.wary = False
        return newest

    def _take(self, servo_id: int, error: int, data: bytes) -> _Query | None:
        """Check one reply. Returns its query if that is now answered in full."""
        index, query = self._index.get(servo_id), self._by_size.get(len(data))
        if index is None or query is None or not query.awaited >> index & 1:
            return None
        self._heard[index] = query.number
        (position,) = self._unpack_position(data, query.position_at)
        jump = position - self.positions[index]
        possible = abs(jump) <= _JUMP_FLOOR + _TOP_SPEED * abs(query.sampled - self._reading.time)
        if query is self._audit:
            self._judge(
                index, Snapshot(self._table, query.block.address, data, error), 0 if possible else jump
            )
        elif self.wary or error & self._bus.framing.alarms or not possible:
            self.wary = True
            return None
        elif query is self._cycle[-1] and query.sampled >= self._health_due[index]:
            self._note_health(index, Snapshot(self._table, query.block.address, data, error))
        query.positions[index] = position
        query.awaited ^= 1 << index
        return None if query.awaited else query

    def _judge(self, index: int, state: Snapshot, jump: int) -> None:
        servo = self._servos[index]
        fault = servo.failure(state) if self.driving else servo.shutdown(state)
        if fault is None and jump:
            fault = DeviceFault(
                "position-jump",
                f"{servo.name} reports a jump of {math.degrees(jump / TICKS_PER_RADIAN):+.0f}°, faster than "
                f"it can turn. Its turn count is lost (firmware {servo.firmware}).",
            )
        if fault is not None:
            self.wary = True
            raise fault
        self._note_health(index, state)

    def _note_health(self, index: int, state: Snapshot) -> None:
        self._health_due[index] = self._reading.time + _HEALTH_PERIOD
        temperature = state.value("temperature")
        self._reading.health[f"winch{index + 1}_temperature_c"] = float(temperature)
        self._reading.health[f"winch{index + 1}_supply_v"] = state.value("voltage") / 10
        too_hot = self.driving and temperature > self._tuning.hottest
        if too_hot and state.has("torque"):  # an audit has confirmed it
            raise DeviceFault(
                "overheat",
                f"{self._servos[index].name} is at {temperature} °C, above actuators.max_temperature_c = "
                f"{self._tuning.hottest:g}. Let it cool.",
            )
        if too_hot or (state.has("output_limit") and not state.value("output_limit")):
            self.wary = True

    def _encode_goals(self, angles: list[float]) -> bytes:
        fields, limit = self._goal_fields, self._tuning.tick_limit
        for index, scale in self._scales:
            ticks = angles[index] * scale
            if not -limit <= ticks <= limit:  # also catches NaN; the servo would refuse it without a word
                raise DeviceFault(
                    "command-range",
                    f"{self._servos[index].name} was sent to {ticks / TICKS_PER_TURN:.2f} turns, "
                    "beyond actuators.max_turns.",
                )
            fields[2 * index + 1] = math.floor(ticks + 0.5)
        return self._write_goals(fields)

    def _publish(self, positions: list[int], sampled: float) -> None:
        self.positions[:] = positions
        for index, scale in self._scales:
            self._values[index] = positions[index] / scale
        self._reading.time = sampled

    def _write_off(self, number: int) -> None:
        """Count every unanswered request up to `number` as a bad packet, once."""
        if number > self._written_off:
            self._reading.bad_packets += number - self._written_off
            self._written_off = number

    def _silent_last(self, block: Block) -> bytes:
        """A dead servo mutes those after it in a group read. Moving it to the end shows which one it is."""
        ids = list(self._index)
        quiet = min(range(len(ids)), key=self._heard.__getitem__)
        if len(set(self._heard)) == 1:
            quiet = self._asked % len(ids)
        return self._bus.framing.group_read(ids[quiet + 1 :] + ids[: quiet + 1], *block)

    def _query(self, block: Block) -> _Query:
        framing, baud, count = self._bus.framing, self._bus.port.baud, len(self._servos)
        delay = self._tuning.return_delay
        duration = exchange_time(framing, self._table, block, count, baud, delay)
        reply = line_time(framing.reply_overhead + block.size, baud)
        lead = duration - GUARD - reply - (count - 1) / 2 * (reply + line_time(0, baud, 1, delay))
        position_at = self._table.registers["position"].address - block.address
        packet = framing.group_read(list(self._index), *block)
        before = framing.reply_overhead - framing.width + position_at  # the check is as wide as a length
        after = framing.reply_overhead + block.size - before - struct.calcsize(self._code)
        unpack = struct.Struct("<" + f"{before}x{self._code}{after}x" * count).unpack
        flawless = framing.flawless(list(self._index), block.size)
        return _Query(block, packet, duration, lead, position_at, flawless, unpack, [0] * count)
