"""Emulated Dynamixel servos. `flexhost.hil.emulators.dynamixel.bus.emulate` builds a bus of them."""
