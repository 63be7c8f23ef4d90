"""A batch as the kernels take it, and the few things that NumPy code does with its rows."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from tdserve.arrays import Flags, Floats, Ints, Rows, Sparse
from tdserve.kernels.compiled import dot, inlined

Array = TypeVar("Array", bound=NDArray[Any])


class Transitions(NamedTuple):
    """Row i went from features `obs[i]` to `next_obs[i]`.

    `discount` is 0 on a terminated row, and wherever it is 0 `next_obs` means nothing.
    """

    obs: Rows
    reward: Floats
    next_obs: Rows
    discount: Floats
    terminated: Flags

    def frozen(self) -> "Transitions":
        """Read-only views. To Numba a writable array is another type, and another compilation."""
        return Transitions(
            _frozen_rows(self.obs),
            _frozen(self.reward),
            _frozen_rows(self.next_obs),
            _frozen(self.discount),
            _frozen(self.terminated),
        )

    def part(self, start: int, stop: int) -> "Transitions":
        """Views of some rows. Sparse rows keep their offsets into the whole batch's entries."""
        if start == 0 and stop == len(self.reward):
            return self
        return Transitions(
            _part(self.obs, start, stop),
            self.reward[start:stop],
            _part(self.next_obs, start, stop),
            self.discount[start:stop],
            self.terminated[start:stop],
        )


@inlined
def value_drop(batch: Transitions, i: int, theta: Floats) -> float:
    """θᵀφ − β θᵀφ′, so that the TD error is the reward less this."""
    drop = dot(batch.obs, i, theta)
    if batch.discount[i] != 0:
        drop -= batch.discount[i] * dot(batch.next_obs, i, theta)
    return drop


def _frozen_rows(rows: Rows) -> Rows:
    if isinstance(rows, Sparse):
        return Sparse(_frozen(rows.indptr), _frozen(rows.indices), _frozen(rows.values))
    return _frozen(rows)


def row_sums(rows: Sparse, terms: Floats) -> Floats:
    """Add up, row by row, a term for each entry."""
    count = len(rows.indptr) - 1
    owners = np.repeat(np.arange(count), np.diff(rows.indptr))
    return np.bincount(owners, terms, count).astype(np.float64, copy=False)


def values_of(rows: Rows, weights: Callable[[slice | Ints], Floats]) -> Floats:
    """θᵀφ for each row, asking only for the weights that the rows need. It may overflow."""
    with np.errstate(all="ignore"):
        if isinstance(rows, Sparse):
            return row_sums(rows, rows.values * weights(rows.indices))
        values: Floats = np.vecdot(rows, weights(slice(rows.shape[1])))
        return values


def _frozen(array: Array) -> Array:
    view: Array = np.ascontiguousarray(array).view()  # type: ignore[assignment]
    view.setflags(write=False)
    return view


def _part(rows: Rows, start: int, stop: int) -> Rows:
    if isinstance(rows, Sparse):
        return Sparse(rows.indptr[start : stop + 1], rows.indices, rows.values)
    return rows[start:stop]
