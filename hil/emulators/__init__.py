"""Byte-level emulators: one state machine behind a port for each supported device."""
