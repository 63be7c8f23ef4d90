"""Copies of some rows, such as CTD's epoch. Its memory follows the rows that it holds."""

from typing import cast

import numpy as np

from tdserve.arrays import Flags, Floats, Rows, Sparse, concatenate, nbytes
from tdserve.kernels.compiled import kernel
from tdserve.learning.arena import copy_row, empty, unpack_rows
from tdserve.learning.transitions import Transitions, frozen_rows
from tdserve.state import State, pack_observations, take

_MOST_PARTS = 64


class Buffer:
    def __init__(self, size: int, sparse: bool, traced: bool) -> None:
        self._sparse = sparse
        self._names = ("obs", "next_obs", "trace")[: 2 + traced]
        rows, none = empty(size, sparse), np.zeros(0)
        self._empty = _batch(none, none, *[rows] * len(self._names))
        self.clear()

    def clear(self) -> None:
        self._joined: list[Transitions] = []
        self._parts: list[Transitions] = []
        self.count = 0
        self.nbytes = 0

    def append(self, batch: Transitions) -> None:
        every = np.ones(len(batch.reward), bool)
        wanted = {"obs": every, "next_obs": batch.discount != 0, "trace": every}
        rows = [_copy(getattr(batch, name), wanted[name]) for name in self._names]
        self._parts.append(_batch(batch.reward.copy(), batch.discount.copy(), *rows))
        self.count += len(every)
        # Without a sparse part's first offset, so that this does not depend on the cuts.
        self.nbytes += 17 * len(every) + sum(nbytes(part) - 8 * self._sparse for part in rows)
        if len(self._parts) == _MOST_PARTS:  # One-row parts would weigh more than their rows.
            self._joined.append(self._join(self._parts))
            self._parts = []

    def rows(self) -> Transitions:
        """Everything held. Where the discount is 0, `next_obs` is empty or zero."""
        whole = self._join(self._joined + self._parts or [self._empty])
        self._joined, self._parts = [whole], []
        return whole

    def state(self) -> State:
        rows = self.rows()
        state = {"reward": rows.reward, "discount": rows.discount}
        for name in self._names:
            state |= pack_observations(name, getattr(rows, name))
        return state

    def load(self, state: State, count: int, extent: int) -> None:
        reward = take(state, "reward", np.float64, [count])
        discount = take(state, "discount", np.float64, [count], low=0, high=1)
        rows = (unpack_rows(state, name, count, extent, self._sparse) for name in self._names)
        self.append(_batch(reward, discount, *rows))

    def _join(self, parts: list[Transitions]) -> Transitions:
        if len(parts) == 1:
            return parts[0]
        names = "reward", "discount", *self._names
        return _batch(*(concatenate([getattr(part, n) for part in parts]) for n in names))  # type: ignore[arg-type]


def _batch(reward: Floats, discount: Floats, *rows: Rows) -> Transitions:
    """The rows are φ, φ′ and, if it is not φ, z."""
    obs, next_obs, trace, *_ = *rows, rows[0]
    return Transitions(obs, reward, next_obs, discount, discount == 0, trace)


@kernel
def _copy_wanted(copy: Sparse, rows: Sparse, wanted: Flags) -> None:
    for i in range(len(wanted)):
        copy.indptr[i + 1] = copy.indptr[i]
        if wanted[i]:
            copy_row(copy, i, rows, i)


def _copy(rows: Rows, wanted: Flags) -> Rows:
    """A copy in which the rows that are not wanted are empty."""
    if not isinstance(rows, Sparse):
        copy: Floats = rows.copy()
        copy[~wanted] = 0
        return copy
    most = rows.indptr[-1] - rows.indptr[0]
    kept = Sparse(np.zeros(len(rows.indptr), np.int64), np.empty(most, np.int64), np.empty(most))
    _copy_wanted(kept, cast("Sparse", frozen_rows(rows)), wanted)
    entries = slice(kept.indptr[-1])
    return Sparse(kept.indptr, kept.indices[entries], kept.values[entries])
