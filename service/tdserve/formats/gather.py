"""Joining what was read slice by slice, without holding both the slices and the whole."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import Any, Generic, TypeVar

import numpy as np

from tdserve.arrays import (
    Columns,
    Events,
    Flags,
    Ints,
    Labels,
    Observations,
    Records,
    Sparse,
    blanks,
    count_rows,
    offsets,
)
from tdserve.errors import InvalidData, Problem, at_line
from tdserve.formats.table import Table, check_expansion, shift_row
from tdserve.limits import Limits

T = TypeVar("T")
Part = TypeVar("Part", bound=Observations | Flags | Ints)
Read = TypeVar("Read", Columns, Events)

_MOST_NOTES = 8


class Pile(Generic[Part]):
    """A column that grows at its end. A bytearray grows in place, where an array is copied."""

    def __init__(self) -> None:
        self._buffers = (bytearray(), bytearray(), bytearray())
        self._codes: dict[str, int] = {}
        self._last: Any = None
        self.rows = 0

    def add(self, part: Part) -> None:
        self._last = part
        self.rows += count_rows(part)
        arrays: tuple[Any, ...] = (part,)
        if isinstance(part, Sparse):
            arrays = (np.diff(part.indptr), part.indices, part.values)
        elif isinstance(part, Labels):
            arrays = (self._coded(part),)
        elif isinstance(part, Records):
            arrays = (self._coded(part.categories), part.numbers)
        for buffer, array in zip(self._buffers, arrays, strict=False):
            buffer.extend(array.ravel().data)

    def _coded(self, labels: Labels) -> Ints:
        codes = [self._codes.setdefault(name, len(self._codes)) for name in labels.names]
        return np.array([*codes, -1])[labels.codes]

    def whole(self) -> Part:
        first, indices, values = self._buffers
        whole: Any
        if isinstance(self._last, Sparse):
            indptr = offsets(np.frombuffer(first, np.int64))
            whole = Sparse(indptr, np.frombuffer(indices, np.int64), np.frombuffer(values))
        elif isinstance(self._last, Labels):
            whole = Labels(np.frombuffer(first, np.int64), list(self._codes))
        elif isinstance(self._last, Records):
            shape = self._last.shape
            codes = np.frombuffer(first, np.int64).reshape(self.rows, len(shape.categories))
            numbers = np.frombuffer(indices).reshape(self.rows, len(shape.numbers))
            whole = Records(numbers, Labels(codes, list(self._codes)), shape)
        else:
            whole = np.frombuffer(first, self._last.dtype).reshape(-1, *self._last.shape[1:])
        return whole  # type: ignore[no-any-return]


def gather(parts: Iterable[Read], limits: Limits) -> Read:
    """One batch from one or more."""
    parts = iter(parts)
    head = list(islice(parts, 2))
    if len(head) == 1:
        return head[0]
    piles: defaultdict[str, Pile[Any]] = defaultdict(Pile)
    notes: dict[str, None] = {}
    rows = nbytes = 0
    for part in chain(head, parts):
        nbytes += part.nbytes
        check_expansion(nbytes, limits)
        for name, column in part.by_name().items():
            _filled(piles[name], name, rows).add(column)
        rows += len(part)
        if len(notes) < _MOST_NOTES:
            notes |= dict.fromkeys(part.notes)
    columns = {name: _filled(pile, name, rows).whole() for name, pile in piles.items()}
    return type(head[0])(**columns, notes=tuple(notes))


def _filled(pile: Pile[Any], name: str, rows: int) -> Pile[Any]:
    """The pile with that many rows. An optional column falls behind where parts lack it."""
    if pile.rows < rows:
        pile.add(blanks(name, rows - pile.rows))
    return pile


def read_each(
    tables: Iterable[Table], read: Callable[[Table], T], length: Callable[[T], int]
) -> Iterator[T]:
    """Read one table after another, and count a problem's row from the start of the first.

    Rows that name their own columns are halved until the fault is in one row. That finds the
    earliest bad row, which a stream needs, and judges a row alike wherever the stream was cut.
    """
    rows = 0
    try:
        for table in tables:
            pending = [table]
            while pending:
                part = _attempt(pending, read)
                if part is not None:
                    rows += length(part)
                    yield part
    except Problem as problem:
        shift_row(problem, rows)
        raise


def _attempt(pending: list[Table], read: Callable[[Table], T]) -> T | None:
    table = pending.pop()
    try:
        return read(table)
    except Problem as problem:
        if problem.status != InvalidData.status:
            raise
        if table.halves and (halves := table.halves()):
            pending.extend(reversed(halves))
            return None
        if table.halves:
            problem.row = 0
        if table.lines and problem.row is not None:
            at_line(problem, table.lines[problem.row])
        raise
