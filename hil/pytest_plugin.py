"""Fixtures for testing your own rig, driver or control law.

pytest imports this module in every run on the machine, so it imports nothing until a fixture is used.
"""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from flexhost.hil.scenario.verdict import Verdict
    from flexhost.hil.virtual import VirtualBench


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("flexhost").addoption(
        "--flexhost-sim", action="store_true", help="Run flexhost scenarios over ptys, in real time."
    )


@pytest.fixture
def flexhost_scenario(request: pytest.FixtureRequest, tmp_path: Path) -> Callable[..., "Verdict"]:
    """Runs a scenario, from a file or from keywords that are a file's keys, and fails the test if it fails.

    `law` replaces the built-in feedback. Paths count from the test's folder. With several seeds, the
    verdict that is returned is the first one's.
    """

    def run(file: str | Path | None = None, /, *, law: Any = None, **keys: Any) -> "Verdict":
        __tracebackhide__ = True
        from flexhost.controller.errors import InputError
        from flexhost.controller.text import read_toml
        from flexhost.hil.scenario.family import Options
        from flexhost.hil.scenario.schema import build_scenario
        from flexhost.hil.scenario.sweep import run_scenarios

        folder = request.path.parent
        keys = {key: str(value) if isinstance(value, Path) else value for key, value in keys.items()}
        if isinstance(keys.get("fault"), dict):
            keys["fault"] = [keys["fault"]]
        if file is not None:
            keys, folder = read_toml(folder / file) | keys, (folder / file).parent
        options = Options(sim=request.config.getoption("--flexhost-sim"), law=law, logs=tmp_path)
        verdicts = run_scenarios([build_scenario(keys, request.node.name, folder)], options)
        for verdict in verdicts:
            if verdict.outcome == "could-not-run":
                raise InputError(f"The scenario could not run. {' '.join(verdict.problems)}")
            if not verdict.passed:
                lines = [f"Seed {verdict.seed} failed.", *verdict.problems, f"flexhost report {verdict.log}"]
                pytest.fail("\n".join(lines))
        return verdicts[0]

    return run


@pytest.fixture
def flexhost_bench() -> "VirtualBench":
    """A stepped `clock`, and `attach(emulator, baud)`, which gives a port for a driver to talk through."""
    from flexhost.hil.virtual import VirtualBench

    return VirtualBench()
