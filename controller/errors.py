"""The controller's errors. Messages name the cause and, where there is one, the fix."""


class InputError(ValueError):
    """A rig, trajectory, calibration or log that cannot be used. Raised before anything moves."""


class Fault(Exception):
    """The rig was stopped because something failed. `code` is a stable kebab-case name."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


class Stopped(Exception):
    """The rig was stopped on request, by a signal or by a call, before the move was over."""
