"""Simulated physics, built from parameters that the controller never sees."""
