"""The one statistic that costs O(d): the mean TD error of any θ over the whole stream.

At long horizons the slow part of TD's error is nearly a constant, and this is what shows it. Each
row is weighted by v = wᵀz, for a fixed probe w that makes wᵀφ 1 wherever the features allow. Then

    Σ v δ(θ) = Σ v r − θᵀ Σ v (φ − β φ′)

which is 0 at the data's fixed point, whether or not the features can express a constant.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tdserve.arrays import Floats, Ints, Rows, grown
from tdserve.kernels.compiled import add_row, dot, entry, inlined, is_dense, kernel, width
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.parts import Part, Progress
from tdserve.learning.transitions import Transitions, weight_of
from tdserve.state import Fields, State, take

_TOTALS = Fields()
SURVEYED = _TOTALS.add("the count of rows surveyed", 0, 2**53)
ROWS = _TOTALS.add("the count of rows summed", 0, 2**53)
REWARD = _TOTALS.add("the sum of v r")
WEIGHT = _TOTALS.add("the sum of v")
SQUARE = _TOTALS.add("the sum of v²", low=0)
LOSS = _TOTALS.add("the sum of 1 − β", low=0)
LOSS_SQUARE = _TOTALS.add("the sum of (1 − β)²", low=0)

_SURVEY = 32
"""The dense rows from which the probe is chosen. For sparse rows it is all ones, or
a record's constant."""
_HEAVIEST = 1e70
"""A row whose v is larger is left out, so that no sum overflows."""


class Shortfall(NamedTuple):
    mean_error: float
    """Σ v δ / √(n Σ v²), which for a constant v is the mean TD error."""
    rows: int
    """The n transitions that it rests on."""


@inlined
def _weight(rows: Rows, i: int, probe: Floats) -> float:
    if is_dense(rows):
        return dot(rows, i, probe)
    total = 0.0
    for k in range(width(rows, i)):
        j, x = entry(rows, i, k)
        total += x if np.int64(j) < len(probe) or not len(probe) else 0.0
    return total


@kernel
def _add(batch: Transitions, probe: Floats, drops: Floats, totals: Floats) -> None:
    for i in range(len(batch.reward)):
        v = _weight(batch.trace, i, probe)
        if not abs(v) <= _HEAVIEST:
            continue
        w = weight_of(batch, i)
        add_row(drops, w * v, batch.obs, i)
        if batch.discount[i] != 0:
            add_row(drops, -w * v * batch.discount[i], batch.next_obs, i)
        totals[ROWS] += w
        totals[REWARD] += w * v * batch.reward[i]
        totals[WEIGHT] += w * v
        totals[SQUARE] += w * v * v
        totals[LOSS] += w * (1 - batch.discount[i])
        totals[LOSS_SQUARE] += w * (1 - batch.discount[i]) ** 2


class Level(Part):
    def __init__(self, blueprint: Blueprint, size: int, progress: Progress) -> None:
        self._progress = progress
        self._sparse = sparse = blueprint.sparse
        self._drops = np.zeros(size)
        self._totals = np.zeros(len(_TOTALS))
        self._range = np.zeros((2, 0 if sparse else size))
        """Each dense feature's least and greatest value in the survey."""
        self._probe = np.ones(blueprint.constants if sparse else 0)
        """Empty where it is all ones."""

    @property
    def nbytes(self) -> int:
        return self._drops.nbytes + self._range.nbytes + self._probe.nbytes

    @property
    def saved_bytes(self) -> int:
        return self._range.nbytes + 16 * self._progress.touched if self._totals.any() else 0

    def grow(self, size: int) -> None:
        self._drops = grown(self._drops, size)

    @property
    def _to_survey(self) -> int:
        return 0 if self._sparse else max(_SURVEY - int(self._totals[SURVEYED]), 0)

    @property
    def due_in(self) -> int:
        return self._to_survey or super().due_in

    def update(self, batch: Transitions) -> None:
        if not self._to_survey:
            _add(batch, self._probe, self._drops, self._totals)
            return
        rows = np.vstack([batch.obs, self._range] if self._totals[SURVEYED] else [batch.obs])
        self._range = np.array([rows.min(axis=0), rows.max(axis=0)])
        self._totals[SURVEYED] += len(batch.reward)

    def settle(self) -> None:
        """Choose the probe: a constant feature if there is one, and else all in equal parts."""
        if self._sparse:
            return
        low, high = self._range
        extreme = np.where(high >= -low, high, low)
        seen = np.abs(extreme) > 1 / _HEAVIEST
        self._probe = 1 / np.where(seen, extreme, 1)
        if (constant := seen & (low == high)).any():
            self._probe *= np.arange(len(seen)) == constant.argmax()

    def rescale(self, factor: float) -> None:
        self._drops[np.flatnonzero(self._drops != 0)] *= factor  # Untouched memory costs nothing.
        self._totals[ROWS:] *= factor

    @property
    def is_even(self) -> bool:
        """Whether v has been the same in every row, so that the probe has found a constant."""
        rows, weight, square = self._totals[[ROWS, WEIGHT, SQUARE]]
        return bool(weight**2 > (1 - 1e-9) * rows * square)

    def shortfall(self, theta: Floats) -> Shortfall | None:
        rows, square = self._totals[[ROWS, SQUARE]]
        if not rows * square > 0:
            return None
        total = self._totals[REWARD] - self._drops[: len(theta)] @ theta
        mean = float(total / np.sqrt(rows) / np.sqrt(square))
        return Shortfall(mean, int(min(rows / self._progress.weight, self._progress.transitions)))

    def offset(self, estimate: Callable[[Ints], Floats]) -> tuple[Ints, Floats] | None:
        """The change to some weights that adds one constant to all values, and makes Σ δ zero.

        None where no constant is known, or where the sums have missed part of the stream. None
        too where ends of episodes, more than the discount, set the horizon: values near an end
        are right early, and to shift those makes the estimate swing ever wider.
        """
        rows, loss, loss_square = self._totals[[ROWS, LOSS, LOSS_SQUARE]]
        whole = rows >= max(self._progress.transitions - _SURVEY, _SURVEY)
        if not (whole and self.is_even and loss_square < loss / 4):
            return None
        features = np.flatnonzero(self._drops)
        total = self._totals[REWARD] - self._drops[features] @ estimate(features)
        # A state that was never left keeps its initial value.
        moved = np.flatnonzero(self._probe if len(self._probe) else self._progress.visits)
        direction = self._probe[moved] if len(self._probe) else np.ones(len(moved))
        return moved, direction * (total / (self._drops[moved] @ direction))

    def arrivals(self, states: Ints) -> Floats:
        """How often each of a table's states was reached, if it was never left."""
        return -self._drops[states] / self._progress.weight

    @staticmethod
    def fresh_state() -> State:
        return {"totals": np.zeros(len(_TOTALS))}

    def state(self) -> State:
        state: State = {"totals": self._totals}
        if self._totals.any():
            features = np.flatnonzero(self._drops)
            state |= {"range": self._range, "features": features, "drops": self._drops[features]}
        return state

    def load(self, state: State) -> None:
        self._totals = _TOTALS.take(state, "totals")
        if self._totals.any():
            self._range = take(state, "range", np.float64, self._range.shape).copy()
            last = self._progress.extent - 1
            features = take(state, "features", np.int64, [None], low=0, high=last)
            self._drops[features] = take(state, "drops", np.float64, [len(features)])
            self.settle()
