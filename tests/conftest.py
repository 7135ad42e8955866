import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def recordings():
    """The folder of real device recordings, which cannot be redistributed with the project."""
    folder = os.environ.get("FLEXHOST_RECORDINGS")
    if not folder:
        pytest.skip("FLEXHOST_RECORDINGS is unset, so the real recordings are not available")
    return Path(folder)
