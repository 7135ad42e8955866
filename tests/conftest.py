import json
import os
from pathlib import Path

import pytest
from typer.testing import CliRunner


@pytest.fixture(scope="session")
def recordings():
    """The folder of real device recordings, which cannot be redistributed with the project."""
    folder = os.environ.get("FLEXHOST_RECORDINGS")
    if not folder:
        pytest.skip("FLEXHOST_RECORDINGS is unset, so the real recordings are not available")
    return Path(folder)


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs a command in an empty folder. Gives its JSON if it asked for that, else all that it printed."""
    from flexhost.cli.app import app

    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0, input=None):
        result = CliRunner().invoke(app, list(map(str, arguments)), input=input)
        assert result.exit_code == status, result.output
        return json.loads(result.stdout) if "--json" in arguments else result.output

    return run
