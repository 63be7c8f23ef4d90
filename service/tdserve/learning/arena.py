"""Rows that a kernel writes one after another, into space that was set aside for them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdserve.arrays import Floats, Ints, Rows, Sparse
from tdserve.kernels.compiled import entry, for_layout, kernel, width
from tdserve.state import State, take, take_sparse

_SHORT = 64
_FAINT, _FAINT_IF_LONG = 1e-12, 1e-3
"""A sparse trace that is fading drops entries under this share of the new row's smallest. It is
long if it has `_SHORT` entries for each of that row's."""


def _copy_dense(arena: Floats, place: int, rows: Floats, i: int) -> None:
    for j in range(arena.shape[1]):
        arena[place, j] = rows[i, j]


def _copy_sparse(arena: Sparse, place: int, rows: Sparse, i: int) -> None:
    start, count = arena.indptr[place], width(rows, i)
    for k in range(count):
        arena.indices[start + k], arena.values[start + k] = entry(rows, i, k)
    arena.indptr[place + 1] = start + count


def _blend_dense(
    arena: Floats, place: int, new: float, rows: Floats, i: int, old: float, earlier: int, _: Any
) -> None:
    for j in range(arena.shape[1]):
        arena[place, j] = new * rows[i, j] + (old * arena[earlier, j] if old else 0.0)


def _blend_sparse(
    arena: Sparse,
    place: int,
    new: float,
    rows: Sparse,
    i: int,
    old: float,
    earlier: int,
    offsets: NDArray[np.int32],
) -> None:
    start, count, least = arena.indptr[place], width(rows, i) if new else 0, np.inf
    for k in range(count):
        j, x = entry(rows, i, k)
        arena.indices[start + k], arena.values[start + k], offsets[j] = j, new * x, k + 1
        least = min(least, abs(new * x)) if x else least
    end, inherited = start + count, width(arena, earlier) if old else 0
    faint = _FAINT if inherited <= _SHORT * count else _FAINT_IF_LONG
    floor = least * faint if old < 1 and least < np.inf else 0.0
    for k in range(inherited):
        j, x = entry(arena, earlier, k)
        if offsets[j]:
            arena.values[start + offsets[j] - 1] += old * x
        elif abs(old * x) > floor:
            arena.indices[end], arena.values[end] = j, old * x
            end += 1
    arena.indptr[place + 1] = end
    for k in range(count):
        offsets[entry(rows, i, k)[0]] = 0


fits = for_layout(
    lambda arena, place, entries: place < len(arena),
    lambda arena, place, entries: (
        place + 1 < len(arena.indptr) and arena.indptr[place] + entries <= len(arena.indices)
    ),
)
"""`fits(arena, place, entries)`: whether a row of so many entries can be written next."""

copy_row = for_layout(_copy_dense, _copy_sparse)

blend = for_layout(_blend_dense, _blend_sparse)
"""arena[place] = new · rows[i] + old · arena[earlier]. The last argument is a zero for each sparse
feature, and is left so."""

row_bytes = for_layout(
    lambda arena, place: 8 * arena.shape[1], lambda arena, place: 8 + 16 * width(arena, place)
)


@kernel
def _copy_all(arena: Rows, rows: Rows, places: Ints) -> None:
    for place in range(len(places)):
        copy_row(arena, place, rows, places[place])


def empty(size: int, sparse: bool) -> Rows:
    if sparse:
        return Sparse(np.zeros(1, np.int64), np.zeros(0, np.int64), np.zeros(0))
    return np.zeros((0, size))


def entries_at(arena: Rows, places: Ints) -> Ints:
    if isinstance(arena, Sparse):
        return arena.indptr[places + 1] - arena.indptr[places]
    return np.full(len(places), arena.shape[1])


def gathered(arena: Rows, places: Ints, spare_rows: int = 0, spare_entries: int = 0) -> Rows:
    """A new arena that starts with these rows."""
    count = len(places) + spare_rows
    found: Rows
    if isinstance(arena, Sparse):
        entries = int(entries_at(arena, places).sum()) + spare_entries
        found = Sparse(
            np.zeros(count + 1, np.int64), np.empty(entries, np.int64), np.empty(entries)
        )
    else:
        found = np.empty((count, arena.shape[1]))
    if len(places):
        _copy_all(found, arena, places)
    return found


def scaled(arena: Rows, factor: float) -> Rows:
    with np.errstate(all="ignore"):  # Its spare space may hold anything.
        if isinstance(arena, Sparse):
            return arena._replace(values=arena.values * factor)
        return arena * factor


def unpack_rows(state: State, name: str, count: int, size: int, sparse: bool) -> Rows:
    if sparse:
        return take_sparse(state, name, count, size)
    return take(state, name, np.float64, [count, size])
