"""Everything that the loop is told before it starts. It is pickled to the loop's process."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from flexhost.controller.loop.records import Record
from flexhost.controller.loop.stream import Smoothing
from flexhost.drivers.devices import ActuatorSettings, SensorSettings
from flexhost.models.base import Array


class Law(Protocol):
    """A mechanism's mathematics. Each method fills fields of the tick, and allocates nothing."""

    def zero(self, tick: Record) -> None:
        """Take the present command and readings as home."""

    def estimate(self, tick: Record) -> None:
        """From the readings: `measured`, `measured_time`, `error`, `jump` and `disagreement`."""

    def invert(self, tick: Record) -> None:
        """From `aim`, `correction` and `offset`: `wanted`."""


@dataclass(frozen=True)
class Scale:
    """How to show a quantity to people."""

    factor: float
    unit: str

    def __call__(self, value: float) -> str:
        return f"{value * self.factor:.4g}{'' if self.unit == '°' else ' '}{self.unit}"


@dataclass(frozen=True)
class Envelope:
    """What the loop enforces, whatever it is asked to do. Commands are in the actuators' unit."""

    noun: str  # "winch" or "actuator"
    travel: Scale  # of commands
    deviation: Scale  # of `jump` and `disagreement`
    span: tuple[float, float]  # absolute
    unhomed_reach: tuple[float, float]  # from where the loop started
    homed_reach: tuple[float, float]  # from home
    park: Array  # from home
    speed: float
    following_error: float  # infinite if the actuators do not measure their travel
    following_lag: float
    jump: float
    disagreement: float
    disagreement_cause: str


@dataclass(frozen=True)
class Program:
    rate: float
    count: int  # of actuators
    actuators: ActuatorSettings
    sensor: SensorSettings | None
    law: Law
    feedback: Callable[[Record], None]  # from `error`: `correction`
    envelope: Envelope
    smoothing: Smoothing
    silence: float  # s
    packet_loss: float  # share
    overrun: float  # s
    park_on_fault: bool
    park_on_finish: bool
    unguarded: frozenset[str] = frozenset()  # fault codes that are ignored, to prove that tests can fail
