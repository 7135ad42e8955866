"""The page that shows a run while it lasts. It can stop the rig, and nothing else."""
