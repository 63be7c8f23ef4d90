"""The weight w = 2^(−age / half_life) with which a row counts in every sum.

Rows do not fade. Each new one weighs a little more than the last, and a read divides by the
latest weight. That is exact, and touches nothing that a row does not. So that nothing overflows,
weights start tiny, and every part scales its sums down whenever they have grown to 1.
"""

import math

import numpy as np

from tdserve.arrays import Floats, read_only
from tdserve.kernels.compiled import kernel
from tdserve.learning.parts import Part, Progress, until_multiple
from tdserve.learning.transitions import Transitions
from tdserve.state import Fields, State, require

ERA = 256
"""The half-lives from one scaling down to the next."""
LIGHTEST = 2.0**-ERA

_FIELDS = Fields()
WEIGHT = _FIELDS.add("the latest row's weight", LIGHTEST / 2, 2)
TOTAL = _FIELDS.add("the sum of all weights", 0, 2**54)


@kernel
def _weigh(growth: float, sums: Floats, weights: Floats) -> None:
    weight, total = sums[WEIGHT], sums[TOTAL]
    for i in range(len(weights)):
        weight *= growth
        total += weight
        weights[i] = weight
    sums[WEIGHT], sums[TOTAL] = weight, total


class Forgetting(Part):
    """It tells the monitor how the stream weighs, from which all other parts read it."""

    def __init__(self, half_life: float, progress: Progress) -> None:
        self._progress = progress
        self._growth = 2 ** (1 / half_life)
        self._era = period(half_life, ERA)
        self._sums = np.array([LIGHTEST, 0.0])
        self.publish()

    def weigh(self, batch: Transitions) -> Transitions:
        weights = np.empty(len(batch.reward))
        _weigh(self._growth, self._sums, weights)
        return batch._replace(weight=read_only(weights))

    def publish(self) -> None:
        self._progress.weight, self._progress.total_weight = self._sums.tolist()

    @property
    def due_in(self) -> int:
        return until_multiple(self._era, self._progress.transitions)

    @property
    def shrinkage(self) -> float | None:
        """What all weighted sums are to be multiplied by, if that is due now."""
        return None if self._progress.transitions % self._era else LIGHTEST / self._progress.weight

    def rescale(self, factor: float) -> None:
        self._sums *= factor
        self.publish()

    def state(self) -> State:
        return {"sums": self._sums}

    def load(self, state: State) -> None:
        self._sums = _FIELDS.take(state, "sums")
        self.publish()
        count, doublings = self._progress.transitions, math.log2(self._growth)
        weight = LIGHTEST * 2 ** (count % self._era * doublings)
        fits = math.isclose(self._progress.weight, weight, rel_tol=0.01)
        require(fits and min(count, 0.99) <= self._progress.mass <= count + 1, "a weight is wrong")


def longest_block(half_life: float) -> int:
    return math.ceil(half_life / 3)


def period(half_life: float, half_lives: int) -> int:
    """Whole blocks that last at most so many half-lives."""
    block = longest_block(half_life)
    return int(half_lives * half_life // block) * block


def weight_of_last(count: int, half_life: float | None, power: int = 1) -> float:
    """Σ w^power over the latest `count` rows."""
    if half_life is None:
        return count
    rate = -power * math.log(2) / half_life
    return math.expm1(rate * count) / math.expm1(rate)


def effective_rows(count: int, half_life: float | None) -> float:
    """(Σ w)² / Σ w²: so many rows of equal weight would leave the same sampling error."""
    return weight_of_last(count, half_life) ** 2 / (weight_of_last(count, half_life, 2) or 1)
