"""Each column's largest reading, and the usual size of its readings, to tell outliers by.

Sizes are compared by their logarithms. A few spikes barely move those, however large they are, and
a heavy tail or a narrow basis function shows as a wide spread of them. Zeros are no readings.

A reading over its column's bar is always counted, and the rest only in sampled rows. Most batches
need no search, since no row's norm, which the monitor has anyway, reaches the lowest bar.
"""

import math
from typing import NamedTuple

import numpy as np

from tdserve.arrays import Floats, Rows
from tdserve.kernels.compiled import entry, for_layout, inlined, is_dense, width
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.diagnostics.stride import Sampling, is_sampled
from tdserve.learning.parts import Part, Progress, until_multiple
from tdserve.learning.statistics.sums import SUM_BOUND
from tdserve.learning.transitions import Transitions, ratio_of, weight_of
from tdserve.state import Fields, State, take

_CELLS = Fields()
COUNT = _CELLS.add("the weight of a column's readings", 0, 2**66)
LOGS = _CELLS.add("the sum of their logarithms", -(2**76), 2**76)
LOG_SQUARES = _CELLS.add("the sum of those squared", 0, 2**86)
ENERGY = _CELLS.add("the sum of their squares", 0, SUM_BOUND)
PEAK = _CELLS.add("the largest term of that sum", 0, SUM_BOUND)
VALUE = _CELLS.add("its reading", -SUM_BOUND, SUM_BOUND)
ROW = _CELLS.add("its row", 0, 2**54)
FEATURE = _CELLS.add("its feature", 0, 2**53)
IS_AHEAD = _CELLS.add("whether it was in next_obs", 0, 1)
_WEIGHTED = slice(COUNT, PEAK + 1)

REWARD = -1
"""The last column."""
_DENSE_COLUMNS, _SPARSE_COLUMNS = 1024, 256
"""Past so many, features share columns."""
_DEVIATIONS, _LEAST_RATIO = 6, 200
"""An outlier is this far above the usual size: in deviations of the logarithm, and as a ratio."""
_FEWEST_READINGS = 10
_SAMPLING = Sampling(of_stream=128, of_half_life=32)
_MOST_OF_ENERGY = 0.7
_MOST_SHARE, _MOST_REWARDS = 0.01, 30
"""Of the readings, for them to be few. A jackpot that has come more often is well measured."""


class Outlier(NamedTuple):
    feature: int | None
    """None for the reward."""
    value: float
    row: int
    is_ahead: bool
    usual: float
    share: float
    """About how much of the column's energy is beyond what usual readings would give."""


@inlined
def note_rows(
    batch: Transitions, first: int, longest: float, spikes: tuple[int, float, bool, Floats, Floats]
) -> None:
    """`first` is the first row's number in the stream, and `longest` the largest squared norm."""
    stride, lowest_bar, looks_ahead, bars, cells = spikes
    has_features, doubtful, reward_bar = len(bars) > 1, longest > lowest_bar, bars[REWARD]
    for i in range(len(batch.reward)):
        if ratio_of(batch, i) == 0:
            continue
        row, reward = first + i, batch.reward[i]
        multiple = stride if is_sampled(row, stride) else 0
        times = 1 if reward * reward > reward_bar else multiple
        if times:
            _note(cells[REWARD], reward, weight_of(batch, i), times, (row, 0, 0))
        if multiple == 0 and not (doubtful and _may_pass(batch.obs, batch.next_obs, i, bars)):
            continue
        if has_features:
            _note_row(batch.obs, i, weight_of(batch, i), multiple, (row, 0), cells, bars)
            if looks_ahead and batch.discount[i] != 0:
                _note_row(batch.next_obs, i, weight_of(batch, i), multiple, (row, 1), cells, bars)


def _dense_may_pass(obs: Floats, ahead: Floats, i: int, bars: Floats) -> bool:
    if obs.shape[1] > _DENSE_COLUMNS:
        return True
    row, passes = np.uint64(i), False
    for j in range(np.uint64(obs.shape[1])):
        passes |= obs[row, j] * obs[row, j] + ahead[row, j] * ahead[row, j] > bars[j]
    return passes


_may_pass = for_layout(_dense_may_pass, lambda obs, ahead, i, bars: True)
"""False only if no entry is over its bar, which vector instructions can tell of dense rows."""


@inlined
def _note_row(
    rows: Rows,
    i: int,
    weight: float,
    multiple: int,
    place: tuple[int, int],
    cells: Floats,
    bars: Floats,
) -> None:
    """`multiple` is the stride in a sampled row, and 0 in any other."""
    for k in range(width(rows, i)):
        j, x = entry(rows, i, k)
        column = j % np.uint64(_DENSE_COLUMNS if is_dense(rows) else _SPARSE_COLUMNS)
        times = 1 if x * x > bars[column] else multiple
        if times:
            _note(cells[column], x, weight, times, (place[0], int(np.int64(j)), place[1]))


@inlined
def _note(cell: Floats, x: float, weight: float, times: int, place: tuple[int, int, int]) -> None:
    """Count a reading that stands for so many. Its place is a row, a feature and a side."""
    if x != 0:
        log, total = math.log(abs(x)), weight * times
        cell[COUNT] += total
        cell[LOGS] += total * log
        cell[LOG_SQUARES] += total * log * log
        cell[ENERGY] += total * x * x
        if weight * x * x > cell[PEAK]:
            cell[PEAK], cell[VALUE] = weight * x * x, x
            cell[ROW], cell[FEATURE], cell[IS_AHEAD] = place


class Spikes(Part):
    def __init__(self, blueprint: Blueprint, progress: Progress) -> None:
        self._progress, self._half_life = progress, blueprint.half_life
        self._looks_ahead = not blueprint.actions
        """With actions, φ′ holds readings times probabilities, which may be tiny."""
        self._longest_wait = 1 << max(int(blueprint.half_life or 2**60).bit_length(), 13)
        most = _SPARSE_COLUMNS if blueprint.sparse else _DENSE_COLUMNS
        columns = 1 + (0 if blueprint.active else min(blueprint.capacity, most))
        self._cells = np.zeros((columns, len(_CELLS)))
        self._raise(np.zeros(columns))

    def _raise(self, bars: Floats) -> None:
        self._bars = bars
        """Squared, as they are compared."""
        self._lowest_bar = float(bars[:REWARD].min(initial=np.inf))
        """A row whose squared norm is no larger has nothing to count."""

    @property
    def arguments(self) -> tuple[int, float, bool, Floats, Floats]:
        """As `note_rows` takes them."""
        stride = _SAMPLING.stride(self._progress.transitions, self._half_life)
        return stride, self._lowest_bar, self._looks_ahead, self._bars, self._cells

    @property
    def nbytes(self) -> int:
        return self._cells.nbytes + self._bars.nbytes

    @property
    def saved_bytes(self) -> int:
        return 8 * (len(_CELLS) + 2) * min(len(self._bars), self._progress.touched + 1)

    @property
    def due_in(self) -> int:
        count = self._progress.transitions
        gap = min(1 << max(count.bit_length() - 1, 6), self._longest_wait)
        return until_multiple(gap, count)

    def settle(self) -> None:
        """Put each bar a little under where outliers begin."""
        with np.errstate(all="ignore"):
            count, usual, spread = _usual(self._cells)
            bars = np.square(_limit(usual, spread) / 4)
            known = count >= _FEWEST_READINGS * self._progress.weight
        self._raise(np.where(known & (bars >= 0), np.minimum(bars, SUM_BOUND), 0))

    def rescale(self, factor: float) -> None:
        self._cells[:, _WEIGHTED] *= factor

    def outliers(self) -> list[Outlier]:
        """The largest in each column that has some, worst first."""
        weight = self._progress.weight
        # Nothing up to 1 is suspect: indicators and basis functions rise to that, however rarely.
        columns = np.flatnonzero(self._cells[:, PEAK] > 1.001 * weight)
        if not len(columns):
            return []
        cells, is_reward = self._cells[columns], columns == len(self._cells) - 1
        with np.errstate(all="ignore"):
            count, usual, spread = _usual(cells)
            peak, readings = np.sqrt(cells[:, PEAK] / weight), count / weight
            shares = 1 - count * usual**2 * np.exp(spread**2) / cells[:, ENERGY]
            few = np.minimum(2 + _MOST_SHARE * readings, np.where(is_reward, _MOST_REWARDS, np.inf))
            found = np.flatnonzero(
                (readings >= _FEWEST_READINGS)
                & (peak > _limit(usual, spread))
                & (shares > _MOST_OF_ENERGY)
                & (cells[:, ENERGY] <= few * cells[:, PEAK])
            )
        return [
            Outlier(
                None if is_reward[k] else int(cells[k, FEATURE]),
                cells[k, VALUE],
                int(cells[k, ROW]),
                bool(cells[k, IS_AHEAD]),
                usual[k],
                shares[k],
            )
            for k in found[np.argsort(-shares[found], kind="stable")]
        ]

    @staticmethod
    def fresh_state() -> State:
        cells = np.zeros((0, len(_CELLS)))
        return {"columns": np.zeros(0, np.int64), "cells": cells, "bars": np.zeros(0)}

    def state(self) -> State:
        used = np.flatnonzero(self._cells.any(axis=1))
        return {"columns": used, "cells": self._cells[used], "bars": self._bars[used]}

    def load(self, state: State) -> None:
        used = take(state, "columns", np.int64, [None], low=0, high=len(self._bars) - 1)
        self._cells[used] = _CELLS.take(state, "cells", used.shape)
        self._bars[used] = take(state, "bars", np.float64, used.shape, low=0)
        self._raise(self._bars)


def _usual(cells: Floats) -> tuple[Floats, Floats, Floats]:
    """Of all readings but the largest: their weight, geometric mean and logarithms' deviation."""
    log, own = np.log(np.abs(cells[:, VALUE])), cells[:, PEAK] / cells[:, VALUE] ** 2
    count = cells[:, COUNT] - own
    mean = (cells[:, LOGS] - own * log) / count
    variance = (cells[:, LOG_SQUARES] - own * log**2) / count - mean**2
    return count, np.exp(mean), np.sqrt(variance.clip(0))


def _limit(usual: Floats, spread: Floats) -> Floats:
    limit: Floats = usual * np.maximum(np.exp(_DEVIATIONS * spread), _LEAST_RATIO)
    return limit
