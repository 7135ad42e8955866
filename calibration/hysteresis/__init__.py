"""Hysteresis, creep and dynamics fitted to a recorded table, with no rig."""
