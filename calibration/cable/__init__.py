"""Calibration of the cable-driven 3R mechanism."""
