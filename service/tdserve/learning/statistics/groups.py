"""Rows grouped by a hash of their episode's id, whose spread measures the sampling error.

Blocks of time miss what one customer, patient or machine has in common with itself. A group holds
all of an id's rows, so groups are independent wherever ids are.
"""

from functools import partial

import numpy as np

from tdserve.arrays import NO_EPISODE, Floats, Ints
from tdserve.kernels.compiled import entry, is_dense, kernel, mixed, width
from tdserve.learning.statistics.blocks import FEWEST, Measure, Moves
from tdserve.learning.statistics.grouped import (
    Grouped,
    GroupSums,
    Shares,
    add_to_a,
    add_to_b,
    count_row,
    has_space,
)
from tdserve.learning.statistics.solvers import Solution
from tdserve.learning.statistics.solvers.solution import inverse
from tdserve.learning.statistics.sums import System
from tdserve.learning.transitions import Transitions, width_of

GROUPS = 32
_HEAVIEST = 1 / 4
"""The most that the squares of the groups' shares may add up to, as with four equal groups."""


@kernel
def _add(batch: Transitions, episodes: Ints, first: int, sums: Grouped, drop: Floats) -> int:
    """Add rows from `first` on, for as long as there is space. Returns the row that it reached."""
    z, obs, ahead = batch.trace, batch.obs, batch.next_obs
    for i in range(first, len(episodes)):
        if episodes[i] == NO_EPISODE:
            continue
        both = width(obs, i) + width(ahead, i)
        if not has_space(sums, z, width(z, i) + both, width(z, i) * both):
            return i
        group = int(np.int64(mixed(np.uint64(episodes[i])) % np.uint64(GROUPS)))
        count_row(sums, group, obs, i)
        add_to_b(sums, group, batch.reward[i], z, i)
        if is_dense(z):  # One pass over the group's matrix will do.
            for k in range(drop.shape[1]):
                drop[0, k] = entry(obs, i, k)[1] - batch.discount[i] * entry(ahead, i, k)[1]
            add_to_a(z, i, drop, 0, 1.0, sums, group)
            continue
        add_to_a(z, i, obs, i, 1.0, sums, group)
        if batch.discount[i] != 0:
            add_to_a(z, i, ahead, i, -batch.discount[i], sums, group)
    return len(episodes)


class Groups(GroupSums):
    def __init__(self, size: int, sparse: bool, reference: Floats) -> None:
        super().__init__(GROUPS, size, sparse, reference)

    def update(self, batch: Transitions, episodes: Ints) -> None:
        i, drop = 0, np.empty((1, len(self._reference)))
        while (i := _add(batch, episodes, i, self.grouped, drop)) < len(episodes):
            reach, both = width_of(batch.trace, i), width_of(batch.obs, i)
            both += width_of(batch.next_obs, i)
            self.reserve(reach + both, reach * both)

    def measure(self, transitions: int) -> Measure | None:
        """None where ids are too few, or most rows have none."""
        counts = self._counts[self._counts > 0]
        if len(counts) < FEWEST or 2 * counts.sum() < transitions:
            return None
        if counts @ counts > _HEAVIEST * counts.sum() ** 2:
            return None
        return partial(_measure, self.frozen(), transitions)


def _measure(shares: Shares, transitions: int, system: System, solution: Solution) -> Moves:
    used = shares.counts > 0
    residuals, energy = (rows[used] for rows in shares.over(system, solution.theta))
    total, groups = energy.sum(axis=0), len(energy)
    parts = energy * inverse(total)
    # The residuals add up to 0, but for rows that were left out or summed at an earlier solution.
    residuals -= parts * residuals.sum(axis=0)
    residuals *= transitions / shares.counts.sum()
    # A group that holds the share h of a feature pulls the solution that far its own way.
    shown = (1 - np.square(parts).sum(axis=0)) * groups / (groups - 1) * (total > 0)
    moves = solution.correction(residuals)
    return Moves(moves, transitions / groups, shown.clip(0, 1), successive=False)
