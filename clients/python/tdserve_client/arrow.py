"""Columns as Arrow arrays."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdserve_client.columns import (
    BUILT_IN,
    NUMERIC_KINDS,
    TEXT,
    is_missing,
    is_sparse_matrix,
    sparse_rows,
)
from tdserve_client.errors import InvalidData
from tdserve_client.frames import reading, untracked
from tdserve_client.ipc import Array, Type, bitmap, write
from tdserve_client.names import CHANCES
from tdserve_client.rows import Columns, Packed, Records, Route, SparseRows, Unreadable

_PLAIN = {type(None), bool, int, float, str, list, tuple, dict}
# A type that the route refuses in any role. An event's `time` may be a date, but not a time of day.
_REFUSED = {"transitions": Type("date32"), "events": Type("time32", parameter="s")}


def encode(
    columns: Columns, route: Route = "transitions"
) -> tuple[list[memoryview], dict[str, InvalidData]]:
    """The body, and why each column that has no Arrow form has none.

    A frame may hold anything in columns that the server ignores, and only the server knows which
    those are. So such a column goes as zeros of a type that the server cannot read.
    """
    arrays, faults = {}, {}
    for name, column in columns.items():
        try:
            arrays[name] = _dense(column) if type(column) is np.ndarray else _named(column, name)
        except InvalidData as fault:
            faults[name] = InvalidData(fault.detail, row=fault.row, column=name)
            arrays[name] = Array(_REFUSED[route], len(column), (np.zeros(len(column), np.int32),))
    return write(_struct(arrays)), faults


def _named(column: Any, name: str) -> Array:
    """The column's array, or an error that starts with its name."""
    if isinstance(column, Records):
        return _struct({field: _named(part, field) for field, part in column.fields.items()})
    if isinstance(column, list) and column and isinstance(column[0], Unreadable):
        raise InvalidData(column[0].detail)
    with reading(name):
        try:
            if name in CHANCES and (by_label := _by_label(column)) is not None:
                return by_label
            return _column(column)
        except InvalidData as fault:
            raise InvalidData(f"`{name}` {fault.detail}", row=fault.row) from None


def _column(column: Any) -> Array:
    if isinstance(column, np.ndarray):
        return _dense(column)
    if isinstance(column, SparseRows):
        return _compressed(column)
    if isinstance(column, Packed):
        return _packed(column)
    cells, types = column, set(map(type, column))
    if types <= TEXT | {type(None)} and types & TEXT and (texts := _ascii(cells, types)):
        return texts
    if types <= BUILT_IN.keys():
        return _scalars(cells, {BUILT_IN[kind] for kind in types})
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
    if is_missing(cell) and not isinstance(cell, float):
        return None
    if isinstance(cell, str):
        return str.__str__(cell)
    if isinstance(cell, bytes):
        return cell.decode(errors="surrogateescape")
    if hasattr(cell, "__array__"):
        array = np.asarray(untracked(cell))
        if array.ndim:
            return array
        return float(array) if array.dtype.kind == "f" else array.item()
    if isinstance(cell, Sequence):
        return list(cell)
    if isinstance(cell, int):
        return int(cell)
    return float(cell) if hasattr(cell, "__float__") else cell


def _dense(array: NDArray[Any]) -> Array:
    if array.ndim > 1:
        width = math.prod(array.shape[1:])
        flat = (array.view(np.uint8) if array.dtype == bool else array).reshape(-1)
        if width == 1:
            return _dense(flat)
        if width == 0:
            return _list(np.zeros(len(array) + 1, np.int64), _dense(flat))
        items = _dense(flat)
        kind = Type("fixed_size_list", (("item", items.type),), width)
        return Array(kind, len(array), children=(items,))
    if array.dtype == bool:
        return Array(Type("bool_"), len(array), (bitmap(array),))
    if array.dtype.kind == "M":
        return _timestamps(array)
    dtype = array.dtype.newbyteorder("=")
    if dtype.kind == "f" and dtype != np.float32:
        dtype = np.dtype(np.float64)
    with np.errstate(over="ignore"):  # the server names the row that became infinite
        data = np.ascontiguousarray(array, dtype)
    return Array(Type(dtype.name), len(array), (data,))


def _timestamps(array: NDArray[np.datetime64]) -> Array:
    unit, _ = np.datetime_data(array.dtype)
    if unit not in ("ms", "us", "ns"):
        unit = "ns" if unit in ("ps", "fs", "as") else "s"
    counts = np.ascontiguousarray(array, f"datetime64[{unit}]").view(np.int64)
    return Array(Type("timestamp", parameter=unit), len(array), (counts,), present=~np.isnat(array))


def _scalars(cells: list[Any], types: set[type]) -> Array:
    dtype = np.float64 if float in types else np.int64 if int in types else np.bool_
    if types <= {type(None)}:
        return Array(Type("null"), len(cells), present=np.zeros(len(cells), bool))
    try:
        if type(None) not in types:
            return _dense(np.array(cells, dtype))
        return _with_nulls(_dense(np.array([cell or 0 for cell in cells], dtype)), cells)
    except OverflowError:  # such integers are hashes used as labels, and must stay exact
        return _labels(list(map(_plain, cells)))


def _ascii(cells: list[Any], types: set[type]) -> Array | None:
    """Text whose every character is one byte, which can be encoded all at once."""
    texts = [cell or "" for cell in cells] if type(None) in types else cells
    if not (joined := "".join(texts)).isascii():
        return None
    array = _strings(_offsets(texts), joined.encode())
    return array if texts is cells else _with_nulls(array, cells)


def _labels(cells: list[Any]) -> Array:
    def utf8(cell: Any) -> bytes:
        if type(cell) not in (str, int):
            raise TypeError
        return str(cell).encode()

    texts = _convert(cells, utf8, b"", "a label: text or a whole number")
    return _with_nulls(_strings(_offsets(texts), b"".join(texts)), cells)


def _strings(offsets: NDArray[np.int64], utf8: bytes) -> Array:
    return Array(Type("large_string"), len(offsets) - 1, (offsets, np.frombuffer(utf8, np.uint8)))


def _packed(column: Packed) -> Array:
    arrays = list(filter(None, column.cells))
    if not arrays:
        return _column(column.cells)
    stacked = np.frombuffer(b"".join(arrays), column.dtype).reshape(-1, *column.shape)
    if len(arrays) == len(column):
        return _dense(stacked)
    present = np.fromiter(map(bool, column.cells), bool, len(column))
    offsets = np.append(0, present.cumsum(dtype=np.int64)) * stacked[0].size
    return _list(offsets, _dense(_numbers(stacked)))._replace(present=present)


def _vectors(cells: list[Any]) -> Array:
    if (stacked := _stack(cells)) is not None:
        return _dense(stacked)
    if not any(isinstance(cell, list | tuple | np.ndarray) for cell in cells):
        _convert(cells, float, None, "a number")  # blames the odd cell, and not the first number
    rows = _convert(cells, _numbers, np.empty(0), "a number, a label or a vector of numbers")
    return _with_nulls(_list(_offsets(rows), _dense(np.concatenate(rows))), cells)


def _by_label(cells: Any) -> Array | None:
    """Probabilities that are dicts, which in any other column would be sparse rows."""
    if not isinstance(cells, list) or not any(isinstance(cell, Mapping) for cell in cells):
        return None

    def entries(cell: Any) -> dict[str, float | None]:
        if not isinstance(cell, Mapping):
            raise TypeError
        return {str(label): None if p is None else float(p) for label, p in cell.items()}

    cells = [None if is_missing(cell) else cell for cell in cells]
    rows = _convert(cells, entries, {}, "a dict of probabilities by action")
    labels = dict.fromkeys(label for row in rows for label in row)
    fields = {label: _column([row.get(label) for row in rows]) for label in labels}
    return _with_nulls(_struct(fields), cells) if fields else None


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
    return _with_nulls(_compressed(compressed), cells)


def _compressed(rows: SparseRows) -> Array:
    start, stop = rows.indptr[0], rows.indptr[-1]
    offsets = (rows.indptr - start).astype(np.int64, copy=False)
    if rows.values.dtype.kind not in NUMERIC_KINDS:
        raise InvalidData(f"holds {rows.values.dtype} values; give real numbers.")
    indices = _list(offsets, _dense(rows.indices[start:stop]))
    values = _list(offsets, _dense(rows.values[start:stop].astype(np.float64, copy=False)))
    return _struct({"indices": indices, "values": values})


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


def _list(offsets: NDArray[np.int64], items: Array) -> Array:
    return Array(
        Type("large_list", (("item", items.type),)), len(offsets) - 1, (offsets,), (items,)
    )


def _struct(fields: dict[str, Array]) -> Array:
    kind = Type("struct", tuple((name, array.type) for name, array in fields.items()))
    children = tuple(fields.values())
    return Array(kind, children[0].length, children=children)


def _offsets(rows: Sequence[Any]) -> NDArray[np.int64]:
    return np.fromiter(chain([0], map(len, rows)), np.int64, len(rows) + 1).cumsum()


def _with_nulls(array: Array, cells: list[Any]) -> Array:
    present = [cell is not None for cell in cells]
    return array if all(present) else array._replace(present=np.array(present))
