"""Hardware in the loop: device emulators, plants, fault injection and scenarios."""
