"""Trajectories from users: sample tables, arrays and segment files."""
