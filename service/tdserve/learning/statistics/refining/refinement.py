"""What every refinement gives."""

from abc import ABC, abstractmethod

from tdserve.arrays import Floats, Rows, Sparse
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.statistics.fit import Fit
from tdserve.learning.transitions import Transitions, row_sums


class Refinement(ABC):
    """The fixed point of a fit's data and of the rows added since. It leaves the fit alone."""

    def __init__(self, fit: Fit, blueprint: Blueprint) -> None:
        self._blueprint, self._features = blueprint, fit.system.features
        self.theta = blueprint.start(int(self._features.max()) + 1)
        """By the learner's numbers for the features, and not the fit's."""
        self.theta[self._features] = fit.solution.theta

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    def grow(self, size: int) -> None:
        """Make space for so many features, before any row names them."""
        if size > (old := len(self.theta)):
            self.theta = self._blueprint.extended(self.theta, max(size, old * 9 // 8))

    @abstractmethod
    def add(self, batch: Transitions) -> bool:
        """Each row has a weight, on the fit's scale. After False this is of no more use."""

    @abstractmethod
    def evidence(self, rows: Rows) -> tuple[Floats, Floats]:
        """How many transitions like each row the fit had, and how many there are now."""


def visits_like(rows: Sparse, visits: Floats) -> Floats:
    """From the visits of each entry's feature: their harmonic mean, as `covers` takes it."""
    squares = rows.values**2
    return row_sums(rows, squares) / row_sums(rows, squares / visits.clip(0))
