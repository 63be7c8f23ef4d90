"""Rows grouped by their episode's id, whose spread measures the sampling error.

Blocks of time miss what one customer, patient or machine has in common with itself. A group holds
all of an id's rows, so groups are independent wherever ids are.
"""

from functools import partial

import numpy as np

from tdserve.arrays import NO_EPISODE, Floats, Ints
from tdserve.kernels.compiled import inlined, kernel, mixed
from tdserve.learning.parts import Progress
from tdserve.learning.statistics.blocks import FEWEST, Measure, Moves
from tdserve.learning.statistics.grouped import (
    Grouped,
    GroupSums,
    Shares,
    add_transition,
    has_space_for,
)
from tdserve.learning.statistics.solvers import Solution
from tdserve.learning.statistics.solvers.solution import inverse
from tdserve.learning.statistics.sums import System
from tdserve.learning.transitions import Transitions
from tdserve.state import State, take

GROUPS = 32
_HEAVIEST = 1 / 4
"""The most that the squares of the groups' shares may add up to, as with four equal groups."""


@inlined
def _group_of(episode: int, founders: Ints) -> int:
    """The first ids get a group each, since a few that shared one would count as fewer still."""
    found = GROUPS
    for group in range(GROUPS):
        found = group if founders[group] == episode else found
    if found == GROUPS and founders[-1] == NO_EPISODE:
        found = 0
        while founders[found] != NO_EPISODE:
            found += 1
        founders[found] = episode
    return found if found < GROUPS else int(np.int64(mixed(np.uint64(episode)) % np.uint64(GROUPS)))


@kernel
def _add(batch: Transitions, episodes: Ints, first: int, founders: Ints, sums: Grouped) -> int:
    """Add rows from `first` on, for as long as there is space. Returns the row that it reached."""
    for i in range(first, len(episodes)):
        if episodes[i] != NO_EPISODE:
            if not has_space_for(sums, batch, i):
                return i
            add_transition(sums, _group_of(episodes[i], founders), batch, i)
    return len(episodes)


class Groups(GroupSums):
    def __init__(self, size: int, sparse: bool, reference: Floats) -> None:
        super().__init__(GROUPS, size, sparse, reference)
        self._founders = np.full(GROUPS, NO_EPISODE)

    def update(self, batch: Transitions, episodes: Ints) -> None:
        i = 0
        while (i := _add(batch, episodes, i, self._founders, self.grouped)) < len(episodes):
            self.reserve_for(batch, i)

    def state(self) -> State:
        return super().state() | {"founders": self._founders}

    def load(self, state: State, extent: int) -> None:
        super().load(state, extent)
        self._founders = take(state, "founders", np.int64, [GROUPS]).copy()

    def measure(self, progress: Progress) -> Measure | None:
        """None where ids are too few, or most rows have none."""
        counts, mass = self._counts[self._counts > 0] / progress.weight, progress.mass
        if len(counts) < FEWEST or 2 * counts.sum() < mass:
            return None
        if counts @ counts > _HEAVIEST * counts.sum() ** 2:
            return None
        return partial(_measure, self.frozen(progress.weight), mass)


def _measure(shares: Shares, mass: float, system: System, solution: Solution) -> Moves:
    used = shares.counts > 0
    residuals, energy = (rows[used] for rows in shares.over(system, solution.theta))
    total, groups = energy.sum(axis=0), len(energy)
    parts = energy * inverse(total)
    # The residuals add up to 0, but for rows that were left out or summed at an earlier solution.
    residuals -= parts * residuals.sum(axis=0)
    residuals *= mass / shares.counts.sum()
    # A group that holds the share h of a feature pulls the solution that far its own way.
    shown = (1 - np.square(parts).sum(axis=0)) * groups / (groups - 1) * (total > 0)
    moves = solution.correction(residuals)
    return Moves(moves, mass / groups, shown.clip(0, 1), successive=False)
