"""What every solver gives."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from tdserve.arrays import Flags, Floats
from tdserve.kernels.compiled import LARGEST
from tdserve.learning.statistics.sums import SMALLEST_ENERGY, Matrix, System

FEWEST_VISITS = 20
"""An interval needs about this many transitions from states like the one asked about."""
ENOUGH_VISITS = FEWEST_VISITS * (1 - 1e-9)
"""The same, for a count that may have been rounded down."""


class Solution(ABC):
    """The fixed point of the data, by LSTD. Where the data says nothing, θ stays at its start."""

    dense = False
    """Whether `covers` makes a number for each feature of each row."""
    theta: Floats
    unique: bool
    """Whether θ is the one fixed point. If not, it is only the best that was found."""
    usable: bool
    """Whether θ is right for all but the states that have no finite value."""
    rank: int | None
    """Of G. None where that would take a dense factorisation."""
    tame_from = 0
    """With fewer rows, overlapping features all but interpolate them, which makes θ wild."""

    def _adopt(self, theta: Floats, start: Floats, *, unique: bool, usable: bool) -> None:
        sane = bool((np.abs(theta) <= LARGEST).all())
        self.theta = theta if sane else start
        self.unique, self.usable = unique and sane, usable and sane

    @abstractmethod
    def correction(self, residuals: Floats) -> Floats:
        """A⁻¹ times each row, to at least the few digits that an interval needs."""

    @abstractmethod
    def covers(self, rows: Matrix) -> Flags:
        """Whether the data holds `FEWEST_VISITS` transitions like each row."""

    @abstractmethod
    def whitened(self, residuals: Floats) -> Floats:
        """Each row in coordinates where its squared length is about rowᵀ G⁻¹ row."""

    @abstractmethod
    def stable(self) -> bool | None:
        """Whether the fixed point is a sum of discounted rewards, which it is on policy.

        That is so where A, whitened by G, has no eigenvalue left of 0. None means unknown.
        """

    def entangled(self) -> Flags:
        """The features that are known to be combinations of others."""
        return np.zeros(len(self.theta), bool)

    def beyond(self, a: Matrix) -> Floats:
        """Of the combinations of features that φ has never shown, the one that φ′ shows most.

        It has the size of a feature of energy 1, and is zero if there is none.
        """
        return np.zeros(len(self.theta))

    @abstractmethod
    def smallest_eigenvalue(self) -> float:
        """Of G."""


class SparseSolution(Solution):
    def _restrict(self, system: System, free: Flags) -> sparse.csr_array:
        """A for the features to be solved for. The others stay at their start."""
        self._gram, self._energy, self.free = system.gram, system.energy, free
        self._coverage = np.column_stack([np.ones(len(free)), inverse(self._energy), ~free])
        return sparse.csr_array(system.a if free.all() else system.a[free][:, free])

    def covers(self, rows: Matrix) -> Flags:
        weight, rarity, fixed = ((rows * rows) @ self._coverage).T
        covered: Flags = (rarity * FEWEST_VISITS <= (1 + 1e-9) * weight) & (fixed == 0)
        return covered

    def whitened(self, residuals: Floats) -> Floats:
        """By G's row sums, which for a tile code is exact for a gap that varies slowly."""
        lower = self._gram
        sums = lower.sum(axis=0) + lower.sum(axis=1) - self._energy
        return residuals * np.sqrt(inverse(sums))


def inverse(energy: Floats) -> Floats:
    """1 / energy, and 0 for a feature that was never seen."""
    return np.divide(1, energy, out=np.zeros(len(energy)), where=energy > SMALLEST_ENERGY)
