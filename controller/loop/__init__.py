"""The fixed-rate loop and everything that runs inside its process."""
