"""Blocks at O(d) each, for dense sums of over 1,024 features and for sessions of format 1.

A block holds Σ f(θ̃) over its transitions, where θ̃ is the reference: a recent LSTD solution. It
also holds Σ θ̃, with which a read moves that sum to today's solution, and each feature's energy.
All three add up when two blocks merge.

The move takes the pooled A for the block's own. Where features trend that is far off, and the
intervals come out too wide.
"""

from functools import partial

import numpy as np

from tdserve.arrays import Floats
from tdserve.kernels.compiled import LARGEST, add_row, entry, kernel, width
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.parts import Progress
from tdserve.learning.statistics.blocks import (
    FEWEST,
    Blocks,
    Measures,
    Moves,
    Stretches,
)
from tdserve.learning.statistics.solvers import Solution
from tdserve.learning.statistics.sums import SUM_BOUND, Sums, System
from tdserve.learning.transitions import Transitions, value_drop
from tdserve.state import State, require, take

RESIDUAL, ENERGY, REFERENCE = range(3)


@kernel
def _add(batch: Transitions, block: Floats) -> None:
    for i in range(len(batch.reward)):
        error = batch.reward[i] - value_drop(batch, i, block[REFERENCE])
        if not abs(error) <= LARGEST:
            error = 0.0  # A wild reference is no reason to refuse a batch.
        add_row(block[RESIDUAL], error, batch.trace, i)
        for k in range(width(batch.obs, i)):
            j, x = entry(batch.obs, i, k)
            block[ENERGY, j] += x * x


class ReferenceBlocks(Blocks):
    most = 64

    def __init__(self, size: int, progress: Progress, blueprint: Blueprint) -> None:
        self._progress = progress
        self._start = blueprint.start
        self._open: Floats = np.zeros((3, 0))
        """The block being filled. Its third row is the reference itself."""
        self._closed: Floats = np.zeros((0, 3, 0))
        """As wide as the extent when the last one closed. Replaced, never changed in place."""
        self.grow(size)

    @classmethod
    def bytes_for(cls, size: int) -> int:
        return 8 * 3 * cls.most * size

    @property
    def saved_bytes(self) -> int:
        return self._open.nbytes + self._closed.nbytes

    def grow(self, size: int) -> None:
        old = self._open
        self._open = np.zeros((3, size))
        self._open[REFERENCE] = self._start(size)
        self._open[:, : old.shape[1]] = old

    def add(self, batch: Transitions, sums: Sums) -> None:
        sums.update(batch)
        _add(batch, self._open)

    def close(self, sums: Sums) -> None:
        extent, length = self._progress.extent, self.length(self._progress.transitions - 1)
        block = self._open[:, :extent] * [[1], [1], [length]]
        self._open[:REFERENCE] = 0
        closed = np.concatenate([_widened(self._closed, self._start(extent) * length), [block]])
        self._closed = closed[::2] + closed[1::2] if len(closed) == self.most else closed

    def refer_to(self, theta: Floats) -> None:
        self._open[REFERENCE, : len(theta)] = theta

    def frozen(self, sums: Sums) -> Measures:
        start = self._start(self._progress.extent)
        count = self._progress.transitions
        measure = partial(_measure, self._closed, self.length(count), count, start)
        return Measures(measure, measure)

    def state(self) -> State:
        opened = np.ascontiguousarray(self._open[:, : self._progress.extent])
        return {"open": opened, "closed": self._closed}

    def load(self, state: State, sums: Sums) -> None:
        extent, transitions = self._progress.extent, self._progress.transitions
        shape = [transitions // self.length(transitions), 3, None]
        closed = take(state, "closed", np.float64, shape, low=-SUM_BOUND, high=SUM_BOUND)
        opened = take(state, "open", np.float64, [3, extent], low=-SUM_BOUND, high=SUM_BOUND)
        require((np.abs(opened[REFERENCE]) <= LARGEST).all(), "the reference is out of range")
        require(closed.shape[2] <= extent, "the blocks have too many features")
        self._closed, self._open[:, :extent] = closed.copy(), opened


def _measure(
    closed: Floats, length: int, transitions: int, start: Floats, system: System, solution: Solution
) -> Moves | None:
    # The first quarter was summed under poor references, whose error would pass for noise.
    kept = _widened(closed[len(closed) // 4 :], start * length)
    if len(kept) < FEWEST:
        return None
    # f(θ̂) = f(θ̃) − A (θ̂ − θ̃), with the pooled A standing in for the block's own.
    moves = solution.correction(kept[:, RESIDUAL])
    moves += (kept[:, REFERENCE] - length * solution.theta) / transitions
    shown = 1.0 * (kept[:, ENERGY].sum(axis=0) >= system.energy / 3)
    return Moves(
        moves, length, shown, stretches=Stretches.even(len(closed) // 4, len(closed), length)
    )


def _widened(closed: Floats, summed_start: Floats) -> Floats:
    """Blocks with columns for features that appeared later, whose reference was their start."""
    count, _, old = closed.shape
    if old == len(summed_start):
        return closed
    wide = np.zeros((count, 3, len(summed_start)))
    wide[:, REFERENCE] = summed_start
    wide[:, :, :old] = closed
    return wide
