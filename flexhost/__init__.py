"""Real-time motion control for compliant parallel mechanisms.

    import flexhost

    with flexhost.open_rig("cable-3r", "sim") as rig:
        print(rig.run("lissajous").rms)

The names here, and the few others that docs/api.md lists, are the supported Python API. The rest is
internal. Everything is in SI units and radians.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flexhost.api.connection import Connection, check, load_rig, open_rig
    from flexhost.api.result import Result, read_run
    from flexhost.controller.errors import Fault, InputError, Stopped
    from flexhost.controller.loop.user_law import ControlState
    from flexhost.controller.preflight import Violation
    from flexhost.controller.rig.tables import Rig
    from flexhost.drivers.errors import DeviceError
    from flexhost.models.base import ModelError

__all__ = [
    "Connection",
    "ControlState",
    "DeviceError",
    "Fault",
    "InputError",
    "ModelError",
    "Result",
    "Rig",
    "Stopped",
    "Violation",
    "check",
    "load_rig",
    "open_rig",
    "read_run",
]

# Every import of a submodule runs this file, so nothing is loaded until it is asked for.
_MODULES = {
    "api.connection": ("Connection", "check", "load_rig", "open_rig"),
    "api.result": ("Result", "read_run"),
    "controller.errors": ("Fault", "InputError", "Stopped"),
    "controller.loop.user_law": ("ControlState",),
    "controller.preflight": ("Violation",),
    "controller.rig.tables": ("Rig",),
    "drivers.errors": ("DeviceError",),
    "models.base": ("ModelError",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"flexhost.{module}"), name)
    raise AttributeError(f"module 'flexhost' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
