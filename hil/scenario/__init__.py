"""Scenarios: a rig, a trajectory, faults at given times, and what is expected of the run."""
