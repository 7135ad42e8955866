"""The rig of a run, rebuilt from its log alone."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from flexhost.controller.calibration import Calibration
from flexhost.controller.errors import InputError
from flexhost.controller.log.reader import RunLog
from flexhost.controller.rig.load import build_rig, overridden
from flexhost.controller.rig.tables import Rig


def logged_rig(log: RunLog, overrides: Mapping[str, Any] | None = None) -> Rig:
    """With the calibration that was in use."""
    rig = build_rig(overridden(log.header.rig, overrides or {}), str(log.path))
    stored = log.header.calibration
    try:
        return rig if stored is None else replace(rig, calibration=Calibration.model_validate(stored))
    except ValidationError:
        raise InputError(f"The calibration in {log.path} is damaged, or from a newer flexhost.") from None
