"""ROBOTIS Dynamixel servos as winches: MX-64 in either firmware, and the X series."""
