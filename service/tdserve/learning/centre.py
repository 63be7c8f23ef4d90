"""CTD's centre θ̄ and the mean of its centres, at a cost that follows the features an epoch touches.

A projection shrinks every weight. So the logarithms of the shrinks are added up, and each weight
is stamped with that sum when it is written: on a read it owes the difference.
"""

import math

import numpy as np

from tdserve.arrays import Floats, Ints, Rows
from tdserve.learning import gains
from tdserve.learning.compiled import LARGEST, entry, inlined, is_dense, kernel, reduction, width
from tdserve.learning.ledger import Ledger
from tdserve.learning.transitions import Transitions
from tdserve.state import State, take

THETA, STAMP, MEAN, VISITS, ENERGY, PEAK = range(6)
FIELDS = 6
SHRUNK, SQUARE, MEAN_SQUARE = range(3)


@inlined
def _note_peaks(rows: Rows, i: int, peaks: Floats) -> None:
    for k in range(width(rows, i)):
        j, x = entry(rows, i, k)
        peaks[j] = max(peaks[j], abs(x))


@kernel
def _count(batch: Transitions, visits: Floats, energy: Floats, peaks: Floats) -> None:
    for i in range(len(batch.reward)):
        _note_peaks(batch.obs, i, peaks)
        _note_peaks(batch.next_obs, i, peaks)
        for k in range(width(batch.obs, i)):
            j, x = entry(batch.obs, i, k)
            visits[j] += x != 0
            energy[j] += x * x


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


class Centre:
    def __init__(self, size: int, sparse: bool, initial: Floats, radius: float | None) -> None:
        self._ledger = Ledger(FIELDS, size, sparse, initial)
        self._initial = initial
        self.radius = math.inf if radius is None else radius
        self._totals = np.array([0.0, initial @ initial, 0.0])

    def grow(self, size: int) -> None:
        self._ledger.grow(size)

    def read(self, features: slice | Ints) -> Floats:
        cells = self._ledger.cells
        if not self._totals[SHRUNK]:
            return cells[THETA, features].copy()
        theta: Floats = cells[THETA, features] * np.exp(
            cells[STAMP, features] - self._totals[SHRUNK]
        )
        return theta

    def td_errors(self, batch: Transitions, errors: Floats) -> None:
        _td_errors(batch, self._ledger.cells, self._totals[SHRUNK], errors)

    def mean(self, features: slice | Ints) -> Floats:
        cells = self._ledger.cells
        mean = cells[MEAN, features] * self._shrink_for(self._totals[MEAN_SQUARE])
        return np.where(cells[VISITS, features] > 0, mean, self.read(features))

    def outside(self, theta: Floats) -> float:
        """The squared norm of the weights other than these, which are as they were read."""
        return max(float(self._totals[SQUARE] - theta @ theta), 0.0)

    def projected(self, theta: Floats, outside: float) -> tuple[Floats, float]:
        shrink = self._shrink_for(theta @ theta + outside)
        return theta * shrink, shrink

    def write(self, features: slice | Ints, theta: Floats, outside: float, shrink: float) -> None:
        """Set some weights, and multiply the rest, whose squared norm was `outside`, by `shrink`."""
        self._totals[SHRUNK] -= math.log(max(shrink, math.ulp(0)))
        self._totals[SQUARE] = theta @ theta + outside * shrink**2
        self._ledger.cells[THETA, features] = theta
        self._ledger.cells[STAMP, features] = self._totals[SHRUNK]

    def count(self, batch: Transitions, features: slice | Ints, theta: Floats) -> "Tally":
        """Add an epoch to its features' counts."""
        cells = self._ledger.cells
        old = np.ascontiguousarray(cells[VISITS:, features])
        new = old.copy()
        _count(batch.frozen(), *new)
        cells[VISITS:, features] = new
        start = self._initial[features] if len(self._initial) else np.zeros(len(theta))
        return Tally(old, new, start)

    def average(self, features: slice | Ints, theta: Floats, share: Floats) -> None:
        """Move the mean towards a new centre by each feature's `share`."""
        old = self._ledger.cells[MEAN, features]
        new = old * (1 - share) + theta * share
        self._totals[MEAN_SQUARE] = max(self._totals[MEAN_SQUARE] - old @ old, 0) + new @ new
        self._ledger.cells[MEAN, features] = new

    def _shrink_for(self, square: float) -> float:
        norm = math.sqrt(square)
        return self.radius / norm if norm > self.radius else 1.0

    def state(self) -> State:
        return {"totals": self._totals, **self._ledger.state()}

    def load(self, state: State) -> None:
        self._totals = take(state, "totals", np.float64, [3], low=0).copy()
        low = [-LARGEST, 0, -2 * LARGEST, 0, 0, 0]
        self._ledger.load(state, low, [LARGEST, self._totals[SHRUNK], 2 * LARGEST, *[np.inf] * 3])


class Tally:
    """Some features' visits, energy and peak, before and after an epoch."""

    def __init__(self, old: Floats, new: Floats, start: Floats) -> None:
        self._old, self._new, self._start = old, new, start

    def share(self) -> Floats:
        """The epoch's share in a mean whose total weight is visits times energy."""
        (visits, energy, _), (new_visits, new_energy, _) = self._old, self._new
        return np.where(new_energy > 0, 1 - visits / new_visits * (energy / new_energy), 1.0)

    def tune(self, theta: Floats, rows: int, horizon: float) -> tuple[Floats, Floats]:
        """The weights, rescaled to their features' new peaks, and the features' gains."""
        theta, result = theta.copy(), np.zeros(len(theta))
        _tune(self._old, self._new, self._start.copy(), rows, horizon, theta, result)
        return theta, result


@kernel
def _tune(
    old: Floats, new: Floats, start: Floats, rows: int, horizon: float, theta: Floats, out: Floats
) -> None:
    entries = 0.0
    for j in range(len(theta)):
        entries += new[0, j] - old[0, j]
    active = max(entries / rows, 1.0)
    patience = gains.patience(horizon, active)
    for j in range(len(theta)):
        if new[2, j] > old[2, j]:
            theta[j] = gains.rescaled(theta[j], start[j], old[2, j], new[2, j])
        if new[0, j] > 0:
            step = gains.relative_step(old[0, j], patience, gains.AVERAGED_DECAY)
            out[j] = gains.gain(step, new[0, j], new[1, j], new[2, j], active)
