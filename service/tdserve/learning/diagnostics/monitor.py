"""What every session observes of its stream, at O(1) an entry. It is also the overflow check."""

from typing import NamedTuple

import numpy as np

from tdserve.arrays import Floats, Ints, Rows
from tdserve.kernels.compiled import (
    LARGEST,
    entry,
    inlined,
    is_dense,
    kernel,
    squared_norm,
    width,
)
from tdserve.learning.diagnostics.census import Census, count_row, is_sampled, sample_row
from tdserve.learning.diagnostics.spikes import REWARD, Spikes, may_pass, note, note_row
from tdserve.learning.parts import Overflow
from tdserve.learning.transitions import Transitions, weight_of
from tdserve.state import Fields, State, require, take

TRANSITIONS, EPISODES, EXTENT, ENTRIES = range(4)

_LEVELS = Fields()
ENDINGS = _LEVELS.add("the sum of 1 − β", 0, LARGEST**2)
ENERGY = _LEVELS.add("the sum of all squares", 0, LARGEST**2)
LARGEST_REWARD = _LEVELS.add("the largest reward", 0, LARGEST**2)
LARGEST_SQUARE = _LEVELS.add("the largest squared norm", 0, LARGEST**2)
ERROR_SQUARE = _LEVELS.add("the mean squared TD error", 0, LARGEST**2)
ERROR_MEAN = _LEVELS.add("the mean TD error", -LARGEST, LARGEST**2)

# "Recent" TD errors are about the last eighth of the stream, and at most this many.
_MEMORY = 1000


class Observed(NamedTuple):
    transitions: int
    episodes: int
    endings: float
    """Σ (1 − β): how many times the discount has let go of the future."""
    largest_reward: float
    largest_norm: float
    error_mean: float
    error_rms: float

    @property
    def horizon(self) -> float:
        """1 / (1 − β) at a constant discount, and the mean length of an episode at discount 1."""
        return (self.transitions + 1) / (self.endings + 1)

    @property
    def largest_error(self) -> float:
        """The TD error that two returns of opposite sign could give."""
        return 2 * self.largest_reward * self.horizon


@inlined
def _extent(rows: Rows, i: int) -> int:
    extent = 0
    for k in range(width(rows, i)):
        j, _ = entry(rows, i, k)
        extent = max(extent, np.int64(j) + 1)  # type: ignore[assignment]
    return extent


@kernel
def _watch(
    batch: Transitions,
    traced: bool,
    errors: Floats,
    counts: Ints,
    levels: Floats,
    visits: Ints,
    census: tuple[int, Floats, Floats, Floats, Floats],
    spikes: tuple[float, Floats, Floats],
) -> int:
    """Returns the first row that overflows, or -1."""
    stride, presence, drops, arrivals, totals = census
    lowest_bar, bars, cells = spikes
    for i in range(len(errors)):
        reward, discount, error = batch.reward[i], batch.discount[i], errors[i]
        square = squared_norm(batch.obs, i)
        square_ahead = squared_norm(batch.next_obs, i) if discount != 0 else 0.0
        # By Cauchy-Schwarz this one sum bounds every entry of the statistics.
        levels[ENERGY] += square + reward * reward
        levels[ENERGY] += square_ahead
        if traced:
            levels[ENERGY] += squared_norm(batch.trace, i)
        if not (abs(error) <= LARGEST and levels[ENERGY] <= LARGEST**2):
            return i

        row, weight = counts[TRANSITIONS], weight_of(batch, i)
        rate = max(8 / (row + 8), 1 / _MEMORY)
        levels[ERROR_MEAN] += rate * (error - levels[ERROR_MEAN])
        levels[ERROR_SQUARE] += rate * (error * error - levels[ERROR_SQUARE])
        levels[ENDINGS] += 1 - discount
        levels[LARGEST_REWARD] = max(levels[LARGEST_REWARD], abs(reward))
        levels[LARGEST_SQUARE] = max(levels[LARGEST_SQUARE], square)
        counts[TRANSITIONS] += 1
        counts[EPISODES] += batch.terminated[i]

        if not is_dense(batch.obs):
            counts[ENTRIES] += width(batch.obs, i)
            counts[EXTENT] = max(counts[EXTENT], _extent(batch.obs, i))
            if discount != 0:
                counts[EXTENT] = max(counts[EXTENT], _extent(batch.next_obs, i))
            for k in range(width(batch.obs, i)):
                j, x = entry(batch.obs, i, k)
                visits[j] += x != 0

        count_row(batch, i, weight, visits, presence, arrivals, totals)
        multiple = stride if is_sampled(row, stride) else 0
        if multiple:
            sample_row(batch, i, weight * multiple, drops, totals)
        times = 1 if reward * reward > bars[REWARD] else multiple
        if times:
            note(cells[REWARD], reward, weight, times, (row, 0, 0))
        if len(bars) == 1:  # Only the reward has a column.
            continue
        if multiple > 0 or (square > lowest_bar and may_pass(batch.obs, i, bars)):
            note_row(batch.obs, i, weight, multiple, (row, 0), cells, bars)
        ahead = multiple > 0 or (square_ahead > lowest_bar and may_pass(batch.next_obs, i, bars))
        if ahead and discount != 0:
            note_row(batch.next_obs, i, weight, multiple, (row, 1), cells, bars)
    return -1


class Monitor:
    """It is the `Progress` that the other parts read."""

    def __init__(self, size: int, sparse: bool) -> None:
        self._sparse = sparse
        self._counts = np.array([0, 0, 0 if sparse else size, 0])
        self._levels = np.zeros(len(_LEVELS))
        self.visits: Ints = np.zeros(size if sparse else 0, np.int64)
        """For each sparse feature, the transitions in which it was not zero; then spare space."""
        self.transitions = 0
        self.weight, self.total_weight = 1.0, 0.0

    def grow(self, size: int) -> None:
        capacity = len(self.visits)
        if size > capacity:
            self.visits = np.pad(self.visits, (0, max(size - capacity, capacity // 2)))

    def update(self, batch: Transitions, errors: Floats, census: Census, spikes: Spikes) -> None:
        row = _watch(
            batch,
            batch.traced,
            errors,
            self._counts,
            self._levels,
            self.visits,
            (census.stride, census.presence, census.drops, census.arrivals, census.totals),
            (spikes.lowest_bar, spikes.bars, spikes.cells),
        )
        if row >= 0:
            raise Overflow(self.transitions + row)
        self.transitions += len(errors)
        self.total_weight = float(self.transitions)  # `Forgetting` may know better.

    @property
    def mass(self) -> float:
        return self.total_weight / self.weight

    @property
    def extent(self) -> int:
        return int(self._counts[EXTENT])

    @property
    def horizon(self) -> float:
        return self.observed().horizon

    @property
    def steady(self) -> bool:
        seen = self.observed()
        return seen.error_rms <= seen.largest_error

    @property
    def touched(self) -> int:
        return min(self.extent, int(self._counts[ENTRIES])) if self._sparse else self.extent

    def observed(self) -> Observed:
        endings, _, reward, square, error_square, error_mean = self._levels.tolist()
        episodes = int(self._counts[EPISODES])
        return Observed(
            self.transitions, episodes, endings, reward, square**0.5, error_mean, error_square**0.5
        )

    def state(self) -> State:
        visited = np.flatnonzero(self.visits)
        return {
            "counts": np.concatenate([self._counts, visited, self.visits[visited]]),
            "levels": self._levels,
        }

    def load(self, state: State, size: int) -> None:
        counts = take(state, "counts", np.int64, [None], low=0, high=2**53)
        require(len(counts) >= 4 and len(counts) % 2 == 0, "'counts' has the wrong length")
        visited, visits = counts[4:].reshape(2, -1)
        extent = counts[EXTENT]
        require(extent <= size if self._sparse else extent == size, "the feature count is wrong")
        require((visited < min(extent, len(self.visits))).all(), "a visit is to no feature")
        self._counts, self._levels = counts[:4].copy(), _LEVELS.take(state, "levels")
        self.visits[visited] = visits
        self.transitions = int(counts[TRANSITIONS])
        self.total_weight = float(self.transitions)
