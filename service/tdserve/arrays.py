"""The array types in which a batch travels from the wire to the kernels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from itertools import chain
from operator import attrgetter
from typing import Any, Literal, NamedTuple, Self, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]


class Sparse(NamedTuple):
    """Compressed rows: row i holds `values[j]` at `indices[j]`, for j in `indptr[i]:indptr[i+1]`.

    `indptr` runs from 0 to the number of entries, and no index occurs twice in a row.
    """

    indptr: Ints
    indices: Ints
    values: Floats


class Labels(NamedTuple):
    """A column of state labels: row i is `names[codes[i]]`, or no label where the code is -1.

    A name may be unused or listed twice, and the order of `names` means nothing.
    """

    codes: Ints
    names: list[str]


NO_EPISODE = -(2**63)
"""In a column of episode ids, a row that has none. Any other 64-bit integer is an id."""

# A dense matrix is C-contiguous and may be read-only, as when it lies in a request's body.
Rows: TypeAlias = Floats | Sparse
Observations: TypeAlias = Floats | Sparse | Labels


class Shape(NamedTuple):
    """What a session takes as one observation."""

    kind: Literal["vector", "sparse", "label"]
    size: int = 0
    """A vector's length, or the bound on sparse indices."""


@dataclass(frozen=True, slots=True)
class Columns:
    """A checked batch: every column has one length and every number is finite.

    On a terminated row `next_obs` is well formed but meaningless. A column that may be None is
    optional: to have none is to have `blanks` on every row.
    """

    obs: Observations
    reward: Floats
    next_obs: Observations
    terminated: Flags
    discount: Floats | None = None
    """A discount from 0 to 1 for each row; NaN, or no column, stands for the session's."""
    notes: tuple[str, ...] = ()
    """What the reader ignored or assumed. It stays last: `join` gives the columns by position."""

    def __len__(self) -> int:
        return len(self.reward)

    @property
    def nbytes(self) -> int:
        return sum([nbytes(column) for column in _columns_of(self) if column is not None])

    def by_name(self) -> dict[str, Any]:
        """The columns that it has."""
        return {name: c for name in COLUMN_NAMES if (c := getattr(self, name)) is not None}

    def take(self, rows: Ints) -> Self:
        """A batch of these rows, with no notes."""
        taken: dict[str, Any] = {name: take_rows(c, rows) for name, c in self.by_name().items()}
        return type(self)(**taken)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """One batch with the rows of all `parts`, in order."""
        if len(parts) == 1:
            return parts[0]
        each_column = zip(*map(_columns_of, parts), strict=True)
        return cls(*[_joined(columns, parts) for columns in each_column])


COLUMN_NAMES = tuple(field.name for field in fields(Columns) if field.name != "notes")
_columns_of = attrgetter(*COLUMN_NAMES)


def blanks(rows: int) -> Floats:
    """Rows on which an optional column says nothing."""
    return np.full(rows, np.nan)


def _joined(columns: Sequence[Any], parts: Sequence[Columns]) -> Any:
    """One column, from each of the parts. An optional one may be None in some, or in all."""
    given = [column for column in columns if column is not None]
    if len(given) == len(parts):
        return concatenate(given)
    if not given:
        return None
    pairs = zip(columns, parts, strict=True)
    return concatenate([blanks(len(part)) if column is None else column for column, part in pairs])


def runs(count: int, length: int = 4096) -> Iterator[slice]:
    """Cuts for a long list, since a built-in function holds the GIL until it is through."""
    return (slice(start, min(start + length, count)) for start in range(0, count, length))


def count_rows(column: Observations | Flags) -> int:
    if isinstance(column, Sparse):
        return len(column.indptr) - 1
    return len(column.codes if isinstance(column, Labels) else column)


def nbytes(column: Observations | Flags) -> int:
    if isinstance(column, np.ndarray):
        return column.nbytes
    if isinstance(column, Labels):
        return column.codes.nbytes + sum(map(len, column.names))
    return sum(array.nbytes for array in column)


def concatenate(parts: Sequence[Observations]) -> Observations:
    """Join columns of one kind, row after row."""
    if isinstance(parts[0], Sparse):
        indptrs, indices, values = zip(*parts, strict=True)
        ends = np.cumsum(np.concatenate([[0], *map(np.diff, indptrs)]))
        return Sparse(ends, np.concatenate(indices), np.concatenate(values))
    if isinstance(parts[0], Labels):
        codes, names = zip(*parts, strict=True)
        starts = np.cumsum([0, *map(len, names[:-1])])
        flat = np.concatenate(codes)
        shifted = np.where(flat < 0, -1, flat + np.repeat(starts, list(map(len, codes))))
        return Labels(shifted, list(chain.from_iterable(names)))
    return np.concatenate(cast("Sequence[Floats]", parts))


def take_rows(column: Observations, rows: Ints) -> Observations:
    if isinstance(column, Labels):
        codes = column.codes[rows]
        used = np.unique(codes[codes >= 0])
        names = [column.names[code] for code in used.tolist()]
        return Labels(np.where(codes < 0, -1, np.searchsorted(used, codes)), names)
    if isinstance(column, Sparse):
        starts = column.indptr[rows]
        lengths = column.indptr[rows + 1] - starts
        indptr = offsets(lengths)
        entries = np.arange(indptr[-1]) + np.repeat(starts - indptr[:-1], lengths)
        return Sparse(indptr, column.indices[entries], column.values[entries])
    return column[rows]


def offsets(lengths: Ints | Sequence[int]) -> Ints:
    indptr = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=indptr[1:])
    return indptr
