"""The move that calibrates a flexure stage. Each actuator goes its own way, so that one sensor sees all."""

import math

import numpy as np

from flexhost.controller.flexure.machine import FlexureMachine
from flexhost.controller.ramps import PEAK_OVER_MEAN, blend
from flexhost.models.base import Array

# Legs, the seconds for each, and the rest after it. Lag grows with speed, creep with time, and hysteresis
# with neither, so two speeds and some long rests tell the three apart.
_IN_VOLTS = ((14, 1.0, 0.0), (3, 0.3, 3.0), (44, 0.25, 0.0))
_IN_TRAVEL = ((6, 1.0, 0.0), (12, 0.4, 0.0))
_SPEED = 0.5  # of the limit


def excitation(machine: FlexureMachine) -> Array:
    """Commands (ticks, actuators) from home to home, within the stroke, stress and speed limits."""
    rate, count = machine.rig.rate, len(machine.home_command)
    parts = _IN_VOLTS if machine.rig.actuators.unit == "V" else _IN_TRAVEL
    timing = [(seconds, rest) for legs, seconds, rest in parts for _ in range(legs)]
    turns = _turning_points(len(timing) - 1, count)
    turns *= machine.swing(turns)  # stress is convex, so it is highest at the end of a straight leg
    legs = [np.zeros((1, count))]
    for turn, (seconds, rest) in zip([*turns, np.zeros(count)], timing, strict=True):
        here = legs[-1][-1]
        shortest = PEAK_OVER_MEAN * np.abs(turn - here).max() / (_SPEED * machine.envelope.speed)
        legs.append(blend(here, np.zeros(count), turn, math.ceil(max(seconds, shortest) * rate)))
        legs.append(np.tile(turn, (1 + math.ceil(rest * rate), 1)))
    return np.asarray(machine.home_command + np.concatenate(legs))


def _turning_points(legs: int, count: int) -> Array:
    """Between -1 and 1: long legs that cross the range, each followed by short ones that make minor loops."""
    rng = np.random.default_rng(0)
    turns = rng.uniform(-1, 1, (legs, count))
    turns = np.sign(turns) * np.sqrt(np.abs(turns))
    for leg in range(1, legs):
        near = np.clip(turns[leg - 1] + rng.uniform(-0.6, 0.6, count), -1, 1)
        turns[leg] = np.where(rng.random(count) < 0.45, near, turns[leg])
    return turns
