"""The `kernel` decorator: numba compilation, cached in the user's cache folder."""

import hashlib
import os
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs

Function = TypeVar("Function", bound=Callable[..., Any])

_IMPORT = re.compile(r"^from (flexhost[\w.]*) import \(?([\w\s,]+?)\)?$", re.MULTILINE)


def cache_folder() -> Path:
    """Where compiled kernels and fitted surrogates are kept. `FLEXHOST_CACHE` overrides it."""
    return Path(os.environ.get("FLEXHOST_CACHE") or platformdirs.user_cache_dir("flexhost"))


def kernel(function: Function) -> Function:
    """Compile `function` on first use. Division by zero gives inf or NaN, as in numpy.

    numba's own cache sits beside the source, where it outlives an uninstall, and it misses changes to
    kernels called across modules. So each module caches under a digest of the sources that it imports.
    """
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_folder() / "kernels" / source_digest(function.__module__))
    try:
        return cast(Function, numba.njit(cache=True, error_model="numpy")(function))
    finally:
        numba.config.CACHE_DIR = previous


@cache
def source_digest(module: str) -> str:
    """A digest of a loaded module's source and of every loaded flexhost module that it draws on."""
    sources: dict[str, str] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        file = getattr(sys.modules.get(name), "__file__", None)
        if name in sources or file is None:
            continue
        sources[name] = Path(file).read_text(encoding="utf-8")
        for package, names in _IMPORT.findall(sources[name]):
            pending += [package, *(f"{package}.{item.strip()}" for item in names.split(","))]
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()[:16]
