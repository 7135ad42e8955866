"""The step that measures a rig's frequency response, for both families of mechanism."""

import math

import numpy as np

from flexhost.calibration.procedure import Chart, Fit, Motion, Parameter, Step, amended, homing_time
from flexhost.calibration.recording import Recording, Samples
from flexhost.calibration.response.design import (
    Gains,
    Identified,
    distinct_modes,
    feedback_gains,
    identify,
    low_frequency_lag,
)
from flexhost.calibration.response.measure import Response, Spectrum, measure
from flexhost.calibration.response.multisine import multisine, multisine_plan
from flexhost.controller.cable.machine import CableMachine
from flexhost.controller.dynamics import Dynamics, dynamics_of
from flexhost.controller.flexure.machine import FlexureMachine
from flexhost.controller.machine import Machine
from flexhost.controller.rig.tables import Rig
from flexhost.controller.session import Session
from flexhost.models.base import Array
from flexhost.models.cable.design import CableDesign

_FLEXURE_HOMING = 5.0  # s: by this step, homing primes the calibrated stacks
_ADAPTER = 1e-3  # s
_INCOHERENT = (
    "The readings do not follow the multisine, so gains, lead and shaper stay as they were. Check that the "
    "sensor is fixed to the platform, and set loop.rate_hz a few percent off sensor.rate_hz."
)


def steps(rig: Rig) -> list[Step]:
    """An amplifier in open loop reports only volts, which say nothing about motion."""
    blind = rig.sensor is None and rig.actuators.unit == "V"
    return [] if blind else [Step("response", _motion, _record, _fit)]


def _motion(machine: Machine) -> Motion:
    rig, plan = machine.rig, multisine_plan(machine)
    travel, top = np.abs(machine.travel(plan.target)).max(), multisine(rig, rig.rate).frequencies[-1]
    cable = isinstance(rig.mechanism, CableDesign)
    size = f"{travel * 1e3:.2g} mm of cable" if cable else f"{travel * 1e6:.2g} µm of actuator travel"
    homing = homing_time(rig) if cable else _FLEXURE_HOMING
    return Motion(f"shake about home by up to {size}, at up to {top:.0f} Hz", homing + plan.duration)


def _record(session: Session) -> None:
    session.follow(multisine_plan(session.machine), keep=False)
    session.supervisor.pause(0.2)  # for the last samples to arrive


def _fit(machine: Machine, recording: Recording) -> Fit:
    rig, rate = machine.rig, round(1 / float(np.median(np.diff(recording.time))), 3)
    motion, age = _readings(machine, recording, rate)
    measured = measure(multisine(rig, rate), recording, motion)
    good = [part for one in measured if (part := one.coherent()).smooth]
    lag, lag_deviation = low_frequency_lag(good) if good else (math.nan, math.nan)
    if not abs(lag) < 0.5:
        # The other steps of a session are still worth having.
        return Fit(amended(rig), [], [_INCOHERENT], _bode(measured))
    if isinstance(machine, FlexureMachine) and machine.lag_is_hidden:
        age += max(machine.lag - lag, 0.0)  # the margins must not count on a lag that only seems short
    found = [identify(one, rate, lag) for one in good]
    plants = [plant for pair in zip(good, found, strict=True) for plant in _plants(*pair, rate)]
    gains, modes = feedback_gains(plants, rate, age), distinct_modes(found)
    kept_lead = _why_lead_stays(machine, lag, lag_deviation, rate)
    dynamics = Dynamics(
        rate=rate,
        lead=None if kept_lead else max(lag, 0.0),
        integral=gains.integral if gains else None,
        proportional=gains.proportional if gains else None,
        resonances=modes,
        shaper=dynamics_of(rig).shaper,
    )
    parameters = [Parameter("lag behind the command", lag, lag_deviation, "ms")]
    for one, model in zip(good, found, strict=True):
        if deviations := model.mode_deviations:
            name, transfer = f"actuator {one.actuator}", model.transfer
            parameters.append(Parameter(f"resonance of {name}", transfer.frequency, deviations[0], "Hz"))
            parameters.append(Parameter(f"damping of {name}", transfer.damping, deviations[1], "%"))
    notes = _notes(rig, dynamics, gains, measured, good) + ([kept_lead] if kept_lead else [])
    return Fit(amended(rig, dynamics=dynamics), parameters, notes, _bode(measured))


def _readings(machine: Machine, recording: Recording, rate: float) -> tuple[Samples, float]:
    """What feedback would use, and the most that a reading has aged when a tick acts on it."""
    settings, sensor, late = machine.rig.sensor, recording.sensor, 0.0
    if settings is None:
        return recording.positions, 1 / rate
    if isinstance(machine, CableMachine):
        late = machine.adjustments.sensor_late
        sensor = Samples(sensor.time - late, np.unwrap(sensor.values, axis=0))
    return sensor, recording.sensor_delay + late + _ADAPTER + 1 / min(rate, settings.rate_hz)


def _why_lead_stays(machine: Machine, lag: float, deviation: float, rate: float) -> str | None:
    """Why the machine's own lead is better than the lag that was measured, if it is."""
    calibration = machine.rig.calibration
    if calibration and calibration.cable and calibration.cable.timing:
        return "The lead stays as the timing step found it, which tells lag from the winches' dead band."
    if isinstance(machine, FlexureMachine) and machine.lag_is_hidden and abs(lag - machine.lag) < 2 / rate:
        return (
            "The sensor samples in step with the loop, so it shows the lag only to about a tick, and the "
            "lead stays nominal. To measure it, set loop.rate_hz a few percent off sensor.rate_hz."
        )
    if deviation > max(0.25 * lag, 0.25 / rate):
        return "The lag is too uncertain to use, so the lead stays nominal."
    return None


def _plants(response: Response, found: Identified, rate: float) -> list[tuple[Array, Spectrum]]:
    """The margins have to hold on the fitted curve, and on the measured points, which it may miss."""
    hertz = np.geomspace(1e-3, rate / 2, 1500)
    fitted = found.transfer(hertz)
    misfit = response.value / found.transfer(response.frequency)
    size, phase = (
        np.interp(hertz, response.frequency, part) for part in (np.abs(misfit), np.unwrap(np.angle(misfit)))
    )
    return [(hertz, fitted), (hertz, fitted * size * np.exp(1j * phase))]


def _notes(
    rig: Rig, dynamics: Dynamics, gains: Gains | None, measured: list[Response], good: list[Response]
) -> list[str]:
    notes = ["No feedback gain keeps the margins, so none was set. Run this rig in open loop."]
    if gains:
        notes = [
            f"Feedback: integral {gains.integral:.3g} /s and proportional {gains.proportional:g} cross "
            f"over at {gains.crossover:.2g} Hz, with phase margin {math.degrees(gains.phase_margin):.0f}° "
            f"and gain margin {20 * math.log10(gains.gain_margin):.1f} dB."
        ]
    if dynamics.resonances:
        modes = ", ".join(f"{mode.frequency:.3g}" for mode in dynamics.resonances)
        shaper = rig.control.shaper or dynamics.shaper
        notes.append(f"Trajectories are shaped ({shaper}) so as not to ring at {modes} Hz.")
    else:
        notes.append(
            f"Nothing rings below {max(one.frequency[-1] for one in good):.0f} Hz, so nothing is shaped."
            + " A higher resonance can be neither seen nor shaped unless the loop and the sensor both run at "
            "2.5 times its frequency." * (not isinstance(rig.mechanism, CableDesign))
        )
    if unseen := sorted({one.actuator for one in measured} - {one.actuator for one in good}):
        notes.append(f"The readings do not show actuator {', '.join(map(str, unseen))}, so it was left out.")
    if rig.sensor is None:
        notes.append(
            "With no pose sensor this is the response of the actuators alone. The mapping, its parasitic "
            "rows and the platform's own resonances cannot be measured, and stay as the model has them."
        )
    return notes


def _bode(responses: list[Response]) -> list[Chart]:
    curves = {
        ("Magnitude", "Gain (dB)"): [20 * np.log10(np.abs(one.value) + 1e-9) for one in responses],
        ("Phase", "Phase (°)"): [np.degrees(np.unwrap(np.angle(one.value))) for one in responses],
        ("Coherence", "Coherence"): [one.coherence for one in responses],
    }
    charts = []
    for (title, label), values in curves.items():
        lines = {
            f"Actuator {one.actuator}": (one.frequency, y) for one, y in zip(responses, values, strict=True)
        }
        charts.append(Chart(title, "Frequency (Hz)", label, lines, log_x=True))
    return charts
