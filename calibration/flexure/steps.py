"""The step that calibrates a flexure stage against its pose sensor."""

import numpy as np

from flexhost.calibration.flexure.fit import StageFit, fit_stage
from flexhost.calibration.flexure.motion import excitation
from flexhost.calibration.procedure import Chart, Fit, Motion, Parameter, Step, amended, calibrated
from flexhost.calibration.recording import Recording
from flexhost.controller.errors import InputError
from flexhost.controller.flexure.machine import POSE_AXES, FlexureMachine
from flexhost.controller.loop.records import Phase
from flexhost.controller.machine import Machine
from flexhost.controller.rig.tables import Rig
from flexhost.controller.session import Session
from flexhost.models.piezo_kernel import ACCOMMODATION, CREEP, major_loop

_FEWEST_SAMPLES = 200
_HOMING = 5.0  # s, with priming
_WORST_RESIDUAL = 0.15  # of the motion that the sensor saw
_ADVICE = "Check the sensor's columns and units, the channel order and actuators.stroke_um."


def steps(rig: Rig) -> list[Step]:
    """Only a pose sensor sees the platform, so without one there is none."""
    return [] if rig.sensor is None else [Step("mapping", _motion, _record, _fit)]


def _motion(machine: Machine) -> Motion:
    assert isinstance(machine, FlexureMachine)
    commands = excitation(machine)
    share = np.ptp(commands, axis=0).max() / machine.scale / machine.stroke
    what = f"move all actuators independently over {share:.0%} of their stroke, slowly and then fast"
    return Motion(what, _HOMING + len(commands) / machine.rig.rate)


def _record(session: Session) -> None:
    machine = session.machine
    assert isinstance(machine, FlexureMachine)
    session.home()
    if machine.rig.actuators.unit == "V" and machine.stacks is None:
        machine.prime(session)
    session.drive(excitation(machine), Phase.DRIVE)


def _fit(machine: Machine, recording: Recording) -> Fit:
    assert isinstance(machine, FlexureMachine) and machine.rig.sensor is not None
    rig, axes = machine.rig, machine.rig.sensor.axes
    during = (recording.sensor.time > recording.time[0]) & (recording.sensor.time < recording.time[-1])
    if during.sum() < _FEWEST_SAMPLES:
        raise InputError(
            f"{recording.source} has {during.sum()} samples of the pose sensor, and the mapping needs "
            f"{_FEWEST_SAMPLES}. To record them, run: flexhost calibrate mapping"
        )
    found = fit_stage(machine, recording)
    _require_sound(machine, found, recording)
    calibration = amended(rig, flexure=found.calibration)
    try:
        FlexureMachine(calibrated(rig, calibration))
    except InputError as error:
        raise InputError(f"{recording.source}: {error}") from None
    return Fit(calibration, _parameters(found), _notes(found, axes), _charts(machine, found, axes))


def _require_sound(machine: FlexureMachine, found: StageFit, recording: Recording) -> None:
    assert machine.rig.sensor is not None
    scale = machine.stage.pose_scale[[POSE_AXES.index(axis) for axis in machine.rig.sensor.axes]]
    kept = ~found.outliers
    left, moved = (
        np.linalg.norm(values[kept].std(axis=0) * scale) for values in (found.residual, found.seen)
    )
    if not left < _WORST_RESIDUAL * moved:
        raise InputError(f"In {recording.source} the sensor does not follow the actuators. {_ADVICE}")
    size = np.linalg.norm(machine.stage.pose_scale[:, None] * machine.stage.travel_mapping, axis=0)
    seen = np.abs(machine.stage.pose_scale[:, None] * found.mapping * found.determined).max(axis=0)
    if len(found.stacks) and (unseen := seen < 0.02 * size).any():
        raise InputError(
            f"In {recording.source} the sensor does not see actuator {unseen.argmax() + 1} move on its own, "
            "so its hysteresis cannot be found. Check its cable, and measure an axis that it moves."
        )


def _parameters(found: StageFit) -> list[Parameter]:
    parameters = [
        Parameter(
            f"{POSE_AXES[row]} by actuator {i + 1}",
            float(found.mapping[row, i]),
            float(found.mapping_deviation[row, i]),
            "µm/µm" if row < 3 else "µrad/µm",
            bool(found.determined[row, i]),
        )
        for row, i in np.ndindex(found.mapping.shape)
    ]
    for i, stack in enumerate(found.stacks):
        drawn = found.stack_draws[:, i]
        widths = [major_loop(draw).width for draw in drawn]
        parameters += [
            Parameter(f"stack {i + 1} loop width", major_loop(stack).width, float(np.std(widths)), "%"),
            Parameter(
                f"stack {i + 1} accommodation", stack[ACCOMMODATION], drawn[:, ACCOMMODATION].std(), ""
            ),
            Parameter(f"stack {i + 1} creep a decade", stack[CREEP], drawn[:, CREEP].std(), "%"),
        ]
    return parameters


def _notes(found: StageFit, axes: tuple[str, ...]) -> list[str]:
    notes = []
    if unseen := [axis for axis in POSE_AXES if axis not in axes]:
        notes.append(
            f"The sensor does not measure {', '.join(unseen)}: those rows stay as the model has them."
        )
    if found.outliers.any():
        notes.append(
            f"{found.outliers.sum()} of {len(found.outliers)} samples were outliers and were left out."
        )
    return notes


def _charts(machine: FlexureMachine, found: StageFit, axes: tuple[str, ...]) -> list[Chart]:
    kept = ~found.outliers
    left = {axis: (found.time[kept], found.residual[kept, n] * 1e6) for n, axis in enumerate(axes)}
    charts = [Chart("What the fit leaves unexplained", "Time (s)", "Sensor minus fit (µm or µrad)", left)]
    low, high = machine.envelope.span
    loops = {}
    for i, loop in enumerate(map(major_loop, found.stacks)):
        drive, strain = np.append(loop.drive, loop.drive[::-1]), np.append(loop.rising, loop.falling[::-1])
        loops[f"Stack {i + 1}"] = (
            low + (drive + 0.5) * (high - low),
            (strain - strain[0]) * machine.stroke * 1e6,
        )
    return charts + [Chart("Fitted major loops", "Command (V)", "Travel (µm)", loops)] * bool(loops)
