"""Each actuator's frequency response and coherence, from a recording of the multisine."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.signal import correlate

from flexhost.calibration.recording import Recording, Samples
from flexhost.calibration.response.multisine import MEASURED_PERIODS, Multisine
from flexhost.calibration.robust import spread
from flexhost.controller.errors import InputError
from flexhost.models.base import Array

Spectrum: TypeAlias = NDArray[np.complex128]

COHERENT = 0.8
_FEWEST_LINES = 5
_RAGGED = 0.4  # change from one line to the next
_OUTLIER = 8.0  # robust deviations


@dataclass(frozen=True)
class Response:
    """From an actuator's commands to the motion that it causes, scaled to one at the lowest frequencies."""

    actuator: int  # from 1
    frequency: Array
    value: Spectrum
    coherence: Array

    def coherent(self) -> "Response":
        good = self.coherence > COHERENT
        return Response(self.actuator, self.frequency[good], self.value[good], self.coherence[good])

    @property
    def smooth(self) -> bool:
        """An actuator that the sensor barely sees gives its neighbours' distortion: coherent, but ragged."""
        low = self.value[: max(_FEWEST_LINES, len(self.value) // 4)]
        return len(low) >= _FEWEST_LINES and bool(np.median(np.abs(np.diff(low) / low[1:])) < _RAGGED)


def measure(design: Multisine, recording: Recording, motion: Samples) -> list[Response]:
    """It needs no geometry: what moves at an actuator's own frequencies is that actuator's doing."""
    rate, count = design.rate, design.signal.shape[1]
    time = np.arange(recording.time[0], recording.time[-1], 1 / rate)
    # A command holds through missed ticks.
    command = recording.command[np.searchsorted(recording.time, time + 0.5 / rate) - 1]
    first = _start(design, command, recording) + design.steady
    ticks = slice(first, first + MEASURED_PERIODS * design.period)
    inputs, _ = _lines(design, time[ticks] - time[first], command[ticks])
    during = (motion.time >= time[first]) & (motion.time <= time[ticks][-1])
    if during.sum() < MEASURED_PERIODS * len(design.frequencies):
        raise InputError(
            f"{recording.source} has too few readings during the multisine. Check the sensor's rate_hz and "
            "its cable, and that flexhost doctor finds no missed ticks."
        )
    values = motion.values[during] - np.median(motion.values[during], axis=0)
    outputs, noise = _lines(design, motion.time[during] - time[first], values)
    # Channels in different units compare by their noise, which also mutes any that see nothing.
    weight = 1 / np.maximum(np.sqrt(np.mean(np.abs(noise) ** 2, axis=(0, 1))), 1e-30)
    responses = []
    for actuator in range(count):
        own = slice(actuator, None, count)
        drive = inputs[own] @ _direction(inputs[own])
        direction = weight * _direction(outputs[own] * weight)
        moved, scatter = outputs[own] @ direction, noise[:, own] @ direction
        power, variance = np.abs(moved) ** 2, np.sum(np.abs(scatter) ** 2, axis=0) / (MEASURED_PERIODS - 1)
        value = moved / drive
        value /= np.abs(value[:2]).mean() * np.sign(value[0].real) or 1.0
        coherence = power / np.maximum(power + variance, 1e-300)
        responses.append(Response(actuator + 1, design.frequencies[own], value, coherence))
    return responses


def _start(design: Multisine, command: Array, recording: Recording) -> int:
    """Speeds are matched, because the slow moves of homing are far larger than the multisine."""
    wanted, sent = np.diff(design.signal, axis=0), np.diff(command, axis=0)
    if len(sent) >= len(wanted):
        match = correlate(sent, wanted, "valid").ravel()
        start = int(np.abs(match).argmax())
        if abs(match[start]) > 0.5 * np.linalg.norm(wanted) * np.linalg.norm(sent[start:][: len(wanted)]):
            return start
    raise InputError(
        f"{recording.source} does not hold the whole multisine for this rig's sensor. "
        "To record it, run: flexhost calibrate response"
    )


def _lines(design: Multisine, time: Array, values: Array) -> tuple[Spectrum, Spectrum]:
    """Amplitudes (lines, channels), and each period's departure from them (periods, lines, channels).

    Least squares stands in for a Fourier transform, since a sensor keeps its own clock and loses samples.
    """
    lines, seconds = len(design.frequencies), design.period / design.rate
    waves = np.exp(2j * np.pi * np.outer(time, design.frequencies))
    share = time / time[-1] - 0.5
    basis = np.column_stack([waves.real, -waves.imag, share**0, share, share**2])  # with drift and creep
    kept = np.ones(len(time), bool)
    for _ in range(3):
        rows = basis[kept]
        gram = rows.T @ rows
        fitted = np.linalg.solve(gram + 1e-9 * len(time) * np.eye(len(gram)), rows.T @ values[kept])
        residual = values - basis @ fitted
        inside = (np.abs(residual) <= np.maximum(_OUTLIER * spread(residual), 0.1 * spread(values))).all(
            axis=1
        )
        if (inside == kept).all() or inside.mean() < 0.8:
            break
        kept = inside
    period = np.minimum(time // seconds, MEASURED_PERIODS - 1)
    parts = [kept & (period == n) for n in range(MEASURED_PERIODS)]
    scatter = [2 * waves[part].conj().T @ residual[part] / max(part.sum(), 1) for part in parts]
    return fitted[:lines] + 1j * fitted[lines : 2 * lines], np.array(scatter)


def _direction(amplitudes: Spectrum) -> Array:
    """The real combination of channels that moves most, at the lower frequencies."""
    low = amplitudes[: max(3, len(amplitudes) // 4)]
    return np.asarray(np.linalg.svd(np.concatenate([low.real, low.imag]))[2][0])
