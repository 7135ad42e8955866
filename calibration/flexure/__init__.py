"""Calibration of flexure stages: the mapping, and the hysteresis and creep of stacks in volts."""
