"""The stream in blocks of equal length, whose spread measures the sampling error (batch means).

A block holds Σ f(θ̃) over its transitions, where θ̃ is the reference: a recent LSTD solution. It
also holds Σ θ̃, with which a read moves that sum to today's solution, and each feature's energy.
All three add up when two blocks merge.
"""

import numpy as np

from tdserve.arrays import Floats
from tdserve.learning.kernels.compiled import LARGEST, entry, kernel, value_drop, width
from tdserve.learning.traces import trace
from tdserve.learning.transitions import Transitions
from tdserve.state import State, require, take

RESIDUAL, ENERGY, REFERENCE = range(3)
SHORTEST = 16
MOST = 64
_BOUND = 1e306  # on a saved sum, so that all the blocks together stay finite


def block_length(transitions: int) -> int:
    """It doubles whenever there would be `MOST` blocks."""
    return SHORTEST << (transitions // (SHORTEST * MOST)).bit_length()


@kernel
def _add(batch: Transitions, block: Floats) -> None:
    z = trace(batch)
    for i in range(len(batch.reward)):
        error = batch.reward[i] - value_drop(batch, i, block[REFERENCE])
        if not abs(error) <= LARGEST:
            error = 0.0  # A wild reference is no reason to refuse a batch.
        for k in range(width(z, i)):
            j, x = entry(z, i, k)
            block[RESIDUAL, j] += error * x
            block[ENERGY, j] += x * x


class Blocks:
    def __init__(self) -> None:
        self._open: Floats = np.zeros((3, 0))
        """The block being filled. Its third row is the reference itself."""
        self.closed: Floats = np.zeros((0, 3, 0))
        """As wide as the extent when the last one closed. Replaced, never changed in place."""

    @property
    def nbytes(self) -> int:
        return self._open.nbytes + self.closed.nbytes

    def grow(self, start: Floats) -> None:
        """`start` is the initial θ of every feature, the new ones too."""
        old = self._open
        self._open = np.zeros((3, len(start)))
        self._open[REFERENCE] = start
        self._open[:, : old.shape[1]] = old

    @property
    def reference(self) -> Floats:
        reference: Floats = self._open[REFERENCE]
        return reference

    def update(self, batch: Transitions) -> None:
        _add(batch, self._open)

    def close(self, transitions: int, start: Floats) -> None:
        """End a block. `start` is the initial θ of the features seen so far."""
        length = block_length(transitions - 1)
        block = self._open[:, : len(start)] * [[1], [1], [length]]
        self._open[:REFERENCE] = 0
        closed = np.concatenate([widened(self.closed, start * length), [block]])
        self.closed = closed[::2] + closed[1::2] if len(closed) == MOST else closed

    def refer_to(self, theta: Floats) -> None:
        """Change the reference, between two blocks."""
        self._open[REFERENCE, : len(theta)] = theta

    def state(self, extent: int) -> State:
        return {"open": np.ascontiguousarray(self._open[:, :extent]), "closed": self.closed}

    def load(self, state: State, transitions: int, extent: int) -> None:
        count = transitions // block_length(transitions)
        closed = take(state, "closed", np.float64, [count, 3, None], low=-_BOUND, high=_BOUND)
        opened = take(state, "open", np.float64, [3, extent], low=-_BOUND, high=_BOUND)
        require((np.abs(opened[REFERENCE]) <= LARGEST).all(), "the reference is out of range")
        require(closed.shape[2] <= extent, "the blocks have too many features")
        self.closed, self._open[:, :extent] = closed.copy(), opened


def widened(closed: Floats, summed_start: Floats) -> Floats:
    """Blocks with columns for features that appeared later, whose reference was their start."""
    count, _, old = closed.shape
    if old == len(summed_start):
        return closed
    wide = np.zeros((count, 3, len(summed_start)))
    wide[:, REFERENCE] = summed_start
    wide[:, :, :old] = closed
    return wide
