"""What a JY901 must be set to for closed-loop use, as changes from what it does now."""

from dataclasses import dataclass

from flexhost.drivers.errors import DeviceError
from flexhost.drivers.jy901 import codec
from flexhost.drivers.jy901.codec import Kind, Register
from flexhost.drivers.jy901.session import Heard, Session
from flexhost.drivers.streaming import RATE_TOLERANCE

_JY61_CONTENT = (Kind.ACCELERATION, Kind.GYRO, Kind.ANGLES)


@dataclass(frozen=True)
class Change:
    """One register to write. `str` describes it to the user."""

    register: Register
    value: int
    name: str
    old: str
    new: str

    def __str__(self) -> str:
        return f"{self.name}: {self.old} -> {self.new}"


def stream_changes(heard: Heard, rate: float, baud: int) -> list[Change]:
    """What makes the unit send angles at `rate` within the link's budget. Empty if it does."""
    on_rate = abs(heard.rate / rate - 1) <= RATE_TOLERANCE
    fits = codec.link_load(len(heard.kinds), rate, baud) <= codec.MAX_LOAD
    if on_rate and fits and Kind.ANGLES in heard.kinds:
        return []
    changes = []
    if heard.kinds != (lean := codec.LEAN_CONTENT):
        old, new = codec.names(heard.kinds), codec.names(lean)
        changes.append(Change(Register.CONTENT, codec.content_mask(lean), "content", old, new))
    if not on_rate:
        if rate > 100 and heard.version is None:
            raise DeviceError(
                f"The JY901 may have old firmware, which the command for {rate:g} Hz can silence. "
                "Set sensor.rate_hz = 100."
            )
        old = f"{heard.rate:.0f} Hz" if heard.rate else "slow"
        changes.append(Change(Register.RATE, codec.RATE_CODES[round(rate)], "rate", old, f"{rate:g} Hz"))
    return changes


def fusion_changes(session: Session, heard: Heard, rate: float, patience: float) -> tuple[list[Change], bool]:
    """What makes the angles fit for feedback, and whether the unit answers questions.

    If it does not, every change is listed, since nothing shows which are needed.
    """

    def ask(register: Register) -> tuple[int, ...] | None:
        return session.read(register, patience) or session.read(register, patience)

    algorithm = ask(Register.ALGORITHM)
    bandwidth = algorithm and ask(Register.BANDWIDTH)
    still = bandwidth and ask(Register.STILL_THRESHOLD)
    changes = []

    # The magnetometer follows the motors' magnets rather than north.
    if not algorithm or algorithm[0] != 1:
        changes.append(
            Change(Register.ALGORITHM, 1, "fusion", "9-axis" if algorithm else "unknown", "6-axis")
        )

    # With a bandwidth below its rate, the unit repeats values.
    hertz = dict(enumerate(codec.BANDWIDTHS)).get(bandwidth[0], 0) if bandwidth else 0
    if hertz <= rate:
        code = 1 if rate < codec.BANDWIDTHS[1] else 0
        old = f"{hertz} Hz" if hertz else "unknown"
        changes.append(Change(Register.BANDWIDTH, code, "bandwidth", old, f"{codec.BANDWIDTHS[code]} Hz"))

    # Auto-zero takes a slow steady turn for gyro bias. Where STILL_TIME holds milliseconds, a threshold
    # below the noise stops it; on older firmware STILL_TIME is a switch, and 1 is off.
    if still:
        register, value = (
            (Register.STILL_THRESHOLD, still[0]) if still[2] > 1 else (Register.STILL_TIME, still[2])
        )
        if value != 1:
            changes.append(Change(register, 1, "gyro auto-zero", "on", "off"))
    elif heard.kinds != _JY61_CONTENT:  # a JY61 would take either write for a change of interface or baud
        register = Register.STILL_TIME if heard.version is None else Register.STILL_THRESHOLD
        changes.append(Change(register, 1, "gyro auto-zero", "unknown", "off"))
    return changes, bool(still)


def write(session: Session, changes: list[Change], pause: float) -> None:
    if changes:
        session.write([(change.register, change.value) for change in changes], pause)
