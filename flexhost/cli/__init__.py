"""The command line. Command modules import the heavy layers only when a command runs."""
