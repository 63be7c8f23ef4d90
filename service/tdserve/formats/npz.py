"""NumPy's `.npz` archives, read a few rows at a time and never unpickled."""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy

from tdserve.errors import MalformedBody
from tdserve.formats.files import DataFile
from tdserve.formats.names import Wanted
from tdserve.formats.rollouts.stored import Stored, sliced
from tdserve.formats.rollouts.tables import array_tables
from tdserve.formats.table import Table
from tdserve.limits import Limits

_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    pa.ArrowException,
    EOFError,
    OSError,
    RuntimeError,
    SyntaxError,
    ValueError,
)
_OBJECTS = (
    "The array holds Python objects, which need pickle. Save it as numbers or text, as with "
    "`.astype(float)` or `.astype(str)`; join episodes of unequal length with `np.concatenate`, "
    "and give each key of a dict its own array."
)


def read_npz_file(file: DataFile, wanted: Wanted, limits: Limits) -> Iterator[Table]:
    try:
        with zipfile.ZipFile(file.stream) as archive, ExitStack() as streams:
            names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
            if not names:
                raise MalformedBody(
                    "The file is a zip archive with no NumPy arrays. Unpack it or, if it is a "
                    "workbook, save the sheet as CSV."
                )
            arrays = {name: _stored(archive, f"{name}.npy", streams) for name in names}
            yield from array_tables(arrays, wanted, limits, file.cast, file.paces)
    except _DAMAGE as error:
        raise MalformedBody(f"The .npz file is damaged or cut off: {error}.") from None


def _stored(archive: zipfile.ZipFile, member: str, streams: ExitStack) -> Stored:
    with archive.open(member) as stream:
        shape, fortran, dtype = _header(stream)

    def reader() -> Callable[[int], Any]:
        stream = streams.enter_context(archive.open(member))
        _header(stream)
        if fortran:  # Saved column by column, it has no first rows until all of it is read.
            return sliced(np.frombuffer(stream.read(), dtype).reshape(shape, order="F"))
        size = math.prod(shape[1:]) * dtype.itemsize
        return lambda rows: np.frombuffer(stream.read(rows * size), dtype).reshape(rows, *shape[1:])

    fault = ""
    if dtype.kind not in "biufUSMm":
        other = f"The array holds {dtype}. Save each column as its own array of numbers or text."
        fault = _OBJECTS if dtype.hasobject else other
    return Stored(shape, dtype, reader, fault)


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, Any]:
    is_first_version = npy.read_magic(stream) == (1, 0)
    return (npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0)(stream)
