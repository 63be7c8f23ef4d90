"""Columns as the body of a request, in Arrow's stream format."""

import io
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import nanoarrow as na
import numpy as np
from nanoarrow.ipc import StreamWriter
from numpy.typing import NDArray

from tdserve_client.columns import (
    NUMERIC_KINDS,
    Column,
    Columns,
    SparseRows,
    is_sparse_matrix,
    sparse_rows,
)
from tdserve_client.errors import InvalidData

MEDIA_TYPE = "application/vnd.apache.arrow.stream"

Array: TypeAlias = Any  # nanoarrow's CArray
_PLAIN = {type(None), bool, int, float, str, list, tuple, dict}


def encode(columns: Columns) -> tuple[bytes, dict[str, InvalidData]]:
    """The body, and why each column that has no Arrow form has none.

    A frame may hold anything in columns that the server ignores, and only the server knows which
    those are. So such a column goes as dates, which the server refuses in any role.
    """
    arrays, faults = {}, {}
    for name, column in columns.items():
        try:
            arrays[name] = _column(column)
        except InvalidData as fault:
            faults[name] = InvalidData(f"`{name}` {fault.detail}", row=fault.row, column=name)
            days = np.zeros(len(column), np.int32)
            arrays[name] = na.c_array_from_buffers(na.date32(), len(column), [None, days])
    body = io.BytesIO()
    with StreamWriter.from_writable(body) as writer:
        writer.write_stream(_struct(arrays))
    return body.getvalue(), faults


def _column(column: Column) -> Array:
    if isinstance(column, np.ndarray):
        return _dense(column)
    if isinstance(column, SparseRows):
        return _compressed(column)
    cells, types = column, set(map(type, column))
    if types == {np.ndarray} and (stacked := _stack(cells)) is not None:
        return _dense(stacked)
    if not types <= _PLAIN:
        cells = list(map(_plain, cells))
        types = set(map(type, cells))
    if types <= {bool, int, float, type(None)}:
        return _scalars(cells, types)
    # Among labels or vectors, NaN is how pandas writes a missing value.
    if float in types:
        cells = [None if type(cell) is float and math.isnan(cell) else cell for cell in cells]
    if str in types:
        return _labels(cells)
    return _sparse(cells) if dict in types else _vectors(cells)


def _plain(cell: Any) -> Any:
    """The cell as a built-in value or an array, where it has such a form."""
    if type(cell) in _PLAIN:
        return cell
    if isinstance(cell, Mapping):
        return dict(cell)
    if is_sparse_matrix(cell):
        rows = list(sparse_rows(cell))
        return rows[0] if len(rows) == 1 else cell
    if type(cell).__name__ == "NAType" or cell is np.ma.masked:
        return None
    if isinstance(cell, str):
        return str.__str__(cell)
    if isinstance(cell, bytes):
        return cell.decode(errors="surrogateescape")
    if hasattr(cell, "__array__"):
        array = np.asarray(cell)
        if array.ndim:
            return array
        return float(array) if array.dtype.kind == "f" else array.item()
    if isinstance(cell, Sequence):
        return list(cell)
    if isinstance(cell, int):
        return int(cell)
    return float(cell) if hasattr(cell, "__float__") else cell


def _dense(array: NDArray[Any], valid: Any = None) -> Array:
    if array.ndim > 1:
        width = math.prod(array.shape[1:])
        flat = (array.view(np.uint8) if array.dtype == bool else array).reshape(-1)
        if width == 1:
            return _dense(flat)
        if width == 0:
            return _list(np.zeros(len(array) + 1, np.int64), _dense(flat))
        items = _dense(flat)
        kind = na.fixed_size_list(items.schema, width)
        return na.c_array_from_buffers(kind, len(array), [None], children=[items])
    if array.dtype == bool:
        return na.c_array_from_buffers(na.bool_(), len(array), [valid, _bits(array)])
    dtype = array.dtype.newbyteorder("=")
    if dtype.kind == "f" and dtype != np.float32:
        dtype = np.dtype(np.float64)
    with np.errstate(over="ignore"):  # the server names the row that became infinite
        data = np.ascontiguousarray(array, dtype)
    return na.c_array_from_buffers(getattr(na, dtype.name)(), len(array), [valid, data])


def _scalars(cells: list[Any], types: set[type]) -> Array:
    dtype = np.float64 if float in types else np.int64 if int in types else np.bool_
    if types <= {type(None)}:
        return na.c_array_from_buffers(na.null(), len(cells), [], null_count=len(cells))
    try:
        if type(None) not in types:
            return _dense(np.array(cells, dtype))
        return _dense(np.array([cell or 0 for cell in cells], dtype), _validity(cells))
    except OverflowError:  # such integers are hashes used as labels, and must stay exact
        return _labels(cells)


def _labels(cells: list[Any]) -> Array:
    def utf8(cell: Any) -> bytes:
        if type(cell) not in (str, int):
            raise TypeError
        return str(cell).encode()

    texts = _convert(cells, utf8, b"", "a label: text or a whole number")
    buffers = [_validity(cells), _offsets(texts), b"".join(texts)]
    return na.c_array_from_buffers(na.large_string(), len(cells), buffers)


def _vectors(cells: list[Any]) -> Array:
    if (stacked := _stack(cells)) is not None:
        return _dense(stacked)
    rows = _convert(cells, _numbers, np.empty(0), "a number, a label or a vector of numbers")
    return _list(_offsets(rows), _dense(np.concatenate(rows)), _validity(cells))


def _sparse(cells: list[Any]) -> Array:
    def entries(cell: Any) -> tuple[NDArray[Any], NDArray[Any]]:
        if not isinstance(cell, dict) or cell.keys() - {"values"} != {"indices"}:
            raise TypeError
        indices = np.asarray(cell["indices"])
        if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
            raise TypeError
        values = np.ones(len(indices)) if cell.get("values") is None else _numbers(cell["values"])
        if len(values) != len(indices):
            raise ValueError
        return indices.astype(np.int64, copy=False), values

    expected = "a sparse row: whole-number `indices` and, optionally, as many `values`"
    rows = _convert(cells, entries, entries({"indices": []}), expected)
    indices, values = zip(*rows, strict=True)
    compressed = SparseRows(_offsets(indices), np.concatenate(indices), np.concatenate(values))
    return _compressed(compressed, _validity(cells))


def _compressed(rows: SparseRows, valid: Any = None) -> Array:
    start, stop = rows.indptr[0], rows.indptr[-1]
    offsets = (rows.indptr - start).astype(np.int64, copy=False)
    if rows.values.dtype.kind not in NUMERIC_KINDS:
        raise InvalidData(f"holds {rows.values.dtype} values; give real numbers.")
    indices = _list(offsets, _dense(rows.indices[start:stop]))
    values = _list(offsets, _dense(rows.values[start:stop].astype(np.float64, copy=False)))
    return _struct({"indices": indices, "values": values}, valid)


def _convert(cells: list[Any], read: Callable[[Any], Any], null: Any, expected: str) -> list[Any]:
    converted = []
    for row, cell in enumerate(cells):
        try:
            converted.append(null if cell is None else read(cell))
        except (TypeError, ValueError, OverflowError):
            raise InvalidData(f"holds {cell!r:.60}, which is not {expected}.", row=row) from None
    return converted


def _stack(cells: list[Any]) -> NDArray[Any] | None:
    try:
        array = np.array(cells)
    except (TypeError, ValueError):
        return None
    return array if array.dtype.kind in NUMERIC_KINDS else None


def _numbers(cell: Any) -> NDArray[np.float64]:
    array = np.asarray(cell)
    if array.ndim == 0 or array.dtype.kind not in NUMERIC_KINDS + "O":
        raise TypeError
    return array.astype(np.float64, copy=False).reshape(-1)


def _list(offsets: NDArray[np.int64], items: Array, valid: Any = None) -> Array:
    kind = na.large_list(items.schema)
    return na.c_array_from_buffers(kind, len(offsets) - 1, [valid, offsets], children=[items])


def _struct(fields: dict[str, Array], valid: Any = None) -> Array:
    kind = na.struct({name: array.schema for name, array in fields.items()})
    children = list(fields.values())
    return na.c_array_from_buffers(kind, len(children[0]), [valid], children=children)


def _offsets(rows: Sequence[Any]) -> NDArray[np.int64]:
    return np.cumsum([0, *map(len, rows)], dtype=np.int64)


def _validity(cells: list[Any]) -> NDArray[np.uint8] | None:
    present = [cell is not None for cell in cells]
    return None if all(present) else _bits(present)


def _bits(flags: Any) -> NDArray[np.uint8]:
    return np.packbits(flags, bitorder="little")
