"""How much of the data speaks for the policy to be valued: in all, and at each feature."""

from typing import NamedTuple

import numpy as np

from tdserve.arrays import Flags, Floats, Ints, Rows, Sparse, count_rows
from tdserve.kernels.cells import Cells
from tdserve.kernels.compiled import entry, kernel, width
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.diagnostics.monitor import recent_rate
from tdserve.learning.parts import Part, Progress
from tdserve.learning.statistics.sums import SUM_BOUND
from tdserve.learning.transitions import Transitions, ratio_of, weight_of
from tdserve.state import Fields, State

_CELLS = Fields()
USED = _CELLS.add("whether a feature has had a row with a ratio above 0", 0, 1)
SEEN = _CELLS.add("a feature's sum of w |φ|", 0, SUM_BOUND)
ENERGY = _CELLS.add("a feature's sum of w φ²", 0, SUM_BOUND)
WEIGHED = _CELLS.add("a feature's sum of w ρ |φ|", 0, SUM_BOUND)
SQUARE = _CELLS.add("a feature's sum of w ρ² φ²", 0, SUM_BOUND)
NOISE = _CELLS.add("a feature's sum of w (ρ − 1)² φ²", 0, SUM_BOUND)
WANTED = _CELLS.add("a feature's sum of w β |φ′|", 0, SUM_BOUND)

_TOTALS = Fields()
RATIOS = _TOTALS.add("the sum of w ρ", 0, SUM_BOUND)
LOADS = _TOTALS.add("the sum of the weighted loads", 0, SUM_BOUND)
RATIO_SQUARES = _TOTALS.add("the sum of (w ρ)²", 0, SUM_BOUND)
LOAD_SQUARES = _TOTALS.add("the sum of the weighted loads' squares", 0, SUM_BOUND)
LOAD_PEAK = _TOTALS.add("the largest term of that sum", 0, SUM_BOUND)

_ERRORS = Fields()
TAKEN = _ERRORS.add("the count of an action's rows", 0, 2**53)
MEAN_ERROR = _ERRORS.add("their recent mean TD error", -SUM_BOUND, SUM_BOUND)

_SPARED = 0.2
"""Of a row's tiles or sparse features. At the edge of the data a few are always new."""


@kernel
def _add_errors(actions: Ints, errors: Floats, by_action: Floats) -> None:
    for i in range(len(errors)):
        own = by_action[actions[i]]
        own[MEAN_ERROR] += recent_rate(own[TAKEN]) * (errors[i] - own[MEAN_ERROR])
        own[TAKEN] += 1


@kernel
def _add(batch: Transitions, loads: Floats, cells: Floats, totals: Floats) -> None:
    for i in range(len(batch.reward)):
        weight, ratio = weight_of(batch, i), ratio_of(batch, i)
        load = weight * (loads[i] if len(loads) else 1.0)
        totals[RATIOS] += weight * ratio
        totals[RATIO_SQUARES] += (weight * ratio) ** 2
        totals[LOADS] += load
        totals[LOAD_SQUARES] += load**2
        totals[LOAD_PEAK] = max(totals[LOAD_PEAK], load**2)
        for k in range(width(batch.obs, i)):
            j, x = entry(batch.obs, i, k)
            cells[USED, j] = 1.0 if ratio * x != 0 else cells[USED, j]
            cells[SEEN, j] += weight * abs(x)
            cells[ENERGY, j] += weight * x * x
            cells[WEIGHED, j] += weight * ratio * abs(x)
            cells[SQUARE, j] += weight * (ratio * x) ** 2
            cells[NOISE, j] += weight * ((ratio - 1) * x) ** 2
        for k in range(width(batch.next_obs, i) if batch.discount[i] != 0 else 0):
            j, x = entry(batch.next_obs, i, k)
            cells[WANTED, j] += weight * batch.discount[i] * abs(x)


class Ratios(NamedTuple):
    """The rows' importance ratios, or their traces' loads, where the latest row weighs 1."""

    total: float
    squares: float

    @property
    def effective(self) -> float:
        """So many rows of equal weight would leave the same sampling error."""
        return self.total * (self.total / self.squares) if self.squares else 0.0


class Tallies(NamedTuple):
    """A copy, in which the latest row weighs 1."""

    features: Ints
    cells: Floats
    """`cells[field]` goes by `features`."""
    ratios: Ratios
    loads: Ratios
    peak_share: float
    """That of one row in the loads' squares."""
    errors: Floats
    """`errors[action, field]`"""


class Overlap(Part):
    def __init__(self, blueprint: Blueprint, size: int, progress: Progress) -> None:
        self._blueprint, self._progress = blueprint, progress
        self._cells = Cells(_CELLS, size, blueprint.sparse, np.zeros(0))
        self._totals = np.zeros(len(_TOTALS))
        self._errors = np.zeros((len(blueprint.actions), len(_ERRORS)))

    @property
    def nbytes(self) -> int:
        return self._cells.array.nbytes

    @property
    def saved_bytes(self) -> int:
        reached = min(self._progress.touched * (1 + self._blueprint.copies), self._cells.size)
        return 8 * (len(_CELLS) + 1) * reached

    def grow(self, size: int) -> None:
        self._cells.grow(size)

    def update(self, batch: Transitions, loads: Floats, actions: Ints, errors: Floats) -> None:
        _add(batch, loads, self._cells.array, self._totals)
        _add_errors(actions, errors[: len(actions)], self._errors)

    def rescale(self, factor: float) -> None:
        sums = self._cells.array[SEEN:]
        sums[sums != 0] *= factor  # Pages that were never touched stay so.
        self._totals *= factor
        self._totals[RATIO_SQUARES:] *= factor

    def unknown(self, rows: Rows) -> Flags:
        """Which rows need an action that was never taken with some of their features."""
        blueprint, count, cells = self._blueprint, count_rows(rows), self._cells.array
        if len(blueprint.initial):  # Then the value is the user's own guess.
            return np.zeros(count, bool)
        if isinstance(rows, Sparse):
            owners = np.arange(count).repeat(np.diff(rows.indptr))[rows.values != 0]
            features = rows.indices[rows.values != 0]
        else:
            owners, features = rows.nonzero()
        lacking = cells[USED, features] == 0
        if blueprint.ratios:  # A state that has never been left fares as it does without them.
            lacking &= cells[SEEN, features] > 0
        places = owners * blueprint.copies + features % blueprint.copies
        spared = _SPARED if blueprint.sparse and not blueprint.is_record else 0
        excess = np.bincount(places, lacking - spared, count * blueprint.copies)
        return np.asarray((excess > 1e-9).reshape(count, blueprint.copies).any(axis=1))

    def tallies(self, features: Ints | None = None) -> Tallies:
        """For these features, or else for all that have been seen."""
        if features is None:
            features = np.flatnonzero(self._cells.array.any(axis=0))
        cells, weight = self._cells.take(features), self._progress.weight
        with np.errstate(all="ignore"):
            cells[SEEN:] /= weight
            ratios, loads = (self._totals[:RATIO_SQUARES] / weight).tolist()
            squares, load_squares, peak = (self._totals[RATIO_SQUARES:] / weight**2).tolist()
        peak_share = peak / load_squares if load_squares else 0.0
        return Tallies(
            features,
            cells,
            Ratios(ratios, squares),
            Ratios(loads, load_squares),
            peak_share,
            self._errors.copy(),
        )

    def state(self) -> State:
        return {"totals": self._totals, "errors": self._errors, **self._cells.state()}

    def load(self, state: State) -> None:
        self._totals = _TOTALS.take(state, "totals")
        self._errors = _ERRORS.take(state, "errors", [len(self._errors)])
        self._cells.load(state)
