import numpy as np
import pytest

from flexhost.drivers.dynamixel.settings import DynamixelSettings
from flexhost.hil.emulators.dynamixel.bus import emulate
from flexhost.hil.plants.winch import Winches
from flexhost.hil.virtual import VirtualBench


class Rig:
    """Three emulated winches on a virtual bench, with a driver and a minimal loop."""

    def __init__(self, servos=None, link=None, count=3, **keys):
        self.settings = DynamixelSettings(**keys)
        rng = np.random.default_rng(1)
        self.count = count
        self.winches = Winches(count, rng)
        (self.bus,) = emulate(self.settings, self.winches, rng, **(servos or {}))
        self.servos = self.bus.servos
        self.bench = VirtualBench(self.winches)
        self.clock = self.bench.clock
        self.port = self.bench.attach(self.bus, self.settings.baud, **(link or {}))
        self.driver = self.new_driver()

    def new_driver(self, **keys):
        """As another process would build it."""
        return self.settings.model_copy(update=keys).build([self.port], self.clock, self.count)

    def start(self):
        self.driver.connect()
        self.command = self.driver.enable()
        return self

    def inject(self, name, **arguments):
        (self.winches.faults() | self.port.link.faults() | self.bus.faults())[name](**arguments)

    def wait(self, duration):
        self.clock.sleep_until(self.clock.now() + duration)

    def run(self, ticks, speed=0.0, rate=200):
        """Wind in at `speed` rad/s. Returns whether each tick had a new reading."""
        start, fresh = self.clock.now(), []
        for tick in range(ticks):
            due = start + tick / rate
            fresh.append(self.driver.read(due + 0.2 / rate))
            self.command = self.command + speed / rate
            self.driver.write(self.command)
            assert self.clock.now() < due + 1 / rate, "the driver overran the tick"
            self.clock.sleep_until(due + 1 / rate)
        return fresh

    def register(self, name):
        return [servo.values[name] for servo in self.servos]


@pytest.fixture
def rig():
    return Rig


@pytest.fixture(params=[(311, 2), (311, 1), (310, 1)], ids=["311", "311-protocol-1", "310"])
def any_mx64(request):
    model, protocol = request.param
    return lambda **keys: Rig({"model": model, "protocol": protocol}, **keys)
