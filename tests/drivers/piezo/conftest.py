import numpy as np
import pytest

from flexhost.drivers.errors import DeviceFault
from flexhost.drivers.piezo.gcs import GcsSettings
from flexhost.drivers.piezo.jena import DDriveSettings, Nv200Settings
from flexhost.drivers.piezo.thorlabs import ThorlabsSettings
from flexhost.hil.emulators import gcs, jena, thorlabs
from flexhost.hil.plants.piezo import PiezoStages
from flexhost.hil.virtual import VirtualBench

OPEN = {"closed_loop": False}
KINDS = {
    "E-727": (GcsSettings, {}, gcs.emulate, {}),
    "E-727 open": (GcsSettings, OPEN, gcs.emulate, {}),
    "E-709": (GcsSettings, {"port": tuple("abcd")}, gcs.emulate, {"model": "E-709"}),
    "E-517": (GcsSettings, {}, gcs.emulate, {"model": "E-517"}),
    "E-517 open": (GcsSettings, OPEN, gcs.emulate, {"model": "E-517"}),
    "MDT": (ThorlabsSettings, {}, thorlabs.emulate, {}),
    "MDT 1.05": (ThorlabsSettings, {}, thorlabs.emulate, {"firmware": "1.05"}),
    "MDT A mode": (ThorlabsSettings, {}, thorlabs.emulate, {"mdt693a_mode": True}),
    "NV200": (Nv200Settings, {}, jena.emulate_nv200, {}),
    "NV200 open": (Nv200Settings, OPEN, jena.emulate_nv200, {"prompt": "NV200/D NET>"}),
    "NV200 bare": (Nv200Settings, OPEN, jena.emulate_nv200, {"sensor": False}),
    "d-Drive": (DDriveSettings, {}, jena.emulate_ddrive, {}),
    "d-Drive open": (DDriveSettings, OPEN, jena.emulate_ddrive, {"exponents": True}),
}


class Rig:
    """A driver on emulated amplifiers. `device` holds settings in which they differ from the rig's."""

    def __init__(self, kind, count=3, *, options=None, device=None, latency=1e-3, seed=0, **keys):
        table, defaults, emulate, dialect = KINDS[kind]
        self.count = count
        self.settings = table(**defaults | keys)
        actual = table(**defaults | keys | (device or {}))
        rng = np.random.default_rng(seed)
        self.stages = PiezoStages(count, actual, rng, False)
        self.bench = VirtualBench(self.stages)
        self.clock = self.bench.clock
        self.units = emulate(actual, self.stages, rng, False, **dialect | (options or {}))
        self.ports = [
            self.bench.attach(unit, self.settings.baud, f"port{n}", latency=latency, seed=seed + n)
            for n, unit in enumerate(self.units, 1)
        ]
        self.driver = self.new_driver()
        self.span = self.settings.span[1] - self.settings.span[0]

    def new_driver(self):
        return self.settings.build(self.ports, self.clock, self.count)

    def start(self):
        self.driver.connect()
        self.command = self.driver.enable()
        return self

    def home(self):
        self.start().go(np.linspace(0.45, 0.55, self.count))
        return self

    def run(self, path, seconds, rate=100):
        """Follow `path(t)`, given in fractions of the span. Returns the share of ticks with a new reading."""
        start, ticks, fresh = self.clock.now(), round(seconds * rate), 0
        for tick in range(1, ticks + 1):
            self.clock.sleep_until(start + tick / rate)
            fresh += self.driver.read(start + (tick + 0.2) / rate)
            self.command = self.settings.span[0] + self.span * path(tick / rate) * np.ones(self.count)
            self.driver.write(self.command)
        return fresh / ticks

    @property
    def fraction(self):
        return (self.command - self.settings.span[0]) / self.span

    def go(self, target, seconds=0.4):
        origin = self.fraction
        return self.run(lambda t: origin + (target - origin) * min(t / seconds, 1), seconds + 0.1)

    def sway(self, seconds, rate=100):
        origin = self.fraction
        return self.run(lambda t: origin + 0.2 * np.sin(3 * t), seconds, rate)

    def trip(self, seconds=2.0):
        """The fault that ends a slow ramp upwards, and how long it took to come."""
        start = self.clock.now()
        with pytest.raises(DeviceFault) as caught:
            self.go(0.9, seconds)
        return caught.value, self.clock.now() - start

    def travel(self):
        self.stages.advance(self.clock.now())
        return self.stages.travel

    def wait(self, seconds):
        self.clock.sleep_until(self.clock.now() + seconds)

    def inject(self, name, **arguments):
        self.travel()
        (self.units[0].faults() | self.stages.faults())[name](**arguments)

    def say(self, request, port=0):
        """Talk to a device as another program would."""
        self.ports[port].read()
        self.ports[port].write(request)
        self.wait(0.1)
        return self.ports[port].read()

    def tap(self, edit, port=0):
        """Pass everything that the host writes through `edit`."""
        write = self.ports[port].write
        self.ports[port].write = lambda data: write(edit(data))


@pytest.fixture(scope="session")
def make():
    return Rig


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture(params=["E-727", "E-517 open", "MDT", "NV200", "d-Drive"])
def family(request):
    return request.param
