"""Columns from numpy's .npz and MATLAB's .mat files. Nothing is unpickled, and unpacking is bounded."""

import io
import struct
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flexhost.controller.errors import InputError
from flexhost.controller.tables.column import LIMIT_BYTES, MAX_COLUMNS, MAX_ROWS, Column, supplied_labels
from flexhost.controller.text import read_bytes
from flexhost.models.base import Array

_MAT_HEADER_BYTES = 128
_MAT_COMPRESSED = 15
_RESAVE = {".npz": "numpy.savez(file, t_s=t, x_um=x)", ".mat": "save(file, 't_s', 'x_um', '-v7')"}


def read_arrays(path: Path, columns: str | None) -> list[Column]:
    """A column for each vector, named after it. The columns of a matrix take their names from `columns`."""
    suffix = path.suffix.lower()
    content = read_bytes(path, LIMIT_BYTES)
    fix = f"Save plain numeric vectors with {_RESAVE[suffix]}."
    try:
        with warnings.catch_warnings(action="ignore"):
            variables = dict(_npz(content) if suffix == ".npz" else _mat(content))
    except InputError as error:
        raise InputError(f"{path} {error} {fix}") from None
    except Exception as error:  # Both libraries raise many unrelated types for a damaged file.
        raise InputError(f"{path} is damaged or is not a {suffix} file. {fix}") from error

    arrays = {name: value.squeeze() for name, value in variables.items() if value.size > 1}
    if not any(value.dtype.kind in "fiu" for value in arrays.values()):
        raise InputError(f"{path} holds no arrays of real numbers. {fix}")
    rows = _row_count(list(arrays.values()), columns)
    width = sum(value.size // rows for value in arrays.values() if rows in value.shape)
    if rows > MAX_ROWS or width > MAX_COLUMNS or rows * width * 8 > 2 * LIMIT_BYTES:
        raise InputError(
            f"{path} is past the limit of {MAX_ROWS:,} rows or {MAX_COLUMNS} columns. Shorten it."
        )

    found: list[tuple[str, NDArray[Any]]] = []
    for name, value in arrays.items():
        if value.ndim == 2 and rows in value.shape:
            if columns is None:
                raise InputError(
                    f"{path}: the columns of the matrix {name!r} have no names. Name the columns of "
                    f"{', '.join(arrays)} in order with --columns, such as t_s,x_um,y_um."
                )
            matrix = value.T if len(value) == rows else value
            found += [(f"{name}:{index}", vector) for index, vector in enumerate(matrix, 1)]
        elif columns is None or value.shape == (rows,):
            found.append((name, value))
    if columns is None:  # A scalar `z_um` must not pass for an absent axis.
        found += [(name, value) for name, value in variables.items() if name not in arrays]
    labels = [name for name, _ in found]
    if columns is not None:
        labels = supplied_labels(columns, labels, str(path))
    return [
        Column(label, str(path), _numbers(value, rows, f"{path}: {name!r}"))
        for label, (name, value) in zip(labels, found, strict=True)
    ]


def _row_count(arrays: list[NDArray[Any]], columns: str | None) -> int:
    """The length of most vectors or, with none, of the side of the matrix that `columns` does not name."""
    lengths = Counter(sorted((len(value) for value in arrays if value.ndim == 1), reverse=True))
    if lengths:
        return lengths.most_common(1)[0][0]
    shape = arrays[0].shape
    named = 0 if columns is None else columns.count(",") + 1
    return int(shape[0] if shape[1] == named else shape[1] if shape[0] == named else max(shape))


def _numbers(value: NDArray[Any], rows: int, what: str) -> Array | str:
    if value.dtype.kind not in "fiu":
        return f"{what} does not hold real numbers. Save it as a vector of floats."
    if value.shape != (rows,):
        return f"{what} has {value.size} values where others have {rows}. Give it one for each sample."
    finite = np.isfinite(value)
    if not finite.all():
        return (
            f"{what} is {value[finite.argmin()]} at sample {finite.argmin() + 1}. Replace it with a number."
        )
    return value.astype(float)


def _too_large() -> InputError:
    return InputError(f"unpacks to more than the limit of {LIMIT_BYTES / 1e6:g} MB. Leave out other data.")


def _npz(content: bytes) -> Iterator[tuple[str, NDArray[Any]]]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if sum(member.file_size for member in members) > LIMIT_BYTES:  # zipfile reads no more than this.
            raise _too_large()
        for member in members:
            name = member.filename.removesuffix(".npy")
            try:
                value = np.lib.format.read_array(archive.open(member), allow_pickle=False)
            except ValueError as error:
                if "allow_pickle" in str(error):
                    raise InputError(f"holds Python objects in {name!r}, which are unsafe to load.") from None
                raise
            if value.dtype.names:
                yield from ((field, value[field]) for field in value.dtype.names)
            else:
                yield name, value


def _mat(content: bytes) -> Iterator[tuple[str, NDArray[Any]]]:
    from scipy.io import loadmat

    if content.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
        raise InputError("is in MATLAB's v7.3 (HDF5) format or Octave's own, which cannot be read.")
    _check_unpacked_size(content)
    for name, value in loadmat(io.BytesIO(content), simplify_cells=True).items():
        if not name.startswith("__"):
            fields = value if isinstance(value, dict) else {name: value}
            yield from ((key, np.asarray(None if isinstance(v, list) else v)) for key, v in fields.items())


def _check_unpacked_size(content: bytes) -> None:
    """Unpack each variable into nothing first: the format does not state sizes, and scipy sets no bound."""
    order = {b"IM": "<", b"MI": ">"}.get(content[_MAT_HEADER_BYTES - 2 : _MAT_HEADER_BYTES])
    offset, total = _MAT_HEADER_BYTES, 0
    while order and offset + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, offset)
        start, offset = offset + 8, offset + 8 + size
        if kind == _MAT_COMPRESSED:
            stream = zlib.decompressobj()
            for piece in range(start, min(offset, len(content)), 4096):  # At most about 4 MB each.
                total += len(stream.decompress(content[piece : min(piece + 4096, offset)]))
                if total > LIMIT_BYTES:
                    raise _too_large()
