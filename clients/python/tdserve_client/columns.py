"""From whatever holds the caller's data to a column. Arrays are not copied.

What the columns mean, and whether their values are allowed, is the server's to say.
"""

import math
from collections.abc import Mapping
from datetime import UTC, date, datetime, timedelta
from typing import Any
from uuid import UUID

import numpy as np

from tdserve_client.errors import InvalidData
from tdserve_client.frames import as_row, reading, untracked
from tdserve_client.rows import Column, Columns, NamedRow, Packed, Records, SparseRows

NUMERIC_KINDS = "biuf"
# The commonest scalars, each with the built-in type that holds all its values exactly.
BUILT_IN: dict[type, type] = {
    type(None): type(None),
    **dict.fromkeys((bool, np.bool_), bool),
    **dict.fromkeys((int, np.int64, np.int32, np.int16, np.int8, np.uint8), int),
    **dict.fromkeys((float, np.float64, np.float32), float),
}
TEXT = frozenset({str, np.str_})
_IMMUTABLE = (type(None), float, int, str, np.number, np.bool_, np.datetime64, bytes)
_TAG_TYPES = (UUID, date, timedelta)  # besides text and numbers


def check_lengths(columns: Columns, reference: str, alternative: str = "") -> None:
    count = len(columns.get(reference, ()))
    for name, column in columns.items():
        if len(column) != count:
            raise InvalidData(
                f"`{name}` has {len(column):,} rows and `{reference}` has {count:,}. Give each "
                f"column as many{alternative}.",
                column=name,
            )


def is_scalar(value: Any) -> bool:
    return getattr(value, "ndim", None) == 0 or np.isscalar(value) or isinstance(value, _TAG_TYPES)


def is_sparse_matrix(value: Any) -> bool:
    return hasattr(value, "tocsr") or hasattr(value, "indptr")


def is_sparse_row(row: Mapping[Any, Any]) -> bool:
    return "indices" in row and len(row) == 1 + ("values" in row)


def is_missing(cell: Any) -> bool:
    """None, or one of the ways in which pandas and NumPy write it."""
    if isinstance(cell, float):
        return cell != cell
    return cell is None or type(cell).__name__ in ("NAType", "MaskedConstant")


def to_column(value: Any, name: str) -> Column:
    if type(value) is np.ndarray and value.ndim and value.dtype.kind in NUMERIC_KINDS:
        return value
    if type(value) is list:
        return value.copy()
    with reading(name):
        return _to_column(untracked(value), name)


def _to_column(value: Any, name: str) -> Column:
    if is_sparse_matrix(value):
        return sparse_rows(value)
    if is_scalar(value) or isinstance(value, Mapping | set):
        raise InvalidData(
            f"`{name}` is a {type(value).__name__}; give a list or an array, with an entry for "
            "each row. To send one row, give a number as its reward.",
            column=name,
        )
    if np.ma.is_masked(value):
        return list(value.tolist())
    if not hasattr(value, "__array__"):
        try:
            return list(value)
        except TypeError:
            raise InvalidData(f"`{name}` is not a list or an array.", column=name) from None
    if type(getattr(value, "dtype", None)).__name__ == "Struct":  # polars would drop the names
        return [None if row is None else NamedRow(row) for row in value.to_list()]
    array = np.asarray(value)
    # A series turns integers into floats to make room for NaN; its own list keeps them exact.
    as_list = getattr(value, "to_list", None) or getattr(value, "to_pylist", None)
    if as_list and (array.dtype.kind not in NUMERIC_KINDS or np.isnan(array).any()):
        return list(as_list())
    return array if array.dtype.kind in NUMERIC_KINDS else list(array.tolist())


def to_tags(value: Any, name: str) -> Column:
    """Ids or times. As a list, NumPy's finer timestamps would be bare counts, with no unit."""
    with reading(name):
        return _to_tags(untracked(value), name)


def _to_tags(value: Any, name: str) -> Column:
    if hasattr(value, "__array__") and not is_scalar(value):
        dtype: Any = getattr(value, "dtype", None)
        # Left to itself, pandas makes an object of each timestamp that has a zone.
        array = np.asanyarray(value, dtype.base if hasattr(dtype, "tz") else None)
        if array.dtype.kind in "mM":
            array = np.ma.filled(array, array.dtype.type("NaT"))
            return array if array.dtype.kind == "M" else array / np.timedelta64(1, "s")
    column = to_column(value, name)
    return list(map(tag, column)) if isinstance(column, list) else column


def tag(cell: Any) -> Any:
    """One id or time as text or a number, which lets a column mix its forms."""
    if cell is None or type(cell) in (str, int):
        return cell
    if type(cell) is float:
        return cell if cell == cell else None
    if isinstance(cell, np.ndarray):
        cell = cell[()]
    elif hasattr(cell, "as_py"):
        cell = cell.as_py()
    if isinstance(cell, float | date | np.generic) and cell != cell:  # NaN or NaT
        return None
    if isinstance(cell, timedelta | np.timedelta64):
        return np.timedelta64(cell) / np.timedelta64(1, "s")
    if isinstance(cell, np.datetime64):
        return str(cell + np.timedelta64(0, "s"))  # a year alone would read as a number
    if isinstance(cell, datetime) and cell.utcoffset():
        cell = cell.astimezone(UTC)  # some zones are off by seconds, which ISO 8601 cannot say
    if isinstance(cell, date):
        return cell.isoformat()
    return str(cell) if isinstance(cell, UUID) else cell


def sparse_rows(matrix: Any) -> SparseRows:
    if hasattr(matrix, "tocsr"):
        matrix = matrix.tocsr()
    if not getattr(matrix, "has_canonical_format", True):
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return SparseRows(*map(np.asarray, (matrix.indptr, matrix.indices, matrix.data)))


def detached(cell: Any) -> Any:
    """A copy of one row's value. Environments write the next observation over this one."""
    if type(cell) is np.ndarray:
        return cell.copy()
    if isinstance(cell, _IMMUTABLE):
        return cell
    if type(cell) in (list, tuple):
        return np.array(cell)
    if type(cell) is dict:
        return {key: detached(part) for key, part in cell.items()}
    if (named := as_row(cell)) is not None:
        copy = detached(dict(named))
        return NamedRow(copy) if isinstance(named, NamedRow) else copy
    if is_sparse_matrix(cell):
        (row,) = sparse_rows(cell)
        return detached(row)
    array = np.array(cell.tolist()) if np.ma.is_masked(cell) else np.asarray(untracked(cell))
    return array.copy() if array.ndim else array.item()


def weigh(column: Any) -> int:
    """About how many bytes the column takes in a request."""
    if isinstance(column, np.ndarray):
        return column.nbytes
    if isinstance(column, SparseRows):
        return 16 * int(column.indptr[-1] - column.indptr[0] + len(column))
    if isinstance(column, Records):
        return sum(map(weigh, column.fields.values()))
    if isinstance(column, Packed):
        arrays = len(column) - column.cells.count(None)
        return 8 * (len(column) + arrays * math.prod(column.shape))
    types = set(map(type, column))
    if types <= BUILT_IN.keys():
        return 8 * len(column)
    if types <= TEXT | {type(None)}:
        return 8 * len(column) + sum(map(len, filter(None, column)))
    return sum(map(weigh_cell, column))


def weigh_cell(cell: Any) -> int:
    if isinstance(cell, np.ndarray):
        return 8 * cell.size + 8
    if isinstance(cell, str | bytes):
        return len(cell) + 8
    if isinstance(cell, list | tuple):
        return 8 * len(cell) + 8
    if not isinstance(cell, dict):
        return 8
    # A dict within a dict may be the same one.
    return sum([8 if type(part) is dict else weigh_cell(part) for part in cell.values()])
