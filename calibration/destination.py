"""Finding out whether a result can be kept, before the minutes of motion or fitting that make it."""

import tempfile
from pathlib import Path

from flexhost.controller.errors import InputError


def require_writable(path: Path) -> None:
    """Nothing is created. Whether a file that is there may be replaced is for the caller to say."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a {'folder' if path.is_dir() else 'device'}. Name a file.")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
