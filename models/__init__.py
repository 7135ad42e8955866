"""Mechanics: hinges, flexure networks, rods and surrogates. No I/O and no clock."""
