"""What every session observes of its stream, at O(1) an entry. It is also the overflow check."""

from typing import NamedTuple

import numpy as np

from tdserve.arrays import Floats, Ints, Rows, grown
from tdserve.kernels.compiled import (
    LARGEST,
    entry,
    inlined,
    is_dense,
    kernel,
    squared_norm,
    width,
)
from tdserve.learning.diagnostics.census import Census, tally_rows
from tdserve.learning.diagnostics.spikes import Spikes, note_rows
from tdserve.learning.parts import Overflow
from tdserve.learning.transitions import Transitions, ratio_of
from tdserve.state import Fields, State, require, take

TRANSITIONS, EPISODES, EXTENT, ENTRIES = range(4)

_LEVELS = Fields()
ENDINGS = _LEVELS.add("the sum of 1 − β", 0, LARGEST**2)
ENERGY = _LEVELS.add("the sum of all squares", 0, LARGEST**2)
LARGEST_REWARD = _LEVELS.add("the largest reward", 0, LARGEST**2)
LARGEST_SQUARE = _LEVELS.add("the largest squared norm", 0, LARGEST**2)
ERROR_SQUARE = _LEVELS.add("the mean squared TD error", 0, LARGEST**2)
ERROR_MEAN = _LEVELS.add("the mean TD error", -(LARGEST**2), LARGEST**2)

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


def rate_of_recent(count: float) -> float:
    """The share of a recent mean that goes to its newest term, after so many."""
    return max(8 / (count + 8), 1 / _MEMORY)


recent_rate = inlined(rate_of_recent)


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
    spikes: tuple[int, float, bool, Floats, Floats],
) -> int:
    """Returns the first row that overflows, or -1."""
    first, episodes, longest = counts[TRANSITIONS], counts[EPISODES], 0.0
    endings, energy = levels[ENDINGS], levels[ENERGY]
    largest_reward, largest_square = levels[LARGEST_REWARD], levels[LARGEST_SQUARE]
    error_mean, error_square = levels[ERROR_MEAN], levels[ERROR_SQUARE]
    for i in range(len(errors)):
        reward, discount, error = batch.reward[i], batch.discount[i], errors[i]
        square = squared_norm(batch.obs, i)
        square_ahead = squared_norm(batch.next_obs, i) if discount != 0 else 0.0
        # By Cauchy-Schwarz this one sum bounds every entry of the statistics.
        energy += square + reward * reward
        energy += square_ahead
        if traced:
            energy += squared_norm(batch.trace, i)
        ratio = ratio_of(batch, i)
        if ratio > 1:
            energy += ratio * ratio * (square + square_ahead + reward * reward)
        if not (abs(error) <= LARGEST and energy <= LARGEST**2):
            return i

        rate = recent_rate(first + i)
        error_mean += rate * (ratio * error - error_mean)
        error_square += rate * (error * error - error_square) if ratio else 0.0
        endings += 1 - discount
        episodes += batch.terminated[i]
        largest_reward = max(largest_reward, abs(reward))
        largest_square = max(largest_square, square)
        longest = max(square, square_ahead, longest)
    counts[TRANSITIONS], counts[EPISODES] = first + len(errors), episodes
    levels[ENDINGS], levels[ENERGY] = endings, energy
    levels[LARGEST_REWARD], levels[LARGEST_SQUARE] = largest_reward, largest_square
    levels[ERROR_MEAN], levels[ERROR_SQUARE] = error_mean, error_square

    if not is_dense(batch.obs):
        _visit(batch, counts, visits)
    tally_rows(batch, first, visits, census)
    note_rows(batch, first, longest, spikes)
    return -1


@inlined
def _visit(batch: Transitions, counts: Ints, visits: Ints) -> None:
    entries, extent = counts[ENTRIES], counts[EXTENT]
    for i in range(len(batch.reward)):
        entries += width(batch.obs, i)
        extent = max(extent, _extent(batch.obs, i))
        if batch.discount[i] != 0:
            extent = max(extent, _extent(batch.next_obs, i))
        for k in range(width(batch.obs, i)):
            j, x = entry(batch.obs, i, k)
            visits[j] += x != 0
    counts[ENTRIES], counts[EXTENT] = entries, extent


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
        self.visits = grown(self.visits, size)

    def update(self, batch: Transitions, errors: Floats, census: Census, spikes: Spikes) -> None:
        row = _watch(
            batch,
            batch.traced,
            errors,
            self._counts,
            self._levels,
            self.visits,
            census.arguments,
            spikes.arguments,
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
