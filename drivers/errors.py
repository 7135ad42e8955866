"""What can go wrong with a device. Messages are written for someone standing at the rig."""


class DeviceError(Exception):
    """A port or device is missing, wrong or unusable. Raised before anything moves."""


class DeviceFault(Exception):
    """A device failed while in use. `code` is a stable kebab-case name, such as `overload`."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message
