"""The surrogate is fitted on first use and kept in the user's cache folder."""

import contextlib
import hashlib
import zipfile
from functools import cache
from pathlib import Path

import numpy as np

import flexhost.models
from flexhost.controller.errors import InputError
from flexhost.controller.files import replacing
from flexhost.controller.machine import Progress
from flexhost.models.cable.design import CableDesign
from flexhost.models.cable.surrogate import Surrogate
from flexhost.models.jit import cache_folder

# The modules of `flexhost.models` that decide a fit. A test holds this list to what `training` imports.
FIT_MODULES = [
    "base",
    "cable.ball_joint",
    "cable.design",
    "cable.equilibrium",
    "cable.network",
    "cable.parts",
    "cable.rod_kernel",
    "cable.rod_model",
    "cable.shooting",
    "cable.stability",
    "cable.surrogate",
    "cable.surrogate_kernel",
    "cable.survey",
    "cable.training",
    "rotation",
]


def cached_surrogate(design: CableDesign, progress: Progress | None = None) -> Surrogate:
    """A file that is damaged, or was made from other parameters or other code, is rebuilt."""
    fitted_keys = design.model_dump_json(exclude={"spool_radius_mm"})
    key = hashlib.sha256((fitted_keys + _code_digest()).encode()).hexdigest()[:24]
    path = cache_folder() / "surrogates" / f"{key}.npz"
    # The archive's checksums catch damage, and the key inside catches a file under another's name.
    with contextlib.suppress(OSError, EOFError, KeyError, ValueError, RuntimeError, zipfile.BadZipFile):
        with path.open("rb") as file:
            arrays = dict(np.lib.npyio.NpzFile(file))
        if arrays.pop("cache_key") == key:
            return Surrogate.from_arrays(arrays)

    from flexhost.models.cable.training import fit_surrogate

    def report(done: int, total: int) -> None:
        if progress is not None:
            progress("Fitting the surrogate to the rod model (first use only)", done, total)

    report(0, 1)
    surrogate = fit_surrogate(design, progress=report)
    with contextlib.suppress(InputError), replacing(path) as draft:  # an unwritable cache only costs time
        np.savez(draft, cache_key=key, **surrogate.to_arrays())  # type: ignore[arg-type]
    return surrogate


@cache
def _code_digest() -> str:
    folder = Path(flexhost.models.__file__).parent
    sources = [folder / f"{name.replace('.', '/')}.py" for name in FIT_MODULES]
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
