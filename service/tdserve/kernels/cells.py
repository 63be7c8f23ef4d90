"""A few numbers for each feature, laid out for the way in which a kernel walks them."""

import numpy as np

from tdserve.arrays import Floats, Ints
from tdserve.state import Fields, State, take

_LINE = 8  # numbers in a cache line


class Cells:
    """`array[field, feature]`, zero at first. The first and last fields start as `initial`.

    Dense rows sweep one field after another, so each field is contiguous. Sparse rows jump between
    features, so each feature is. Kernels index both alike, and Numba compiles for the layout.
    """

    def __init__(self, fields: Fields, size: int, sparse: bool, initial: Floats) -> None:
        self._fields = fields
        self._sparse = sparse
        self._initial = initial
        self.size = 0
        self.array: Floats = np.zeros((len(fields), 0))
        self.grow(size)

    def grow(self, size: int) -> None:
        fields, capacity = self.array.shape
        # With fewer than two columns an array has both layouts, and Numba would pick the wrong one.
        if max(size, 2) > capacity:
            old = self.array[:, : self.size]
            capacity = max(size, 2, capacity + capacity // 2)
            # Dense fields lie an odd number of cache lines apart, so that they share no sets.
            padded = (-(-capacity // _LINE) | 1) * _LINE
            self.array = aligned(capacity, fields).T if self._sparse else aligned(fields, padded)
            self.array[:, : self.size] = old
        start = self._initial[self.size : size]
        self.array[[0, -1], self.size : self.size + len(start)] = start
        self.size = size

    def take(self, features: slice | Ints) -> Floats:
        """A copy of some features' cells, in which each field is contiguous."""
        if isinstance(features, slice):
            return self.array[:, features].copy(order="C")
        return self.array.T.take(features, axis=0).T.copy(order="C")

    def state(self) -> State:
        """Only the features that hold anything, which in a large sparse session are few."""
        cells = self.array[:, : self.size]
        used = np.flatnonzero(cells.any(axis=0))
        return {"features": used, "cells": np.ascontiguousarray(cells.T[used])}

    def load(self, state: State) -> None:
        used = take(state, "features", np.int64, [None], low=0, high=self.size - 1)
        cells = self._fields.take(state, "cells", [len(used)])
        self.array[0, : len(self._initial)] = 0
        self.array.T[used] = cells


def aligned(rows: int, columns: int) -> Floats:
    """Zeros that start on a cache line."""
    memory = np.zeros(rows * columns + _LINE)
    start = -memory.ctypes.data // memory.itemsize % _LINE
    return memory[start : start + rows * columns].reshape(rows, columns)
