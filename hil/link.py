"""The cable and USB adapter between a host and an emulator: wire time, latency and line faults.

A pty or an in-memory port delivers at once, so without this a test would pass at rates no cable allows.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import Literal

import numpy as np

from flexhost.drivers.port import BITS_PER_BYTE
from flexhost.hil.emulator import Burst, Emulator, Faults

ADAPTER_LATENCY = 1e-3  # s: an FTDI chip with its latency timer at the lowest setting
BAUD_TOLERANCE = 0.03

Direction = Literal["to-host", "to-device", "both"]
Noise = Callable[[bytes], list[tuple[float, bytes]]]
"""Turns one packet into pieces, each with an extra delay."""
_InTransit = tuple[float, bytes, int]  # when it arrives, and its baud rate


class Link:
    """One serial line. The host's side is `send` and `inbox`; a timeline moves it along."""

    def __init__(
        self,
        emulator: Emulator,
        *,
        latency: float = ADAPTER_LATENCY,
        paced: bool = True,
        echo: bool = False,
        seed: int = 0,
    ) -> None:
        self.emulator = emulator
        self.latency = latency
        self.echo = echo  # some half-duplex adapters hand the host its own bytes back
        self.baud = 115200  # the host's setting
        self.unplugged = False
        self.inbox = bytearray()
        self._bits = BITS_PER_BYTE if paced else 0
        self._rng = np.random.default_rng(seed)
        self._now = 0.0
        self._to_device: deque[_InTransit] = deque()
        self._to_host: deque[_InTransit] = deque()
        self._host_wire_free = self._device_wire_free = 0.0
        self._noises: list[tuple[float, Direction, float, Noise]] = []

    def send(self, data: bytes, now: float) -> None:
        """Bytes from the host, at its present baud rate."""
        self._now = now
        for delay, piece in self._disturb(data, "to-device"):
            start = max(now + delay, self._host_wire_free)
            self._host_wire_free = start + len(piece) * self._bits / self.baud
            self._to_device.append((self._host_wire_free, piece, self.baud))
            if self.echo:
                self._to_host.append((self._host_wire_free + self.latency, piece, self.baud))

    def next_step(self) -> float:
        """When the emulator next has work: bytes to take, or something of its own."""
        due = self.emulator.next_event()
        if self._to_device and self._to_device[0][0] < due:
            return self._to_device[0][0]
        return due

    def next_arrival(self) -> float:
        """When bytes next reach the host."""
        return self._to_host[0][0] if self._to_host else math.inf

    def batch_end(self, gap: float) -> float:
        """When the next run of arrivals ends, each of which is within `gap` of the one before."""
        end = self.next_arrival()
        for arrival, _, _ in self._to_host:
            if arrival > end + gap:
                break
            end = max(end, arrival)
        return end

    def step(self, now: float) -> None:
        """Let the emulator do what is due. The plant must be up to date."""
        self._now = now
        if self.emulator.next_event() <= now:
            self._transmit(self.emulator.advance(now))
        while self._to_device and self._to_device[0][0] <= now:
            _, data, baud = self._to_device.popleft()
            if not self.unplugged:
                self._transmit(self.emulator.receive(data, baud, now))

    def deliver(self, now: float) -> None:
        """Move what has reached the host into `inbox`."""
        self._now = now
        while self._to_host and self._to_host[0][0] <= now:
            _, data, baud = self._to_host.popleft()
            if not self.unplugged:
                self.inbox += (
                    data if abs(baud / self.baud - 1) <= BAUD_TOLERANCE else self._misread(data, baud)
                )

    def faults(self) -> Faults:
        """Line faults hit each packet with `probability`, for `duration_s` from now."""

        def lasting(noise: Noise) -> Callable[..., None]:
            def start(
                probability: float = 1.0, duration_s: float = math.inf, direction: Direction = "to-host"
            ) -> None:
                self._noises.append((self._now + duration_s, direction, probability, noise))

            return start

        def delay(delay_ms: float = 5.0, **when: float) -> None:
            lasting(lambda data: [(delay_ms / 1e3, data)])(**when)

        def split(gap_ms: float = 1.0, **when: float) -> None:
            def noise(data: bytes) -> list[tuple[float, bytes]]:
                cut = self._pick(data)
                return [(0.0, data[:cut]), (gap_ms / 1e3 + len(data) * self._bits / self.baud, data[cut:])]

            lasting(noise)(**when)

        return {
            "drop-packets": lasting(lambda data: []),
            "drop-bytes": lasting(lambda data: self._edit(data, lambda byte: [])),
            "duplicate-bytes": lasting(lambda data: self._edit(data, lambda byte: [byte, byte])),
            "corrupt-bytes": lasting(
                lambda data: self._edit(data, lambda byte: [byte ^ 1 << int(self._rng.integers(8))])
            ),
            "delay-bytes": delay,
            "split-bytes": split,
            "unplug": self._unplug,
        }

    def _transmit(self, bursts: list[Burst]) -> None:
        for start, data, baud in bursts:
            self._device_wire_free = max(start, self._device_wire_free) + len(data) * self._bits / baud
            for delay, piece in self._disturb(data, "to-host"):
                self._to_host.append((self._device_wire_free + self.latency + delay, piece, baud))

    def _disturb(self, data: bytes, direction: Direction) -> list[tuple[float, bytes]]:
        pieces = [(0.0, data)]
        for until, where, probability, noise in self._noises:
            if self._now < until and where in (direction, "both") and self._rng.random() < probability:
                pieces = [
                    (delay + more, part) for delay, piece in pieces if piece for more, part in noise(piece)
                ]
        return pieces

    def _pick(self, data: bytes) -> int:
        return int(self._rng.integers(len(data)))

    def _edit(self, data: bytes, change: Callable[[int], list[int]]) -> list[tuple[float, bytes]]:
        at = self._pick(data)
        return [(0.0, data[:at] + bytes(change(data[at])) + data[at + 1 :])]

    def _misread(self, data: bytes, baud: int) -> bytes:
        """What a receiver at the wrong rate makes of `data`: noise, of roughly the length it would see."""
        return self._rng.bytes(max(1, round(len(data) * min(self.baud / baud, 3.0))))

    def _unplug(self) -> None:
        self.unplugged = True
