"""A column of parsed JSON values."""

import json
import math
from collections.abc import Callable
from itertools import chain, compress
from typing import Any, Self

import numpy as np
import pyarrow as pa

from tdserve.arrays import NO_EPISODE, Flags, Floats, Ints, Labels, Observations, Sparse, offsets
from tdserve.errors import InvalidData
from tdserve.formats.ids import GREATEST_ID, LEAST_ID, UNREADABLE, ids_of_strings
from tdserve.formats.names import shortened
from tdserve.formats.table import (
    CATEGORY,
    FLAG,
    LABEL,
    NUMBER,
    RECORD,
    SPARSE,
    TIME,
    Table,
    not_a,
    row_of_entry,
    unequal_entries,
    vector_of,
    wrong_length,
)
from tdserve.formats.times import seconds_of_text

# Stands for a key that one row lacks, which a flag allows and null does not.
ABSENT: Any = type("Absent", (), {})()

# Exact types, since Python's bool is an int and JSON's is not.
_NUMBERS = frozenset({int, float})
_FLAGS = {False: False, True: True, ABSENT: False}
_A_DATE = "1970-01-01"  # holds the place of a number among dates
_SPARSE_KEYS = ({"indices"}, {"indices", "values"})


class Values:
    """Each decoder tests the whole column at once, and looks for the row only if that fails."""

    def __init__(self, values: list[Any]) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    def numbers(self) -> Floats:
        return _floats(self.values, lambda entry: entry)

    def flags(self) -> Flags:
        try:
            return np.array(list(map(_FLAGS.__getitem__, self.values)), np.bool_)
        except (KeyError, TypeError):
            raise self._fault(FLAG, lambda value: value in (0, 1, ABSENT)) from None

    def labels(self, expected: str = LABEL) -> Labels:
        values = self.values
        if not {str, int}.issuperset(map(type, values)):
            if not all(map(_is_label, values)):
                raise self._fault(expected, _is_label)
            values = [int(value) if type(value) is float else value for value in values]
        codes = {value: code for code, value in enumerate(dict.fromkeys(values))}
        names = list(map(str, codes))
        if not _is_unicode("".join(names)):
            raise self._fault("valid Unicode text", lambda value: _is_unicode(str(value)))
        return Labels(np.array(list(map(codes.__getitem__, values)), np.int64), names)

    def categories(self) -> Labels:
        spelt = [str(value) if type(value) is bool else value for value in self.values]
        return Values(spelt).labels(CATEGORY)

    def has_objects(self) -> bool:
        return type(next((v for v in self.values if v is not None and v is not ABSENT), 0)) is dict

    def objects(self, read: Callable[[Table], Observations]) -> Observations:
        rows = self.values
        if not {dict}.issuperset(map(type, rows)):
            raise self._fault(RECORD, lambda value: type(value) is dict)
        return read(table_of_objects(rows))

    def ids(self) -> Ints:
        values, kinds = self.values, set(map(type, self.values))
        if kinds == {int} and min(values) >= LEAST_ID and max(values) <= GREATEST_ID:
            return np.array(values, np.int64)
        if kinds <= {str}:
            return ids_of_strings(values)
        ids = ids_of_strings([_spelt(value) if _is_label(value) else "" for value in values])
        blank = [value in (None, ABSENT, "") or value != value for value in values]
        return np.where((ids != NO_EPISODE) | blank, ids, UNREADABLE)

    def times(self) -> Floats:
        if _NUMBERS.issuperset(map(type, self.values)):
            return self.numbers()
        if not all(map(_is_time, self.values)):
            raise self._fault(TIME, _is_time)
        is_text = [type(value) is str for value in self.values]
        cells = list(zip(self.values, is_text, strict=True))
        dates = seconds_of_text(pa.array([cell if text else _A_DATE for cell, text in cells]))
        return np.where(is_text, dates, Values([0 if t else cell for cell, t in cells]).numbers())

    def vectors(self, size: int) -> Floats:
        rows = self.values
        if size == 1:
            rows = [row if type(row) is list else [row] for row in rows]
        if not {list}.issuperset(map(type, rows)):
            raise self._fault(vector_of(size), lambda value: type(value) is list)
        if not {size}.issuperset(map(len, rows)):
            row = next(row for row, vector in enumerate(rows) if len(vector) != size)
            raise wrong_length(size, len(rows[row]), row)
        entries = rows[0] if len(rows) == 1 else list(chain.from_iterable(rows))
        return _floats(entries, lambda entry: entry // size).reshape(-1, size)

    def sparse(self) -> Sparse:
        indices: list[Any] = []
        values: list[Any] = []
        lengths = []
        for row, cell in enumerate(self.values):
            if not (type(cell) is dict and cell.keys() in _SPARSE_KEYS):
                raise not_a(SPARSE, describe(cell), row)
            active, weights = cell["indices"], cell.get("values")
            if type(active) is not list or not (weights is None or type(weights) is list):
                raise not_a(SPARSE, describe(cell), row)
            if weights is not None and len(weights) != len(active):
                raise unequal_entries(len(active), len(weights), row)
            lengths.append(len(active))
            indices += active
            values += weights or [1.0] * len(active)
        indptr = offsets(lengths)
        if not {int}.issuperset(map(type, indices)) or max(map(abs, indices), default=0) >> 63:
            entry = next(n for n, i in enumerate(indices) if type(i) is not int or abs(i) >> 63)
            found = describe(indices[entry])
            raise not_a("a feature's index", found, row_of_entry(indptr, entry))
        floats = _floats(values, lambda entry: row_of_entry(indptr, entry))
        return Sparse(indptr, np.array(indices, np.int64), floats)

    def missing(self) -> Flags:
        return np.array([value is None or value is ABSENT for value in self.values], np.bool_)

    def filter(self, keep: Flags) -> Self:
        return type(self)(list(compress(self.values, keep.tolist())))

    def first(self) -> object:
        return self.values[0]

    def raw(self) -> Any:
        """Values of several types come as text."""
        values = [None if value is ABSENT else value for value in self.values]
        try:
            return pa.array(values)
        except (pa.ArrowException, OverflowError, UnicodeError):
            return pa.array([None if value is None else _as_text(value) for value in values])

    def _fault(self, expected: str, accepts: Callable[[Any], bool]) -> InvalidData:
        row = next(row for row, value in enumerate(self.values) if not accepts(value))
        return not_a(expected, describe(self.values[row]), row)


def table_of_objects(rows: list[dict[str, Any]]) -> Table:
    names = tuple(dict.fromkeys(chain.from_iterable(rows)))
    return Table(names, lambda name: Values([row.get(name, ABSENT) for row in rows]))


def _floats(values: list[Any], row_of: Callable[[int], int]) -> Floats:
    if not _NUMBERS.issuperset(map(type, values)):
        entry = next(n for n, value in enumerate(values) if type(value) not in _NUMBERS)
        raise not_a(NUMBER, describe(values[entry]), row_of(entry))
    try:
        return np.fromiter(values, np.float64, len(values))
    except OverflowError:
        # By way of text a huge integer becomes infinity, which the checks then name.
        return np.array([float(str(value)) for value in values])


def _is_label(value: object) -> bool:
    if type(value) is float:
        return value.is_integer() and abs(value) <= 2**53
    return type(value) in (str, int)


def _spelt(label: str | float) -> str:
    return label if isinstance(label, str) else str(int(label))


def _as_text(value: object) -> str:
    return value if type(value) is str and _is_unicode(value) else json.dumps(value)


def _is_time(value: object) -> bool:
    return _is_unicode(value) if type(value) is str else type(value) in _NUMBERS


def _is_unicode(text: str) -> bool:
    """False for text with half of a surrogate pair, which JSON can spell and UTF-8 cannot."""
    try:
        text.encode()
    except UnicodeEncodeError:
        return False
    return True


def describe(value: object) -> str:
    if value is ABSENT:
        return "nothing"
    if isinstance(value, str):
        return f"the text {shortened(value)!r}"
    if isinstance(value, list):
        return f"a list of length {len(value)}"
    if isinstance(value, dict):
        return "an object with " + (shortened(", ".join(map(repr, value))) or "no keys")
    if isinstance(value, float) and math.isinf(value):
        return "infinity"
    return shortened(json.dumps(value))
