"""A few numbers for each feature, laid out for the way in which a kernel walks them."""

import numpy as np

from tdserve.arrays import Floats
from tdserve.state import State, require, take

_LINE = 8  # numbers in a cache line


class Ledger:
    """`cells[field, feature]`, all zero at first but for field 0, which starts as `initial`.

    Dense rows sweep one field after another, so each field is contiguous. Sparse rows jump between
    features, so each feature is. Kernels index both alike, and Numba compiles for the layout.
    """

    def __init__(self, fields: int, size: int, sparse: bool, initial: Floats) -> None:
        self._sparse = sparse
        self._initial = initial
        self.size = 0
        self.cells: Floats = np.zeros((fields, 0))
        self.grow(size)

    def grow(self, size: int) -> None:
        fields, room = self.cells.shape
        # With fewer than two columns an array has both layouts, and Numba would pick the wrong one.
        if max(size, 2) > room:
            old = self.cells[:, : self.size]
            room = max(size, 2, room + room // 2)
            if self._sparse:
                self.cells = np.zeros((fields, room), order="F")
            else:
                self.cells = _aligned(fields, room)
            self.cells[:, : self.size] = old
        start = self._initial[self.size : size]
        self.cells[0, self.size : self.size + len(start)] = start
        self.size = size

    def state(self) -> State:
        """Only the features that hold anything, which in a large sparse session are few."""
        cells = self.cells[:, : self.size]
        used = np.flatnonzero(cells.any(axis=0))
        return {"features": used, "cells": np.ascontiguousarray(cells.T[used])}

    def load(self, state: State, low: list[float], high: list[float]) -> None:
        """`low` and `high` bound each field."""
        used = take(state, "features", np.int64, [None], low=0, high=self.size - 1)
        cells = take(state, "cells", np.float64, [len(used), len(self.cells)])
        require(((low <= cells) & (cells <= high)).all(), "a weight or a count is out of range")
        self.cells[0, : len(self._initial)] = 0
        self.cells.T[used] = cells


def _aligned(fields: int, room: int) -> Floats:
    """Zeros whose rows start on cache lines, an odd number apart so that they share no sets."""
    room = (-(-room // _LINE) | 1) * _LINE
    memory = np.zeros(fields * room + _LINE)
    start = -memory.ctypes.data // memory.itemsize % _LINE
    return memory[start : start + fields * room].reshape(fields, room)
