"""From a rig to its machine and to the program of its loop."""

import numpy as np

from flexhost.controller.dynamics import gains_for, lead_for
from flexhost.controller.loop.feedback import PiFeedback, default_integral_gain
from flexhost.controller.loop.program import Program
from flexhost.controller.loop.records import Mode
from flexhost.controller.loop.stream import Smoothing
from flexhost.controller.machine import Machine, Progress
from flexhost.controller.rig.tables import Rig
from flexhost.models.cable.design import CableDesign

_STREAM_SPEED = 0.6  # of the limit: the 3R's gearing changes across its workspace, and feedback adds speed


def build_machine(rig: Rig, progress: Progress | None = None) -> Machine:
    """Mapping matrices for a flexure; for the 3R, its surrogate, fitted on first use."""
    if isinstance(rig.mechanism, CableDesign):
        from flexhost.controller.cable.machine import CableMachine

        machine: Machine = CableMachine(rig, progress)
    else:
        from flexhost.controller.flexure.machine import FlexureMachine

        machine = FlexureMachine(rig)
    machine.lead = lead_for(rig, machine.lead)
    return machine


def build_program(machine: Machine) -> Program:
    rig = machine.rig
    gains = gains_for(rig, default_integral_gain(machine.feedback_delay))
    return Program(
        rate=rig.rate,
        count=rig.mechanism.actuator_count,
        actuators=rig.actuators,
        sensor=rig.sensor,
        law=machine.law(),
        feedback=PiFeedback(*gains, machine.correction_bound),
        envelope=machine.envelope,
        smoothing=stream_smoothing(machine, rig.feedback),
        silence=rig.safety.silence_ms / 1e3,
        packet_loss=rig.safety.packet_loss_percent / 100,
        overrun=rig.safety.overrun_ms / 1e3,
        park_on_fault=rig.safety.on_fault == "park",
        park_on_finish=rig.safety.on_finish == "park",
    )


def stream_smoothing(machine: Machine, feedback: bool) -> Smoothing:
    rig, nudge = machine.rig, 1e-6
    gearing = machine.travel(nudge * np.eye(len(machine.axes))).T / nudge
    return Smoothing(
        effort=np.ascontiguousarray(gearing * machine.scale / (_STREAM_SPEED * machine.envelope.speed)),
        delay=rig.limits.stream_smoothing_ms / 1e3,
        lead=machine.lead,
        timeout=rig.safety.stream_timeout_ms / 1e3,
        mode=Mode.FEEDBACK if feedback else Mode.FEEDFORWARD,
    )
