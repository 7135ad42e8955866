"""The rig file, trajectories, control laws, limits, the loop, its supervisor and the run log."""
