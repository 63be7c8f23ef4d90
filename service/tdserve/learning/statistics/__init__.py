"""A session's statistics: the sums, the blocks, and when their reference solution is renewed."""

import numpy as np

from tdserve.arrays import Floats
from tdserve.learning.diagnostics.monitor import Monitor
from tdserve.learning.statistics.blocks import MOST, SHORTEST, Blocks, block_length
from tdserve.learning.statistics.fit import Fit
from tdserve.learning.statistics.sums import Sums
from tdserve.learning.transitions import Transitions
from tdserve.state import State


class Statistics:
    def __init__(self, size: int, initial: Floats, monitor: Monitor) -> None:
        self._initial = initial
        self._monitor = monitor
        self._sums = Sums(size)
        self._blocks = Blocks()
        self._blocks.grow(self.start(size))
        self._fit: Fit | None = None

    @staticmethod
    def bytes_for(size: int) -> int:
        return Sums.bytes_for(size) + 8 * 3 * MOST * size

    @property
    def nbytes(self) -> int:
        return self._sums.nbytes * (1 if self._fit is None else 3) + self._blocks.nbytes

    @property
    def saved_bytes(self) -> int:
        return Sums.bytes_for(self._monitor.extent) + self._blocks.nbytes

    def start(self, size: int) -> Floats:
        """The initial θ of the first features."""
        return self._initial[:size].copy() if len(self._initial) else np.zeros(size)

    def grow(self, size: int) -> None:
        self._sums.grow(size)
        self._blocks.grow(self.start(size))

    @property
    def room(self) -> int:
        """How many more rows the open block takes."""
        length = block_length(self._monitor.transitions)
        return length - self._monitor.transitions % length

    def update(self, batch: Transitions, errors: Floats) -> None:
        """Take at most `room` rows, and write their TD errors under the reference solution."""
        self.forget_fit()
        self._sums.update(batch)
        self._blocks.update(batch, errors)

    def settle(self) -> Fit | None:
        """Close the full block. If the reference was due for renewal, return the fit behind it."""
        transitions, extent = self._monitor.transitions, self._monitor.extent
        self._blocks.close(transitions, self.start(extent))
        if not _renewal_due(transitions, extent):
            return None
        fit = self.fit()
        self._blocks.refer_to(fit.solution.theta)
        return fit

    def sums(self) -> tuple[Floats, Floats, Floats]:
        """Live views of A, b and G over the features seen. G is right on and below its diagonal."""
        return self._sums.parts(self._monitor.extent)

    def fit(self) -> Fit:
        if self._fit is None:
            start = self.start(self._monitor.extent)
            self._fit = Fit(self.sums(), self._blocks.closed, self._monitor.transitions, start)
        return self._fit

    def forget_fit(self) -> None:
        """Free the copy of the sums that the last fit holds."""
        self._fit = None

    def state(self) -> State:
        extent = self._monitor.extent
        return self._sums.state(extent) | self._blocks.state(extent)

    def load(self, state: State) -> None:
        self.forget_fit()
        self._sums.load(state, self._monitor.extent)
        self._blocks.load(state, self._monitor.transitions, self._monitor.extent)


def _renewal_due(transitions: int, extent: int) -> bool:
    """A solve costs O(d³), so they come at geometric counts, later and rarer the larger d is."""
    odd_part = transitions // (transitions & -transitions)
    if transitions < max(SHORTEST, extent * extent // 256):
        return False
    if extent <= 128:
        return odd_part in (1, 3)
    return odd_part == 1 and (extent <= 1024 or transitions.bit_length() % 2 == 1)
