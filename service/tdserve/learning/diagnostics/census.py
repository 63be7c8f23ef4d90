"""Weighted sums over the rows themselves, whatever is learnt from them.

They give the mean value and the mean TD error of any θ, the mean discount, and how often a table's
never-left states were reached. The monitor's kernel adds to them, which spares a pass.
"""

from typing import NamedTuple

import numpy as np

from tdserve.arrays import Floats, Ints
from tdserve.kernels.compiled import add_row, entry, inlined, is_dense, width
from tdserve.learning.parts import Part, Progress
from tdserve.learning.settings import Blueprint
from tdserve.learning.statistics.sums import SUM_BOUND
from tdserve.learning.transitions import Transitions
from tdserve.state import Fields, State, take

_TOTALS = Fields()
ROWS = _TOTALS.add("the weight of all rows", 0, 2**54)
ONWARD = _TOTALS.add("the weight of those that were not terminated", 0, 2**54)
DISCOUNTS = _TOTALS.add("the sum of their discounts", 0, 2**54)
STOPPED = _TOTALS.add("the weight of those of them with a discount of 0", 0, 2**54)
SAMPLED = _TOTALS.add("the weight that the sample stands for", 0, 2**64)
REWARDS = _TOTALS.add("the sum of its rewards", -SUM_BOUND, SUM_BOUND)
REWARD_SQUARES = _TOTALS.add("the sum of their squares", 0, SUM_BOUND)

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_LONGEST_STRIDE = 1024
_NOTHING = np.zeros(0)


def stride_at(count: int, half_life: float | None) -> int:
    """One row in so many is sampled. It is a power of two, and changes only at powers of two."""
    stride = min(count // 256, int(half_life / 64) if half_life else count, _LONGEST_STRIDE)
    return 1 << max(stride.bit_length() - 1, 0)


@inlined
def is_sampled(row: int, stride: int) -> bool:
    """By multiples of the golden ratio, which fall evenly on every phase of a periodic stream."""
    fraction = (np.uint64(row) * _GOLDEN) >> np.uint64(32)
    return bool(fraction * np.uint64(stride) < np.uint64(2**32))


@inlined
def count_row(
    batch: Transitions,
    i: int,
    weight: float,
    visits: Ints,
    presence: Floats,
    arrivals: Floats,
    totals: Floats,
) -> None:
    totals[ROWS] += weight
    if len(presence):
        add_row(presence, weight, batch.obs, i)
    if batch.terminated[i]:
        return
    totals[ONWARD] += weight
    totals[DISCOUNTS] += weight * batch.discount[i]
    if batch.discount[i] == 0:
        totals[STOPPED] += weight
    elif not is_dense(batch.obs) and len(arrivals) and width(batch.next_obs, i):
        state, _ = entry(batch.next_obs, i, 0)
        if not visits[state]:
            arrivals[state] += weight


@inlined
def sample_row(batch: Transitions, i: int, weight: float, drops: Floats, totals: Floats) -> None:
    if len(drops):
        add_row(drops, weight, batch.obs, i)
        if batch.discount[i] != 0:
            add_row(drops, -weight * batch.discount[i], batch.next_obs, i)
        totals[SAMPLED] += weight
        totals[REWARDS] += weight * batch.reward[i]
        totals[REWARD_SQUARES] += weight * batch.reward[i] ** 2


class Discounts(NamedTuple):
    """Over the rows that were not terminated."""

    mean: float
    zeros: float
    """The share of them that had a discount of 0."""


class Means(NamedTuple):
    """Over the rows: φ exactly, and the rest from a sample that is worth at least `rows` rows."""

    features: Floats
    drop: Floats
    """φ − β φ′"""
    reward: float
    reward_spread: float
    rows: float

    def td_error(self, theta: Floats) -> float:
        return self.reward - float(self.drop @ theta)


class Traffic(NamedTuple):
    """For each of a table's states, in rows of which the latest counts as 1."""

    departures: Floats
    stranded: Floats
    """The arrivals at a state that has never been left, and 0 at any other."""


class Census(Part):
    def __init__(self, blueprint: Blueprint, size: int, progress: Progress) -> None:
        self._blueprint, self._progress, self._size = blueprint, progress, size
        coded = blueprint.active is not None
        self._by_visits = coded and not blueprint.half_life
        """Whether Σ w φ is just the count of visits."""
        self.presence = _NOTHING if self._by_visits else np.zeros(size)
        """Σ w φ. Like the next two, it is empty where it is not kept."""
        self.drops = _NOTHING if coded else np.zeros(size)
        """Σ w (φ − β φ′) over the sample. Tables and tile codes always have a constant."""
        self.arrivals = np.zeros(size) if blueprint.is_table else _NOTHING
        """At each state, until it is first left."""
        self.totals = np.zeros(len(_TOTALS))

    @property
    def stride(self) -> int:
        return stride_at(self._progress.transitions, self._blueprint.half_life)

    @property
    def nbytes(self) -> int:
        return self.presence.nbytes + self.drops.nbytes + self.arrivals.nbytes

    @property
    def saved_bytes(self) -> int:
        kept = (self.presence is not _NOTHING) + (self.drops is not _NOTHING)
        return self.totals.nbytes + 16 * kept * self._progress.touched

    def grow(self, size: int) -> None:
        self._size = size
        self.presence, self.drops, self.arrivals = (
            sums
            if sums is _NOTHING or size <= len(sums)
            else np.pad(sums, (0, max(size - len(sums), len(sums) // 2)))
            for sums in (self.presence, self.drops, self.arrivals)
        )

    def rescale(self, factor: float) -> None:
        for sums in self.presence, self.drops, self.arrivals, self.totals:
            sums[sums != 0] *= factor  # Pages that were never touched stay so.

    def mean_value(self, theta: Floats) -> float:
        """Of weights for the first features, which take in all that have been seen."""
        if self._by_visits:
            return float(self._progress.visits[: len(theta)] / self._progress.mass @ theta)
        return float(self.presence[: len(theta)] / self.totals[ROWS] @ theta)

    def discounts(self) -> Discounts | None:
        onward, discounts, stopped = self.totals[[ONWARD, DISCOUNTS, STOPPED]].tolist()
        if onward < 0.01 * self._progress.weight:
            return None
        return Discounts(discounts / onward, stopped / onward)

    def means(self) -> Means | None:
        rows, sampled, rewards, squares = self.totals[[ROWS, SAMPLED, REWARDS, REWARD_SQUARES]]
        if not (rows and sampled):
            return None
        with np.errstate(all="ignore"):
            return Means(
                self.presence[: self._size] / rows,
                self.drops[: self._size] / sampled,
                rewards / sampled,
                np.sqrt(max(squares / sampled - (rewards / sampled) ** 2, 0)),
                sampled / self._progress.weight / self.stride,
            )

    def traffic(self) -> Traffic | None:
        if not self._blueprint.is_table:
            return None
        visits, weight = self._progress.visits[: self._size], self._progress.weight
        with np.errstate(all="ignore"):
            return Traffic(
                (visits if self._by_visits else self.presence[: self._size]) / weight,
                np.where(visits, 0, self.arrivals[: self._size] / weight),
            )

    @property
    def _vectors(self) -> dict[str, Floats]:
        return {"presence": self.presence, "drops": self.drops, "arrivals": self.arrivals}

    @staticmethod
    def fresh_state() -> State:
        state: State = {"totals": np.zeros(len(_TOTALS))}
        for name in "presence", "drops", "arrivals":
            state |= {f"{name}.features": np.zeros(0, np.int64), f"{name}.sums": np.zeros(0)}
        return state

    def state(self) -> State:
        state: State = {"totals": self.totals}
        for name, sums in self._vectors.items():
            if sums is not _NOTHING:
                features = np.flatnonzero(sums)
                if sums is self.arrivals:
                    features = features[self._progress.visits[features] == 0]
                state |= {f"{name}.features": features, f"{name}.sums": sums[features]}
        return state

    def load(self, state: State) -> None:
        self.totals, last = _TOTALS.take(state, "totals"), self._progress.extent - 1
        for name, sums in self._vectors.items():
            if sums is not _NOTHING:
                features = take(state, f"{name}.features", np.int64, [None], low=0, high=last)
                sums[features] = take(
                    state, f"{name}.sums", np.float64, features.shape, low=-1e200, high=1e200
                )
