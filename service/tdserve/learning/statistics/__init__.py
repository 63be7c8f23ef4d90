"""A session's statistics: the sums, the blocks, and when their reference solution is renewed."""

import numpy as np

from tdserve.arrays import Floats
from tdserve.learning.kernels.compiled import kernel, value_drop
from tdserve.learning.parts import Part, Progress, until_multiple
from tdserve.learning.statistics.blocks import MOST, SHORTEST, Blocks, block_length
from tdserve.learning.statistics.fit import Fit
from tdserve.learning.statistics.sums import Sums
from tdserve.learning.transitions import Transitions
from tdserve.state import State


@kernel
def _td_errors(batch: Transitions, theta: Floats, errors: Floats) -> None:
    for i in range(len(errors)):
        errors[i] = batch.reward[i] - value_drop(batch, i, theta)


class Statistics(Part):
    def __init__(self, size: int, initial: Floats, progress: Progress) -> None:
        self._initial = initial
        self._progress = progress
        self._sums = Sums(size)
        self._blocks = Blocks()
        self._blocks.grow(self.start(size))
        self._fit: Fit | None = None
        self.renewal: Fit | None = None
        """The fit behind the reference, if that has just been renewed."""

    @staticmethod
    def bytes_for(size: int) -> int:
        return Sums.bytes_for(size) + 8 * 3 * MOST * size

    @property
    def nbytes(self) -> int:
        return self._sums.nbytes * (1 if self._fit is None else 3) + self._blocks.nbytes

    @property
    def saved_bytes(self) -> int:
        return Sums.bytes_for(self._progress.extent) + self._blocks.nbytes

    def start(self, size: int) -> Floats:
        """The initial θ of the first features."""
        return self._initial[:size].copy() if len(self._initial) else np.zeros(size)

    def grow(self, size: int) -> None:
        self._sums.grow(size)
        self._blocks.grow(self.start(size))

    @property
    def due_in(self) -> int:
        return until_multiple(block_length(self._progress.transitions), self._progress.transitions)

    def update(self, batch: Transitions) -> None:
        self.forget_fit()
        self._sums.update(batch)
        self._blocks.update(batch)

    def td_errors(self, batch: Transitions) -> Floats:
        """Under the reference solution."""
        errors = np.empty(len(batch.reward))
        _td_errors(batch, self._blocks.reference, errors)
        return errors

    def settle(self) -> None:
        """Close the full block, and renew the reference if that is due."""
        transitions, extent = self._progress.transitions, self._progress.extent
        self._blocks.close(transitions, self.start(extent))
        if _renewal_due(transitions, extent):
            self.renewal = self.fit()
            self._blocks.refer_to(self.renewal.solution.theta)

    def sums(self) -> tuple[Floats, Floats, Floats]:
        """Live views of A, b and G over the features seen. G is right on and below its diagonal."""
        return self._sums.parts(self._progress.extent)

    def fit(self) -> Fit:
        if self._fit is None:
            start = self.start(self._progress.extent)
            self._fit = Fit(self.sums(), self._blocks.closed, self._progress.transitions, start)
        return self._fit

    def forget_fit(self) -> None:
        """Free the copy of the sums that the last fit holds."""
        self._fit = self.renewal = None

    def state(self) -> State:
        extent = self._progress.extent
        return self._sums.state(extent) | self._blocks.state(extent)

    def load(self, state: State) -> None:
        self.forget_fit()
        self._sums.load(state, self._progress.extent)
        self._blocks.load(state, self._progress.transitions, self._progress.extent)


def _renewal_due(transitions: int, extent: int) -> bool:
    """A solve costs O(d³), so they come at geometric counts, later and rarer the larger d is."""
    odd_part = transitions // (transitions & -transitions)
    if transitions < max(SHORTEST, extent * extent // 256):
        return False
    if extent <= 128:
        return odd_part in (1, 3)
    return odd_part == 1 and (extent <= 1024 or transitions.bit_length() % 2 == 1)
