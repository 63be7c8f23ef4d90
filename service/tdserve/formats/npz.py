"""NumPy's `.npz` archives, read a few rows at a time and never unpickled."""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy

from tdserve.errors import InvalidData, MalformedBody
from tdserve.formats.arrow.values import arrow_table
from tdserve.formats.files import DataFile
from tdserve.formats.names import Wanted, listed
from tdserve.formats.table import TABLE_BYTES, Table
from tdserve.limits import Limits

_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    pa.ArrowException,
    EOFError,
    RuntimeError,
    SyntaxError,
    ValueError,
)


class _Member:
    """One array, whose rows come out in order. Further dimensions are flattened."""

    def __init__(self, name: str, stream: IO[bytes]) -> None:
        is_first_version = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        self.shape, fortran, self._dtype = read_header(stream)
        if self._dtype.kind not in "biufUS":
            kind = "Python objects, which need pickle" if self._dtype.hasobject else self._dtype
            raise InvalidData(
                f"The array holds {kind}. Save it as numbers or text, as with `.astype(float)` or "
                "`.astype(str)`.",
                column=name,
            )
        self._stream, self._width = stream, math.prod(self.shape[1:])
        self.row_bytes = self._width * self._dtype.itemsize
        # An array that was saved column by column has no first rows until all of it is read.
        self._rest = self._values(-1).reshape(self.shape, order="F") if fortran else None

    def take(self, rows: int) -> Any:
        if self._rest is None:
            values = self._values(rows * self.row_bytes).reshape(rows * self._width)
        else:
            values, self._rest = self._rest[:rows].ravel(), self._rest[rows:]
        flat = (
            pa.array(values.tolist(), pa.string())
            if values.dtype.kind in "US"
            else pa.array(values)
        )
        return flat if self._width == 1 else pa.FixedSizeListArray.from_arrays(flat, self._width)

    def _values(self, nbytes: int) -> Any:
        values = np.frombuffer(self._stream.read(nbytes), self._dtype)
        return values.astype(self._dtype.newbyteorder("="), copy=False)


def read_npz_file(file: DataFile, wanted: Wanted, limits: Limits) -> Iterator[Table]:
    try:
        with zipfile.ZipFile(file.stream) as archive, ExitStack() as streams:
            names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
            if not names:
                raise MalformedBody(
                    "The file is a zip archive with no NumPy arrays. Unpack it or, if it is a "
                    "workbook, save the sheet as CSV."
                )
            members = {
                name: _Member(name, streams.enter_context(archive.open(f"{name}.npy")))
                for name in filter(wanted, names)
            }
            yield from _tables(members, tuple(names), limits)
    except _DAMAGE as error:
        raise MalformedBody(f"The .npz file is damaged or cut off: {error}.") from None


def _tables(members: dict[str, _Member], names: tuple[str, ...], limits: Limits) -> Iterator[Table]:
    first = next(iter(members), "")
    for name, member in members.items():
        if not member.shape or 0 in member.shape[1:] or member.shape[0] != members[first].shape[0]:
            other = f", and {listed([first])} has {members[first].shape}" if name != first else ""
            raise InvalidData(
                f"The array has shape {member.shape}{other}. Give every array one row for each "
                "transition.",
                column=name,
            )
    # With no array to read, one table still has to show what the names are.
    total = members[first].shape[0] if members else 1
    step = TABLE_BYTES // (sum(member.row_bytes for member in members.values()) + 8) + 1
    for start in range(0, total, step):
        arrays = {name: member.take(min(step, total - start)) for name, member in members.items()}
        yield arrow_table(pa.table(arrays), limits)._replace(names=names)
