"""Real-time motion control for compliant parallel mechanisms."""
