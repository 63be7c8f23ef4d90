"""A few sums for each pair of features that has occurred: a hash table that kernels fill.

Pairs lie in the order in which the stream first named them, so nothing that is read or saved
depends on when the table grew.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tdserve.arrays import Floats, Ints
from tdserve.kernels.compiled import GOLDEN, inlined, kernel
from tdserve.learning.statistics.sums import SUM_BOUND
from tdserve.state import State, require, take

_HALF = 32  # bits of a key for each feature
_ONE = np.uint64(1)


class Table(NamedTuple):
    used: Ints
    """One number: how many pairs there are."""
    keys: Ints
    sums: Floats
    slots: NDArray[np.int32]
    """Open addressing, at most half full. A slot holds a pair's position plus 1, or 0."""


@inlined
def _slot(table: Table, key: int) -> np.uint64:
    """The key's slot, or the empty one that it would take. Unsigned indices are quicker."""
    half, count = np.uint64(_HALF), np.uint64(len(table.slots))
    slot = (np.uint64(key) * GOLDEN >> half) * count >> half
    while table.slots[slot] and table.keys[np.uint64(table.slots[slot] - 1)] != key:
        slot = slot + _ONE if slot + _ONE < count else np.uint64(0)
    return slot


@inlined
def position(table: Table, row: int, column: int) -> np.uint64:
    """Where the pair's sums are. A new pair is added, so there must be `space` for it."""
    key = row << _HALF | column
    slot = _slot(table, key)
    if not table.slots[slot]:
        table.keys[table.used[0]] = key
        table.used[0] += 1
        table.slots[slot] = table.used[0]
    return np.uint64(table.slots[slot] - 1)


@inlined
def row_at(table: Table, at: int) -> int:
    return int(table.keys[at] >> _HALF)


@inlined
def space(table: Table) -> int:
    return int(len(table.keys) - table.used[0])


@kernel
def _index(table: Table) -> None:
    for at in range(table.used[0]):
        table.slots[_slot(table, table.keys[at])] = at + 1


class Pairs:
    def __init__(self, sums_each: int) -> None:
        self._adopt(np.zeros(0, np.int64), np.zeros((0, sums_each)), 0)

    def __len__(self) -> int:
        return int(self.table.used[0])

    def _adopt(self, keys: Ints, sums: Floats, capacity: int) -> None:
        self.table = Table(
            np.array([len(keys)]),
            np.zeros(capacity, np.int64),
            np.zeros((capacity, sums.shape[1])),
            # Collisions cost more than spare slots do, while those fit in the cache.
            np.zeros(max(2 * capacity, min(8 * capacity, 2**18)), np.int32),
        )
        self.table.keys[: len(keys)], self.table.sums[: len(keys)] = keys, sums
        _index(self.table)

    @property
    def keys(self) -> Ints:
        return self.table.keys[: len(self)]

    @property
    def sums(self) -> Floats:
        return self.table.sums[: len(self)]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.table)

    @property
    def saved_bytes(self) -> int:
        return self.keys.nbytes + self.sums.nbytes

    def indices(self) -> tuple[Ints, Ints]:
        """Each pair's row and column."""
        return self.keys >> _HALF, self.keys & (2**_HALF - 1)

    def reserve(self, more: int) -> None:
        if len(self) + more > len(self.table.keys):
            self._adopt(self.keys, self.sums, len(self) * 3 // 2 + 2 * more)

    def keep_first_sum(self) -> None:
        self.table = self.table._replace(sums=self.table.sums[:, :1].copy())

    def state(self) -> State:
        return {"keys": self.keys, "sums": self.sums}

    def load(self, state: State, rows: int, columns: int) -> None:
        keys = take(state, "keys", np.int64, [None], low=0)
        shape = [len(keys), self.table.sums.shape[1]]
        sums = take(state, "sums", np.float64, shape, low=-SUM_BOUND, high=SUM_BOUND)
        self._adopt(keys, sums, len(keys) * 9 // 8)
        row, column = self.indices()
        require((row < rows).all() and (column < columns).all(), "a pair names no feature")
