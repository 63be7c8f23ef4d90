"""An array in a file, and the table that some rows of several make."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from tdserve.errors import InvalidData
from tdserve.formats.arrow.values import arrow_table
from tdserve.formats.table import Column, Table
from tdserve.limits import Limits


class Stored(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any
    reader: Callable[[], Callable[[int], Any]]
    """Starts from the top. What it gives reads the next so many entries of the first axis."""
    fault: str = ""
    """Why it cannot be read."""

    def row_bytes(self) -> int:
        return int(math.prod(self.shape[1:]) * self.dtype.itemsize)


def sliced(array: Any) -> Callable[[int], Any]:
    """A reader of anything that can be sliced."""
    at = 0

    def read(rows: int) -> Any:
        nonlocal at
        at += rows
        return array[at - rows : at]

    return read


def _arrow_rows(values: Any) -> Any:
    """A NumPy array as a column. Dimensions after the first are flattened."""
    flat = values.astype(values.dtype.newbyteorder("="), copy=False).ravel()
    if flat.dtype.kind in "Mm" and np.datetime_data(flat.dtype)[0] not in ("ms", "us", "ns"):
        flat = flat.astype(f"{flat.dtype.kind}8[s]")  # Arrow has no longer unit.
    cells = pa.array(flat.tolist(), pa.string()) if flat.dtype.kind in "OUS" else pa.array(flat)
    width = math.prod(values.shape[1:])
    return cells if width == 1 else pa.FixedSizeListArray.from_arrays(cells, width)


def table_of(columns: Mapping[str, Any], faults: Mapping[str, str], limits: Limits) -> Table:
    """Of NumPy arrays. A column with a fault is refused only if it is asked for."""
    table = arrow_table(pa.table({name: _arrow_rows(v) for name, v in columns.items()}), limits)

    def column(name: str) -> Column:
        if name in faults:
            raise InvalidData(faults[name], column=name)
        return table.column(name)

    return Table((*columns, *faults), column)
