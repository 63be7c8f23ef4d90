"""Dense rows on their way into the sums [b | A | G], which take many of them in one pass.

A row becomes a line √(w ρ) [r | φ − β φ′ | φ], and row j of the sums gains the line times its own
φⱼ. With traces there are two lines: √w [r | φ − β φ′ | 0 | z] for b and A, and √(w ρ) [0 | 0 | φ]
for G. The zeros keep each out of the other's columns.
"""

import math

from tdserve.arrays import Floats
from tdserve.kernels.cells import aligned
from tdserve.kernels.compiled import entry, inlined, kernel, width
from tdserve.kernels.simd import LANES, TILE_ROWS, WIDE_TILE, add_tile, add_wide_tile, prefetch
from tdserve.learning.transitions import Transitions, ratio_of, weight_of

_LINES = 64
_BAND = 64
"""Rows of the sums that take one strip of the lines, while that is in the nearest cache."""


class Panel:
    def __init__(self, sums: Floats, traced: bool) -> None:
        self._sums = sums
        self._lines = aligned(_LINES, sums.shape[1])
        self._traced = aligned(_LINES * traced, sum(sums.shape))
        self._count = 0

    @property
    def nbytes(self) -> int:
        return self._lines.nbytes + self._traced.nbytes

    def add(self, batch: Transitions) -> None:
        """The last few rows wait for more, or for `finish`."""
        self._count = _take(batch, self._sums, self._lines, self._traced, self._count)

    def finish(self) -> None:
        _add_lines(self._sums, self._lines, self._traced, self._count)
        self._count = 0


@kernel
def _take(batch: Transitions, sums: Floats, lines: Floats, traced: Floats, count: int) -> int:
    """`count` lines are waiting. Returns how many are then."""
    size, gram, beyond = width(batch.obs, 0), 1 + len(sums), sums.shape[1]
    for i in range(len(batch.reward)):
        root = math.sqrt(weight_of(batch, i)) if len(batch.weight) else 1.0
        ratio_root = math.sqrt(ratio_of(batch, i)) if len(batch.ratio) else 1.0
        line, features = traced[count] if len(traced) else lines[count], lines[count, gram:]
        if not len(traced):  # Then z is ρ φ.
            root, ratio_root = root * ratio_root, 1.0
        line[0], discount, drop = root * batch.reward[i], root * batch.discount[i], line[1:]
        for k in range(size):
            x = root * entry(batch.obs, i, k)[1]
            features[k], drop[k] = ratio_root * x, x - discount * entry(batch.next_obs, i, k)[1]
        for k in range(size if len(traced) else 0):
            line[beyond + k] = root * entry(batch.trace, i, k)[1]
        count += 1
        if count == len(lines):
            _add_lines(sums, lines, traced, count)
            count = 0
    return count


@kernel
def _add_lines(sums: Floats, lines: Floats, traced: Floats, count: int) -> None:
    gram, beyond = 1 + len(sums), sums.shape[1]
    if count and len(traced):
        _add_products(sums, traced[:count], beyond, 0, gram)
    if count:
        first = gram - gram % LANES if len(traced) else 0
        _add_products(sums, lines[:count], gram, first, beyond)


@inlined
def _add_products(sums: Floats, lines: Floats, left: int, first: int, last: int) -> None:
    """sums[j, k] += Σ line[left + j] line[k], from column `first` to `last` or G's diagonal."""
    gram = 1 + len(sums)
    for band in range(0, len(sums), _BAND):
        for k in range(first, min(last, gram + band + _BAND), WIDE_TILE):
            for j in range(band, min(band + _BAND, len(sums)), TILE_ROWS):
                stop = min(last, gram + j + TILE_ROWS, k + WIDE_TILE)
                for row in range(j, j + TILE_ROWS):
                    for column in range(k, k + WIDE_TILE, LANES):
                        prefetch(sums, row, column + WIDE_TILE)
                if stop > k + WIDE_TILE - LANES:
                    add_wide_tile(sums, j, k, lines, left + j, len(lines))
                else:
                    for column in range(k, stop, LANES):
                        add_tile(sums, j, column, lines, left + j, len(lines))
