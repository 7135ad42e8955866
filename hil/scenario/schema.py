"""Format 1 of the scenario file."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field, field_validator

from flexhost.controller.errors import InputError
from flexhost.controller.rig.load import built_in_rigs, suggest, validated
from flexhost.controller.rig.tables import Table
from flexhost.controller.text import read_toml
from flexhost.hil.scenario.measurements import MEASUREMENTS

FORMAT = 1
MAX_SEEDS = 10_000
SHIPPED = Path(__file__).parent.parent / "scenarios"

Words = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]


class FaultTable(Table):
    """One `[[fault]]`. Any further key is an argument of its kind."""

    model_config = ConfigDict(extra="allow")

    kind: str
    at_s: float = Field(0.0, ge=0, le=86_400, description="When it strikes.")
    after: Literal["track", "start"] = Field(
        "track", description="`at_s` counts from this; start hits homing."
    )
    device: Literal["actuators", "sensor"] | None = Field(None, description="Default: the first that has it.")
    port: int = Field(1, ge=1, description="Which of the actuators' ports.")
    repeat: int = Field(1, ge=1, le=10_000, description="How often it strikes.")
    every_s: float = Field(0.1, gt=0, le=86_400, description="Time between strikes.")


class BenchTable(Table):
    """How the simulated rig departs from its rig file."""

    plant: dict[str, Any] = Field({}, description="Options of the plant, such as `reversed_spools`.")
    actuators: dict[str, Any] = Field({}, description="Options of their emulator, such as `model`.")
    sensor: dict[str, Any] = Field({}, description="Options of its emulator, such as `firmware`.")
    latency_ms: float = Field(1.0, ge=0, le=1000, description="Of the USB adapters.")
    echo: bool = Field(False, description="The actuators' adapter hands the host its own bytes back.")


class ExpectTable(Table):
    """Without a `fault`, the run has to complete."""

    fault: Words = Field([], description="The fault's code, or a list of codes of which any will do.")
    may_complete: bool = Field(False, description="Riding through passes too.")
    message: Words = Field([], description="Text that the fault's message has to contain.")
    max: dict[str, float] = Field({}, description="Upper limits on measurements.")
    min: dict[str, float] = Field({}, description="Lower limits on measurements.")

    @field_validator("max", "min")
    @classmethod
    def _are_measured(cls, limits: dict[str, float]) -> dict[str, float]:
        for name in limits:
            if name not in MEASUREMENTS:
                hint = suggest(name, MEASUREMENTS) or f" Choose from {', '.join(MEASUREMENTS)}."
                raise ValueError(f"nothing called {name} is measured.{hint}")
        return limits


class ScenarioTable(Table):
    format: int = FORMAT
    description: str = ""
    rig: str = Field(description="A built-in rig, or a file beside the scenario.")
    calibration: str | None = Field(None, description="A calibration file of that rig.")
    trajectory: str | None = Field(None, description="A built-in name or a file. Default: the rig's own.")
    speed_factor: float = Field(1.0, ge=0.001, le=1000, description="Run it this many times as fast.")
    duration_s: float | None = Field(None, gt=0, description="Follow it for no longer than this.")
    seeds: list[Annotated[int, Field(ge=0)]] = Field(
        [], max_length=MAX_SEEDS, description="Run once on each of these plants. Default: the rig's own."
    )
    set: dict[str, Any] = Field({}, description="Rig keys to override.")
    bench: BenchTable = BenchTable()
    fault: list[FaultTable] = Field([], max_length=1000)
    expect: ExpectTable = ExpectTable()


@dataclass(frozen=True)
class Scenario:
    name: str
    table: ScenarioTable  # with paths that hold from the working directory, and flat keys in `set`


def shipped_scenarios() -> list[Path]:
    return sorted(SHIPPED.glob("*.toml"))


def find_scenarios(source: str | Path) -> list[Path]:
    """A file, the files in a folder, or the shipped scenarios whose names match a pattern."""
    path = Path(source)
    if path.is_dir():
        if not (found := sorted(path.glob("*.toml"))):
            raise InputError(f"The folder {source} holds no .toml file.")
        return found
    if path.exists():
        return [path]
    shipped = shipped_scenarios()
    if not (found := [file for file in shipped if str(source) and Path(file.stem).match(str(source))]):
        hint = suggest(str(source), [file.stem for file in shipped])
        raise InputError(
            f"There is no scenario {source}.{hint} For the shipped ones, run: flexhost hil --list"
        )
    return found


def load_scenario(path: Path) -> Scenario:
    return build_scenario(read_toml(path), path.stem, path.parent)


def build_scenario(document: Mapping[str, Any], name: str, folder: Path = Path()) -> Scenario:
    if (version := document.get("format", FORMAT)) != FORMAT:
        raise InputError(f"Scenario {name} has format {version!r}, but this flexhost reads format {FORMAT}.")
    problems: list[str] = []
    table = validated(ScenarioTable, "", dict(document), problems)
    if problems:
        separator = "\n  " if len(problems) > 1 else " "
        raise InputError(separator.join([f"Scenario {name}:", *(text.lstrip(".") for text in problems)]))
    changes: dict[str, Any] = {"set": flattened(table.set)}
    for key in ("rig", "calibration", "trajectory"):
        value = getattr(table, key)
        # A scenario may well be called 3pss.toml, so a bare name is never taken for a file here.
        if value and value not in built_in_rigs() and ((folder / value).is_file() or Path(value).suffix):
            changes[key] = str(folder / value)
    return Scenario(name, table.model_copy(update=changes))


def flattened(tables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tables.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat
