"""The JY901 as a `Sensor`.

It uses the angle frame alone: every firmware sends it, and the quaternion's yaw may have another zero.
"""

import math

from flexhost.drivers.clock import Clock
from flexhost.drivers.devices import SensorSettings
from flexhost.drivers.errors import DeviceError
from flexhost.drivers.jy901 import changes, codec
from flexhost.drivers.jy901.codec import ANGLE_UNIT, Kind
from flexhost.drivers.jy901.session import QUICK_PAUSE, SAFE_PAUSE, Heard, Session
from flexhost.drivers.port import Port
from flexhost.drivers.streaming import Sample, StreamingSensor

_PLAUSIBLE_STEP = math.radians(0.5)  # in one sample from rest; the gate widens it with speed
_PATIENCE = 2.2  # s: two frames from a unit that was left at 1 Hz
_ANGLES = int(Kind.ANGLES)


class Jy901(StreamingSensor):
    def __init__(self, settings: SensorSettings, port: Port, clock: Clock) -> None:
        super().__init__(settings, port, clock, _turn)
        self._rate = settings.rate_hz
        self._session = Session(port, clock)
        self._parser = codec.Parser()

    def connect(self) -> str:
        """Nothing is sent until the port has shown JY901 frames, and nothing is saved in the unit."""
        heard = self._session.identify(_PATIENCE)
        if not heard.is_jy901:
            raise DeviceError(heard.explain(self._port))
        heard, restreamed = self._settle_stream()
        retuned, confirmed = self._settle_fusion(heard)
        if retuned:
            heard = self._session.listen(12 * self._period)
        frames = sum(kind <= Kind.ANGLES for kind in heard.kinds)
        if not self._start(heard.arrivals(Kind.ANGLES), frames * codec.FRAME_BITS / self._port.baud):
            raise DeviceError(f"The JY901 on {self._port.name} stopped sending. Check its power and cable.")
        self.reading.health["rate_hz"] = heard.rate
        firmware = f"firmware {heard.version}" if heard.version else "old or unknown firmware"
        fusion = "6-axis" if confirmed else "6-axis requested (this unit cannot confirm it)"
        saved = "; configured until power-off" if restreamed or retuned else ""
        return f"JY901 on {self._port.name}: {heard.rate:.1f} Hz measured, {fusion}, {firmware}{saved}"

    def _settle_stream(self) -> tuple[Heard, bool]:
        """Try short pauses first, then the cautious ones. Also returns whether anything was sent."""
        session, baud = self._session, self._port.baud
        heard = session.listen(max(0.13, 4 * self._period))
        sent = False
        for pause, count_for in ((QUICK_PAUSE, 0.2), (SAFE_PAUSE, 1.0)):
            if needed := changes.stream_changes(heard, self._rate, baud):
                changes.write(session, needed, pause)
                session.listen(1.0, lambda heard: heard.frames)  # the old period may have to run out
                heard, sent = session.listen(max(count_for, 5 * self._period)), True
        if changes.stream_changes(heard, self._rate, baud):
            raise DeviceError(self._explain_stream(heard))
        return heard, sent

    def _settle_fusion(self, heard: Heard) -> tuple[bool, bool]:
        """Whether anything was sent, and whether the unit confirms the result."""
        patience = 2 * self._period + 0.06
        needed, answers = changes.fusion_changes(self._session, heard, self._rate, patience)
        if not answers:
            changes.write(self._session, needed, 2 * QUICK_PAUSE)  # no second chance: the vendor's longest
            return True, False
        sent = bool(needed)
        for pause in (QUICK_PAUSE, SAFE_PAUSE):
            if needed:
                changes.write(self._session, needed, pause)
                needed, _ = changes.fusion_changes(self._session, heard, self._rate, patience)
        if needed:
            raise DeviceError(
                f"The JY901 on {self._port.name} did not take these settings: {'; '.join(map(str, needed))}. "
                "Power it off and on, then run: flexhost setup"
            )
        return sent, True

    def _explain_stream(self, heard: Heard) -> str:
        if not heard.frames:
            found = "almost nothing"
        elif Kind.ANGLES in heard.kinds:
            found = f"{len(heard.kinds)} frames a burst at {heard.rate:.0f} Hz"
        else:
            found = f"{codec.names(heard.kinds)} but no angles"
        return (
            f"The JY901 on {self._port.name} was asked for angles at {self._rate:g} Hz and sends {found}. "
            "Check the wire to its RX pin. Older firmware changes rate only once saved and restarted: "
            "run flexhost setup, then power the sensor off and on."
        )

    def _resynchronise(self) -> None:
        self._parser.resynchronise()

    def _parse(self, data: bytes) -> list[Sample]:
        parser = self._parser
        samples: list[Sample] = []
        for frame in parser.feed(data):
            if frame[1] == _ANGLES:
                roll, pitch, yaw, _ = codec.words(frame)
                samples.append((roll * ANGLE_UNIT, pitch * ANGLE_UNIT, yaw * ANGLE_UNIT))
        self._damaged = parser.bad_frames
        return samples


def _turn(a: Sample, b: Sample) -> float:
    """The rotation between two attitudes, in plausible steps."""
    roll, pitch, yaw = a[0] - b[0], a[1] - b[1], a[2] - b[2]
    angle = abs(roll) + abs(pitch) + abs(yaw)  # an upper bound, and nearly always enough
    if angle > _PLAUSIBLE_STEP:  # perhaps only a wrap, or pitch near 90°, where roll and yaw swing together
        cosine = (  # of half the angle: the dot product of the two quaternions
            math.cos(roll / 2) * math.cos(yaw / 2) * math.cos(pitch / 2)
            + math.sin(roll / 2) * math.sin(yaw / 2) * math.sin((a[1] + b[1]) / 2)
        )
        angle = 2 * math.acos(min(1.0, abs(cosine)))
    return angle / _PLAUSIBLE_STEP
