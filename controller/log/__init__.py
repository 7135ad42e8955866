"""The MCAP run log: writing it, reading it and what it says about a run."""
