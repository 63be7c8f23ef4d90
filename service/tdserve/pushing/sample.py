"""A file's first rows, kept in memory to judge its reading by."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from tdserve.arrays import Columns, Flags, Ints
from tdserve.formats.table import Column, Table
from tdserve.pushing.cells import attempt
from tdserve.pushing.endings import ENDED, FIRST, LAST, Marks, has
from tdserve.pushing.shelf import Part, join

_MOST_ROWS, _MOST_BYTES, _MOST_COLUMNS = 2**17, 2**22, 64
_FIRST_BYTES = 2**20


class Steps(NamedTuple):
    """Rows, each with the next of its id."""

    earlier: Ints
    later: Ints

    def where(self, keep: Flags) -> "Steps":
        return Steps(self.earlier[keep], self.later[keep])


class Sample:
    def __init__(self) -> None:
        self._parts: list[Part] = []
        self._marks: list[Marks] = []
        self._unused: dict[str, list[Column]] = defaultdict(list)
        self.rows = self._nbytes = 0
        self.is_partial = False

    def add(self, part: Part, marks: Marks, table: Table, unused: Iterable[str]) -> None:
        if self.rows >= _MOST_ROWS or self._nbytes >= _MOST_BYTES:
            self.is_partial = True
        elif len(marks):
            self._parts.append(part)
            self._marks.append(marks)
            self.rows, self._nbytes = self.rows + len(marks), self._nbytes + part.nbytes
            for name in sorted(set(unused) & set(table.names))[:_MOST_COLUMNS]:
                if (column := attempt(lambda: table.column(name))) is not None:  # noqa: B023
                    self._unused[name].append(column)

    @cached_property
    def part(self) -> Part:
        self._parts = [join(self._parts)]
        return self._parts[0]

    @cached_property
    def marks(self) -> Marks:
        return np.concatenate(self._marks)

    @cached_property
    def steps(self) -> Steps:
        """All of them, whatever their flags say."""
        keys = self.part.keys
        order = np.lexsort((keys["time"], keys["episode"]))
        steps = Steps(order[:-1], order[1:])
        return steps.where(keys["episode"][steps.earlier] == keys["episode"][steps.later])

    @cached_property
    def paired(self) -> Steps:
        """Those that lie within an episode."""
        earlier, later = self.steps
        return self.steps.where(
            ~has(self.marks[earlier], ENDED | LAST) & ~has(self.marks[later], FIRST)
        )

    @cached_property
    def unused(self) -> dict[str, list[Column]]:
        """The pieces of each column that has no role, and a cell on every row."""
        return {
            n: pieces for n, pieces in self._unused.items() if sum(map(len, pieces)) == self.rows
        }


def decoded(pieces: list[Column], decode: Callable[[Column], Any]) -> Any:
    """The whole column, or None if it is of another kind."""
    return attempt(lambda: np.concatenate([decode(piece) for piece in pieces]))


def peek(parts: Iterator[Columns]) -> tuple[Columns | None, Iterator[Columns]]:
    """The first transitions, if there are any, and all the parts still."""
    seen: deque[Columns] = deque()
    nbytes = 0
    for part in parts:
        seen.append(part)
        if (nbytes := nbytes + part.nbytes) >= _FIRST_BYTES:
            break
    filled = list(filter(len, seen))
    again = (seen.popleft() for _ in range(len(seen)))
    return Columns.join(filled) if filled else None, chain(again, parts)
