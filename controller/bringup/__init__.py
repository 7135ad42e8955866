"""From unknown serial ports to first motion: scan, set up, diagnose, jog and check directions."""
