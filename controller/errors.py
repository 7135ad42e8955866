"""The controller's errors. Messages name the cause and, where there is one, the fix."""


class InputError(ValueError):
    """A rig, trajectory, calibration or log that cannot be used. Raised before anything moves."""
