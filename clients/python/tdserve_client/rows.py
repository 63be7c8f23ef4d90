"""The caller's rows as the client holds them: in columns, in batches, and still to be sent."""

import hashlib
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class SparseRows:
    """Compressed rows, as SciPy's CSR; `indptr` need not start at 0, so slices share arrays."""

    indptr: NDArray[Any]
    indices: NDArray[Any]
    values: NDArray[Any]

    def __len__(self) -> int:
        return len(self.indptr) - 1

    def __getitem__(self, rows: slice) -> Self:
        return type(self)(self.indptr[rows.start : rows.stop + 1], self.indices, self.values)

    def __iter__(self) -> Iterator[dict[str, NDArray[Any]]]:
        for start, stop in pairwise(self.indptr):
            yield {"indices": self.indices[start:stop], "values": self.values[start:stop]}


@dataclass(frozen=True)
class Packed:
    """Arrays of one form, each as its bytes. It stands for the list of those arrays."""

    cells: list[Any]
    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: slice) -> Self:
        return replace(self, cells=self.cells[rows])

    def __iter__(self) -> Iterator[Any]:
        for cell in self.cells:
            is_array = type(cell) is bytes
            yield np.ndarray(self.shape, self.dtype, bytearray(cell)) if is_array else cell


@dataclass(frozen=True)
class Records:
    """Observations of a `record` session: a column for each field."""

    fields: dict[str, Any]

    def __len__(self) -> int:
        return len(next(iter(self.fields.values())))

    def __getitem__(self, rows: slice) -> Self:
        return type(self)({name: column[rows] for name, column in self.fields.items()})

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for row in zip(*self.fields.values(), strict=True):
            yield dict(zip(self.fields, row, strict=True))


@dataclass(frozen=True)
class Frame:
    """The caller's named columns, untouched until the session has said which it takes."""

    source: Any
    keys: list[Any]
    rows: int = 0

    def __len__(self) -> int:
        return self.rows


class NamedRow(dict[Any, Any]):
    """A row of a frame. Unlike a dict's, its order has a meaning."""


@dataclass(frozen=True)
class Unreadable:
    """In place of the cells of a column that could not be read, and may not be needed."""

    detail: str


# An array has a number, a vector or a timestamp for each row. A list holds anything else.
Column: TypeAlias = NDArray[Any] | SparseRows | Packed | Records | Frame | list[Any]
Columns: TypeAlias = dict[str, Column]
Route: TypeAlias = Literal["transitions", "events"]

# The columns that a batch may leave out, and what its rows then hold.
OPTIONAL = {"truncated": False, "discount": None, "episode": None, "time": None}


@dataclass
class Batch:
    columns: Columns
    call_key: str
    start: int = 0
    """The number of its first row among all that the caller gave."""
    maybe_applied: bool = False
    route: Route = "transitions"

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def key(self) -> str:
        if self.start == 0:
            return self.call_key
        return hashlib.sha256(f"{self.call_key}\n{self.start}".encode()).hexdigest()

    def column(self, name: str) -> Column:
        return self.columns.get(name, [OPTIONAL.get(name)] * len(self))

    def split(self, parts: int) -> list["Batch"]:
        columns: dict[str, Any] = self.columns  # by now, none is a `Frame`
        cuts = [len(self) * part // parts for part in range(parts + 1)]
        return [
            replace(
                self,
                columns={name: column[start:stop] for name, column in columns.items()},
                start=self.start + start,
            )
            for start, stop in pairwise(cuts)
        ]


class Unsent:
    """The rows that are not known to be applied, in order. Pass it to `Session.resend`."""

    def __init__(self, batches: Iterable[Batch]) -> None:
        self._batches = deque(batches)

    def __len__(self) -> int:
        return sum(map(len, self._batches))

    def __repr__(self) -> str:
        return f"<Unsent: {len(self)} rows, {self.in_doubt} in doubt>"

    @property
    def in_doubt(self) -> int:
        """How many leading rows the server may have after all, its reply having been lost."""
        return sum(len(batch) for batch in self._batches if batch.maybe_applied)

    def columns(self) -> dict[str, Any]:
        """The rows as arrays or lists by column, to inspect, mend or store."""
        names = dict.fromkeys(name for batch in self._batches for name in batch.columns)
        return {name: _join([batch.column(name) for batch in self._batches]) for name in names}


def _join(parts: list[Any]) -> Any:
    if isinstance(parts[0], Frame):
        return parts[0].source
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)
    return list(chain.from_iterable(parts))
