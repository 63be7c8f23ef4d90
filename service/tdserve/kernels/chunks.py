"""Rows taken a chunk at a time: eight neighbouring features if dense, and one entry if sparse.

With these, one loop over `range(0, count, stride(rows))` compiles to vector code for a matrix and
to scalar code for sparse rows. `cells` is a `Cells.array`, whose layout says which the session has.
"""

from typing import Any

import numpy as np

from tdserve.kernels import simd
from tdserve.kernels.compiled import entry, for_layout, width


def _one_entry(rows: Any, i: int, k: int, count: int) -> Any:
    return entry(rows, i, k) if k < count else (np.uint64(0), 0.0)


def _set_one(cells: Any, field: int, j: int, value: float) -> None:
    cells[field, j] = value


def _fetch_cells(rows: Any, i: int, k: int, cells: Any) -> None:
    if i + 1 < len(rows.indptr) and k < width(rows, i):
        simd.prefetch(cells, 0, entry(rows, i, k)[0])


stride = for_layout(lambda rows: simd.LANES, lambda rows: 1)
zero = for_layout(lambda rows: simd.zeros(), lambda rows: 0.0)

chunk = for_layout(
    lambda rows, i, k, count: (k, simd.load_first(rows, i, k, count - k)), _one_entry
)
"""`chunk(rows, i, k, count)` is a feature and a value, which is zero past the first `count`."""

get = for_layout(
    lambda cells, field, j: simd.load(cells, field, j), lambda cells, field, j: cells[field, j]
)
put = for_layout(lambda cells, field, j, value: simd.store(cells, field, j, value), _set_one)

fetch = for_layout(lambda rows, i, k, cells: simd.prefetch(rows, i, k), _fetch_cells)
"""Start loading what a chunk of a later row would wait for: its numbers, or else its cells."""
