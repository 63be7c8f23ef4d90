"""CTD's centre θ̄ and the mean of its centres, at a cost that follows what an epoch touches.

A projection shrinks every weight. So the logarithms of the shrinks are added up, and each weight
is stamped with that sum when it is written: on a read it owes the difference.
"""

import math
from typing import NamedTuple

import numpy as np

from tdserve.arrays import Floats, Ints, Rows
from tdserve.kernels.cells import Cells
from tdserve.kernels.compiled import LARGEST, entry, is_dense, kernel, reduction, width
from tdserve.learning.transitions import Transitions
from tdserve.state import Fields, State, require

FIELDS = Fields()
THETA = FIELDS.add("a weight", -LARGEST, LARGEST)
STAMP = FIELDS.add("the sum of shrinks when a weight was written", low=0)
MEAN = FIELDS.add("a weight's mean over the centres", -2 * LARGEST, 2 * LARGEST)
VISITS = FIELDS.add("a feature's count of visits", low=0)
ENERGY = FIELDS.add("a feature's sum of squares", low=0)
PEAK = FIELDS.add("a feature's largest size", low=0)
START = FIELDS.add("an initial weight", -LARGEST, LARGEST)

_TOTALS = Fields()
SHRUNK = _TOTALS.add("the sum of shrinks", low=0)
SQUARE = _TOTALS.add("the centre's squared norm", low=0)
MEAN_SQUARE = _TOTALS.add("the mean's squared norm", low=0)


@reduction
def _value(rows: Rows, i: int, cells: Floats, shrunk: float) -> float:
    value = 0.0
    for k in range(width(rows, i)):
        j, x = entry(rows, i, k)
        # Only sparse rows leave weights unwritten.
        owed = 0.0 if is_dense(rows) else cells[STAMP, j] - shrunk
        value += x * cells[THETA, j] * (np.exp(owed) if owed else 1.0)
    return value


@kernel
def _td_errors(batch: Transitions, cells: Floats, shrunk: float, errors: Floats) -> None:
    for i in range(len(errors)):
        errors[i] = batch.reward[i] - _value(batch.obs, i, cells, shrunk)
        if batch.discount[i] != 0:
            errors[i] += batch.discount[i] * _value(batch.next_obs, i, cells, shrunk)


class Patch(NamedTuple):
    """A copy of the features that one epoch works on."""

    features: slice | Ints
    cells: Floats
    outside: float
    """The squared norm of all other weights."""
    mean_outside: float


class Centre:
    def __init__(self, size: int, sparse: bool, initial: Floats, radius: float | None) -> None:
        self._cells = Cells(FIELDS, size, sparse, initial)
        self.radius = math.inf if radius is None else radius
        self._totals = np.array([0.0, initial @ initial, 0.0])

    def grow(self, size: int) -> None:
        self._cells.grow(size)

    def td_errors(self, batch: Transitions) -> Floats:
        errors = np.empty(len(batch.reward))
        _td_errors(batch, self._cells.array, self._totals[SHRUNK], errors)
        return errors

    def theta(self, features: slice | Ints) -> Floats:
        return self._settled(self._cells.array[:, features])

    def mean(self, features: slice | Ints) -> Floats:
        cells = self._cells.array[:, features]
        mean = cells[MEAN] * self.shrink_for(self._totals[MEAN_SQUARE])
        return np.where(cells[VISITS] > 0, mean, self._settled(cells))

    def _settled(self, cells: Floats) -> Floats:
        shrunk = self._totals[SHRUNK]
        theta: Floats = cells[THETA] * (np.exp(cells[STAMP] - shrunk) if shrunk else 1.0)
        return theta

    def shrink_for(self, square: float) -> float:
        """The factor that brings a vector of this squared norm into the ball."""
        norm = math.sqrt(square)
        return self.radius / norm if norm > self.radius else 1.0

    def take(self, features: slice | Ints) -> Patch:
        cells = self._cells.take(features)
        cells[THETA] = self._settled(cells)
        outside = self._totals[SQUARE] - cells[THETA] @ cells[THETA]
        mean_outside = self._totals[MEAN_SQUARE] - cells[MEAN] @ cells[MEAN]
        return Patch(features, cells, max(float(outside), 0.0), max(float(mean_outside), 0.0))

    def put(self, patch: Patch, shrink: float) -> None:
        """Write a patch back, and multiply all other weights by `shrink`."""
        theta, mean = patch.cells[THETA], patch.cells[MEAN]
        self._totals[SHRUNK] -= math.log(max(shrink, math.ulp(0)))
        self._totals[SQUARE] = theta @ theta + patch.outside * shrink**2
        self._totals[MEAN_SQUARE] = mean @ mean + patch.mean_outside
        patch.cells[STAMP] = self._totals[SHRUNK]
        self._cells.array.T[patch.features] = patch.cells.T

    def state(self) -> State:
        return {"totals": self._totals, **self._cells.state()}

    def load(self, state: State) -> None:
        self._totals = _TOTALS.take(state, "totals")
        self._cells.load(state)
        stamps = self._cells.array[STAMP]
        require((stamps <= self._totals[SHRUNK]).all(), "a weight's stamp lies in the future")
