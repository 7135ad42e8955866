"""A periodic excitation in which each actuator has frequencies of its own, so that one run measures all."""

from dataclasses import dataclass

import numpy as np

from flexhost.controller.errors import InputError
from flexhost.controller.machine import Machine
from flexhost.controller.plan import Plan, violations
from flexhost.controller.preflight import peak_speed
from flexhost.controller.rig.tables import Rig
from flexhost.models.base import Array
from flexhost.models.cable.design import CableDesign

MEASURED_PERIODS = 4
_FADE = 0.25  # periods, at each end
_SETTLE = 0.25  # periods
_BAND = 0.42  # of the sampling rate
_CABLE_BAND = 9.0  # Hz: a winch barely follows beyond it
_LONGEST_PERIOD = 4.0  # s
_LINES = 100  # for each actuator: enough to put several on a mode with a damping of 0.03
_SPEED = 0.6  # of the limit
_CABLE_TRAVEL = 3e-3  # m
_PIEZO_TRAVEL = 0.03  # of the stroke: small enough for hysteresis to hardly show


@dataclass(frozen=True)
class Multisine:
    rate: float
    period: int  # ticks
    frequencies: Array  # Hz. Line n belongs to actuator n % count
    signal: Array  # (ticks, actuators), faded in and out, with a peak of one

    @property
    def steady(self) -> int:
        """The tick at which the measured periods begin."""
        return round((_FADE + _SETTLE) * self.period)


def multisine(rig: Rig, rate: float) -> Multisine:
    count = rig.mechanism.actuator_count
    top = _BAND * min(rate, rig.sensor.rate_hz if rig.sensor else rate)
    if isinstance(rig.mechanism, CableDesign):
        top = min(top, _CABLE_BAND)
    period = round(rate * min(_LONGEST_PERIOD, _LINES * count / top))
    lines = np.arange(1, int(top * period / rate) + 1)
    if len(lines) < 5 * count:
        raise InputError("The loop or the sensor is too slow for a frequency response. Raise its rate_hz.")
    # Above the lowest tenth of the band every line has the same speed, which is what the rig limits.
    sizes = 1 / np.hypot(lines, lines[-1] / 10)
    rng, waves = np.random.default_rng(0), []
    for actuator in range(count):
        own = slice(actuator, None, count)
        spectra = np.zeros((30, period // 2 + 1), complex)
        spectra[:, lines[own]] = sizes[own] * np.exp(2j * np.pi * rng.random((30, len(lines[own]))))
        tries = np.fft.irfft(spectra, period)
        waves.append(tries[np.abs(np.diff(tries)).max(axis=1).argmin()])  # the phases with the lowest crest
    ticks = np.arange(round((MEASURED_PERIODS + _SETTLE + 2 * _FADE) * period) + 2)
    rise = np.clip(np.minimum(ticks, ticks[::-1]) / (_FADE * period), 0, 1)
    signal = np.transpose(waves)[ticks % period] * np.sin(np.pi / 2 * rise)[:, None] ** 2
    return Multisine(rate, period, lines * rate / period, signal / np.abs(signal).max())


def multisine_plan(machine: Machine) -> Plan:
    """About home, with no feedback, lead or shaping."""
    rig, nudge = machine.rig, 1e-6
    gearing = machine.travel(nudge * np.eye(len(machine.axes))) / nudge
    low, high = machine.envelope.span
    cable = isinstance(rig.mechanism, CableDesign)
    travel = _CABLE_TRAVEL if cable else _PIEZO_TRAVEL * (high - low) / machine.scale
    poses = travel * multisine(rig, rig.rate).signal @ np.linalg.pinv(gearing)
    poses *= min(1.0, _SPEED * machine.envelope.speed / machine.scale / peak_speed(machine, poses))
    for _ in range(12):
        if not machine.refusals(2 * poses):  # a resonance takes the platform further than it is asked
            break
        poses *= 0.7
    plan = Plan("multisine", rig.rate, poses, poses, slice(0, len(poses)), feedback=False)
    if found := violations(machine, plan):
        raise InputError(f"Cannot measure the frequency response: {found[0].message}")
    return plan
