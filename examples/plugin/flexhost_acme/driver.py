"""An imaginary amplifier: `V 12.500 30.000` sets its outputs, and it answers every line with them."""

import re
from typing import Literal

import numpy as np
from pydantic import Field

from flexhost.drivers.devices import Reading
from flexhost.drivers.errors import DeviceError, DeviceFault
from flexhost.drivers.piezo.settings import PiezoSettings


class DacSettings(PiezoSettings):
    channel_names = tuple("abcdefgh")
    closed_loop: Literal[False] = Field(False, description="It has no servo.")

    def max_rate(self, count):
        return self.baud / 10 / (2 + 9 * count)

    def build(self, ports, clock, count):
        return Dac(ports[0], clock, count)


class Dac:
    def __init__(self, port, clock, count):
        self.port, self.clock, self.rest = port, clock, b""
        self.reply = re.compile(b" ".join([rb"(-?\d{1,4}\.\d{3})"] * count))
        self.reading = Reading(np.zeros(count))

    def connect(self):
        self.port.write(b"?\n")  # also spoils half a command that a dead host left
        if not self.read(self.clock.now() + 0.1):
            raise DeviceError(f"No Acme DAC answers on {self.port.name}. Check its power and cable.")
        return f"Acme DAC on {self.port.name}"

    def enable(self):
        self.connect()
        return self.reading.values.copy()

    def write(self, command):
        self.port.write(f"V {' '.join(f'{volts:.3f}' for volts in command)}\n".encode())

    def read(self, deadline):
        fresh = False
        while data := self.port.read(0.0 if fresh else deadline):
            *lines, self.rest = (self.rest[-64:] + data).split(b"\n")
            for match in map(self.reply.fullmatch, lines):
                self.reading.bad_packets += not match
                if match:
                    self.reading.values[:] = [float(volts) for volts in match.groups()]
                    self.reading.time, fresh = self.clock.now(), True
            if self.clock.now() >= deadline:
                break
        return fresh

    def stop(self):
        try:
            self.connect()  # the outputs hold by themselves
        except (DeviceError, DeviceFault) as error:
            return [str(error)]
        return []
