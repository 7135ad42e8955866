"""The values that a calibration gives the controller, and what ties them to one rig."""

import hashlib
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from flexhost.controller.cable.calibration import CableCalibration
from flexhost.controller.dynamics import Dynamics
from flexhost.controller.errors import InputError
from flexhost.controller.flexure.calibration import FlexureCalibration
from flexhost.models.base import Description

if TYPE_CHECKING:
    from flexhost.controller.rig.tables import Rig

# Of the mechanism every key counts, except those that only say how far it may be driven.
_LIMITS = {"cable_min_mm", "cable_max_mm", "min_tension_n", "max_tension_n", "max_yaw_deg"} | {
    "allowable_stress_mpa"
}
_DEVICE_KEYS = {
    "actuators": {"driver", "ids", "reversed", "gain_scale", "channels", "closed_loop", "stroke_um"}
    | {"voltage_min_v", "voltage_max_v"},
    "sensor": {"driver", "mounting_deg", "columns"},
}


class Calibration(Description):
    """In SI and radians. A part that is None stays nominal."""

    cable: CableCalibration | None = None
    flexure: FlexureCalibration | None = None
    dynamics: Dynamics | None = None


def identity(rig: "Rig", defaults: bool = True) -> dict[str, Any]:
    """The keys that a calibration depends on, as "table.key". Without `defaults`, only those changed."""
    keys: dict[str, Any] = {"mechanism.kind": rig.mechanism.kind}
    for name in ("mechanism", *_DEVICE_KEYS):
        if (table := getattr(rig, name)) is None:
            continue
        wanted = _DEVICE_KEYS.get(name) or set(type(table).model_fields) - _LIMITS
        values = table.model_dump(mode="json", include=wanted, exclude_defaults=not defaults, by_alias=True)
        if name != "mechanism":
            values["driver"] = table.driver
        if values.get("ids") == list(range(1, rig.mechanism.actuator_count + 1)):
            values["ids"] = []  # the default, spelt out
        if not any(values.get("reversed", [True])):
            values["reversed"] = []
        keys |= {f"{name}.{key}": value for key, value in values.items() if defaults or value != []}
    return keys


def fingerprint(rig: "Rig") -> str:
    """The same for the same mechanism, actuators and sensor, whatever the ports, rates, limits or mode.

    Keys at their defaults are left out, so that a release may add one.
    """
    return hashlib.sha256(json.dumps(identity(rig, defaults=False), sort_keys=True).encode()).hexdigest()[:16]


def require_same_rig(made_for: Mapping[str, Any], rig: "Rig", refusal: str, advice: str = "") -> None:
    """Raises `InputError`, with a line for each key that is not as in the `identity` `made_for`."""
    now, changed = identity(rig), identity(rig, defaults=False)
    # A key that an older release lacked was at its default. A sensor may be borrowed just to calibrate.
    keys = [key for key in now if (now[key] != made_for[key] if key in made_for else key in changed)]
    lines = [
        f"{key} was {json.dumps(made_for[key]) if key in made_for else 'not set':.60}, "
        f"and is now {json.dumps(now[key]):.60}."
        for key in (["mechanism.kind"] if "mechanism.kind" in keys else keys)
    ]
    if lines:
        raise InputError(("\n  ".join([refusal, *lines]) + f"\n{advice}").rstrip())
