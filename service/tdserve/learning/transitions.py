"""A batch as the kernels take it, and the few things that NumPy code does with its rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tdserve.arrays import Flags, Floats, Ints, Rows, Sparse, read_only
from tdserve.kernels.compiled import dot, inlined

_SAME = np.zeros((0, 0))
_EQUAL = read_only(np.zeros(0))


class Transitions(NamedTuple):
    """Row i went from features `obs[i]` to `next_obs[i]`.

    `discount` is 0 on a terminated row, and wherever it is 0 `next_obs` means nothing.
    """

    obs: Rows
    reward: Floats
    next_obs: Rows
    discount: Floats
    terminated: Flags
    trace: Rows = _SAME
    """The z that multiplies the TD error; see `traces.py`. Left out, `frozen` makes it `obs`."""
    weight: Floats = _EQUAL
    """See `forgetting.py`. Empty where all rows weigh 1, so kernels read it with `weight_of`."""
    ratio: Floats = _EQUAL
    """The importance ratio ρ, which z already holds. Likewise read with `ratio_of`."""

    @property
    def traced(self) -> bool:
        """Whether z is anything other than φ."""
        return self.trace is not _SAME and self.trace is not self.obs

    def mapped(self, change: Callable[[Rows], Rows]) -> "Transitions":
        """With this change made to φ, φ′ and z."""
        obs, next_obs = change(self.obs), change(self.next_obs)
        trace = change(self.trace) if self.traced else _SAME if self.trace is _SAME else obs
        return Transitions(
            obs,
            self.reward,
            next_obs,
            self.discount,
            self.terminated,
            trace,
            self.weight,
            self.ratio,
        )

    def frozen(self) -> "Transitions":
        """Read-only views. To Numba a writable array is another type, and another compilation."""
        obs, reward, next_obs, discount, ended, trace, weight, ratio = self.mapped(frozen_rows)
        return Transitions(
            obs,
            read_only(reward),
            next_obs,
            read_only(discount),
            read_only(ended),
            obs if trace is _SAME else trace,
            weight if weight is _EQUAL else read_only(weight),
            ratio if ratio is _EQUAL else read_only(ratio),
        )

    def part(self, start: int, stop: int) -> "Transitions":
        """Views of some rows."""
        if start == 0 and stop == len(self.reward):
            return self
        rows = slice(start, stop)
        obs, reward, next_obs, discount, ended, trace, weight, ratio = self.mapped(
            lambda whole: part_of(whole, start, stop)
        )
        weight = weight if weight is _EQUAL else weight[rows]
        ratio = ratio if ratio is _EQUAL else ratio[rows]
        return Transitions(
            obs, reward[rows], next_obs, discount[rows], ended[rows], trace, weight, ratio
        )


@inlined
def weight_of(batch: Transitions, i: int) -> float:
    return float(batch.weight[i]) if len(batch.weight) else 1.0


@inlined
def ratio_of(batch: Transitions, i: int) -> float:
    return float(batch.ratio[i]) if len(batch.ratio) else 1.0


@inlined
def value_drop(batch: Transitions, i: int, theta: Floats) -> float:
    """θᵀφ − β θᵀφ′, so that the TD error is the reward less this."""
    drop = dot(batch.obs, i, theta)
    if batch.discount[i] != 0:
        drop -= batch.discount[i] * dot(batch.next_obs, i, theta)
    return drop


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


def width_of(rows: Rows, i: int) -> int:
    """How many entries row i stores."""
    return int(rows.indptr[i + 1] - rows.indptr[i]) if isinstance(rows, Sparse) else rows.shape[1]


def frozen_rows(rows: Rows) -> Rows:
    if isinstance(rows, Sparse):
        return Sparse(read_only(rows.indptr), read_only(rows.indices), read_only(rows.values))
    return read_only(rows)


def part_of(rows: Rows, start: int, stop: int) -> Rows:
    """Sparse rows keep their offsets into the whole's entries."""
    if isinstance(rows, Sparse):
        return Sparse(rows.indptr[start : stop + 1], rows.indices, rows.values)
    return rows[start:stop]
