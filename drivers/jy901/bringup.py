"""Finding a JY901 on a port, and giving it settings that last."""

from dataclasses import dataclass

from flexhost.drivers.clock import Clock
from flexhost.drivers.errors import DeviceError
from flexhost.drivers.jy901 import changes, codec, relatives
from flexhost.drivers.jy901.changes import Change
from flexhost.drivers.jy901.codec import Kind, Register
from flexhost.drivers.jy901.session import SAFE_PAUSE, Heard, Session
from flexhost.drivers.jy901.settings import Jy901Settings
from flexhost.drivers.port import Port

_BAUDS = (115200, 9600, *sorted(codec.BAUD_CODES, reverse=True))  # the likeliest first
_PATIENCE = 1.2  # s at each baud rate: a burst from a unit at 1 Hz
_SAVE = (Register.SAVE, 0)


@dataclass(frozen=True)
class Found:
    """A WitMotion device. `refusal` names it if it is a relative that flexhost cannot use."""

    baud: int
    rate_hz: float = 0.0
    content: tuple[Kind, ...] = ()
    version: int | None = None
    refusal: str | None = None

    def __str__(self) -> str:
        if self.refusal:
            return self.refusal
        rate = f"{self.rate_hz:.0f} Hz" if self.rate_hz else "1 Hz or less"
        return f"JY901 at {self.baud} baud, {rate}, sending {codec.names(self.content)}"


@dataclass(frozen=True)
class Plan:
    """What `apply_setup` will do. It always ends by saving: a run leaves settings that only look saved."""

    found: Found
    settings: Jy901Settings
    changes: tuple[Change, ...]
    answers: bool  # whether the unit reads registers back, as firmware since about 2020 does

    @property
    def steps(self) -> list[str]:
        """One line for each thing that will be done, to show first."""
        return [*map(str, self.changes), "save the settings in the sensor"]

    @property
    def needs_power_cycle(self) -> bool:
        """A forecast; the `Outcome` has the fact."""
        return not self.answers and any(c.register in (Register.RATE, Register.BAUD) for c in self.changes)


@dataclass(frozen=True)
class Outcome:
    needs_power_cycle: bool
    message: str


def discover(port: Port, clock: Clock, *, ask_modbus: bool = False) -> Found | None:
    """Listen at every baud rate. The port is left at the rate found, or as it was.

    Nothing is sent unless `ask_modbus`, which polls a silent port for the RS-485 models. Pass it only
    for a port that the user says is the IMU's.
    """
    return _survey(Session(port, clock), ask_modbus)[0]


def plan_setup(port: Port, clock: Clock, settings: Jy901Settings) -> Plan:
    """Find the unit at any baud rate and compare it with `settings`. Changes nothing in it."""
    session = Session(port, clock)
    found, heard = _survey(session, ask_modbus=False)
    if found is None or found.refusal:
        raise DeviceError(heard.explain(port, every_baud=True))
    patience = 2 / max(found.rate_hz, 1) + 0.1
    fusion, answers = changes.fusion_changes(session, heard, settings.rate_hz, patience)
    needed = fusion + changes.stream_changes(heard, settings.rate_hz, settings.baud)
    if settings.baud != found.baud:
        if answers and settings.baud > 230400:
            raise DeviceError(f"This JY901 does not run at {settings.baud} baud. Set sensor.baud = 115200.")
        code = codec.BAUD_CODES[settings.baud]
        needed.append(Change(Register.BAUD, code, "baud", str(found.baud), str(settings.baud)))
    return Plan(found, settings, tuple(needed), answers)


def apply_setup(port: Port, clock: Clock, plan: Plan) -> Outcome:
    """Make the changes, save them and check the result. Raises `DeviceError` if the unit refuses."""
    session, wanted = Session(port, clock), plan.settings
    port.set_baud(plan.found.baud)
    if not session.identify(2 * _PATIENCE).is_jy901:
        raise DeviceError(f"The JY901 on {port.name} has gone, and nothing was sent. Check its cable.")
    session.write([*((change.register, change.value) for change in plan.changes), _SAVE], SAFE_PAUSE)
    if wanted.baud != port.baud:
        port.set_baud(wanted.baud)
        if session.identify(_PATIENCE).is_jy901:  # it changed at once, and so never heard the save
            session.write([_SAVE], SAFE_PAUSE)
        else:
            port.set_baud(plan.found.baud)
    heard = session.listen(_PATIENCE)
    in_effect = port.baud == wanted.baud and not changes.stream_changes(heard, wanted.rate_hz, wanted.baud)
    if plan.answers and changes.fusion_changes(session, heard, wanted.rate_hz, 0.5)[0]:
        raise DeviceError(
            f"The JY901 on {port.name} did not take its settings. Power it off and on, and try again."
        )
    if in_effect:
        return Outcome(False, f"The JY901 sends {heard.rate:.1f} Hz at {port.baud} baud, and is saved so.")
    return Outcome(
        True,
        "Power the JY901 off and on: older firmware takes a new rate or baud rate only then. "
        "If nothing has changed after that, check the wire to its RX pin.",
    )


def _survey(session: Session, ask_modbus: bool) -> tuple[Found | None, Heard]:
    port, original = session.port, session.port.baud
    first = Heard()
    for baud in dict.fromkeys((original, *_BAUDS)):
        port.set_baud(baud)
        heard = session.identify(_PATIENCE)
        if heard.is_jy901:  # those frames may be left in the adapter from the rate before
            more = session.listen(2 * _PATIENCE, _has_settled)
            heard = more if more.data else heard
        if heard.is_jy901:
            return Found(baud, heard.rate, heard.kinds, heard.version), heard
        if heard.relative:
            return Found(baud, refusal=heard.relative), heard
        first = first if first.data else heard
        if not first.data:  # a talker at any other rate would have shown as noise
            break
    if ask_modbus and not first.data:
        for baud in dict.fromkeys(_BAUDS):
            port.set_baud(baud)
            heard = session.ask(relatives.MODBUS_POLL, 0.15, lambda heard: heard.relative)
            if heard.relative:
                return Found(baud, refusal=heard.relative), heard
    port.set_baud(original)
    return None, first


def _has_settled(heard: Heard) -> bool:
    """Long enough to average out bunching, and several bursts."""
    return len(heard.frames) > 3 * len(heard.kinds) and heard.times[-1] - heard.times[0] > 0.3
