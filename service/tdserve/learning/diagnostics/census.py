"""Weighted sums over the rows themselves, whatever is learnt from them.

They give the mean value and the mean TD error of any θ, the mean discount, and how often a table's
never-left states were reached. What costs O(d) is summed over a sample, once the stream is long.
The monitor's kernel does the adding, which spares a call.
"""

from typing import NamedTuple

import numpy as np

from tdserve.arrays import Floats, Ints, grown
from tdserve.kernels.compiled import add_row, entry, inlined, width
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.diagnostics.stride import Sampling, is_sampled
from tdserve.learning.parts import Part, Progress
from tdserve.learning.statistics.sums import SUM_BOUND
from tdserve.learning.transitions import Transitions, ratio_of, weight_of
from tdserve.state import Fields, State, take

_TOTALS = Fields()
ENDED = _TOTALS.add("the weight of the rows that were terminated", 0, 2**54)
ONWARD = _TOTALS.add("the weight of the others", 0, 2**54)
DISCOUNTS = _TOTALS.add("the sum of their discounts", 0, 2**54)
STOPPED = _TOTALS.add("the weight of those of them with a discount of 0", 0, 2**54)
ROWS = _TOTALS.add("the weight of the rows that the sample stands for", 0, SUM_BOUND)
REWARDS = _TOTALS.add("the sum of its rewards", -SUM_BOUND, SUM_BOUND)
REWARD_SQUARES = _TOTALS.add("the sum of those squared", 0, SUM_BOUND)

_SAMPLING = Sampling(of_stream=4096, of_half_life=256)
_NOTHING = np.zeros(0)


@inlined
def tally_rows(
    batch: Transitions,
    first: int,
    visits: Ints,
    census: tuple[int, Floats, Floats, Floats, Floats],
) -> None:
    """`first` is the number in the stream of the batch's first row."""
    stride, presence, ahead, arrivals, totals = census
    ended, onward = totals[ENDED], totals[ONWARD]
    discounts, stopped = totals[DISCOUNTS], totals[STOPPED]
    for i in range(len(batch.reward)):
        weight, discount = weight_of(batch, i), batch.discount[i]
        going = 0.0 if batch.terminated[i] else weight
        ended += weight - going
        onward += going
        discounts += going * discount
        stopped += going if discount == 0 else 0.0
        if len(presence) and is_sampled(first + i, stride):
            weight *= stride * (ratio_of(batch, i) if len(ahead) else 1.0)
            totals[ROWS] += weight
            totals[REWARDS] += weight * batch.reward[i]
            totals[REWARD_SQUARES] += weight * batch.reward[i] ** 2
            add_row(presence, weight, batch.obs, i)
            if len(ahead) and discount != 0:
                add_row(ahead, weight * discount, batch.next_obs, i)
    totals[ENDED], totals[ONWARD] = ended, onward
    totals[DISCOUNTS], totals[STOPPED] = discounts, stopped
    if len(arrivals):
        _add_arrivals(batch, visits, arrivals)


@inlined
def _add_arrivals(batch: Transitions, visits: Ints, arrivals: Floats) -> None:
    for i in range(len(batch.reward)):
        for k in range(width(batch.next_obs, i) if batch.discount[i] != 0 else 0):
            state, share = entry(batch.next_obs, i, k)
            if not visits[state]:
                arrivals[state] += weight_of(batch, i) * min(abs(share) * ratio_of(batch, i), 1.0)


class Discounts(NamedTuple):
    """Over the rows that were not terminated."""

    mean: float
    zeros: float
    """The share of them that had a discount of 0."""


class Means(NamedTuple):
    """By their ratios, over the rows or over a sample that is worth at least `rows` of them."""

    features: Floats
    drop: Floats
    """φ − β φ′"""
    reward: float
    reward_spread: float
    rows: float
    horizon: float
    """One over the mean of 1 − β."""

    def td_error(self, theta: Floats) -> float:
        return self.reward - float(self.drop @ theta)

    def has_unit(self, copies: int) -> bool:
        """Whether some feature is always 1. Hardly any other has just that mean."""
        return bool((abs(self.features.reshape(-1, copies).sum(axis=1) - 1) < 1e-9).any())


class Traffic(NamedTuple):
    """For each state or category, in rows of which the latest counts as 1."""

    departures: Floats
    stranded: Floats
    """The arrivals at a state that has never been left, and 0 at any other."""


class Census(Part):
    def __init__(self, blueprint: Blueprint, size: int, progress: Progress) -> None:
        self._blueprint, self._progress, self._size = blueprint, progress, size
        coded = blueprint.active is not None
        self._by_visits = coded and not blueprint.half_life
        """Whether Σ w φ is just the count of visits."""
        self._presence = _NOTHING if self._by_visits else np.zeros(size)
        """Σ w φ. Like the next two, it is empty where it is not kept."""
        self._ahead = _NOTHING if coded or blueprint.is_record else np.zeros(size)
        """Σ w β φ′, to tell what a constant would add. Tables, tile codes and records have one."""
        labelled = blueprint.is_table or (blueprint.is_record and blueprint.sparse)
        self._arrivals = np.zeros(size) if labelled else _NOTHING
        """At each state or category. They count only while it has never been left."""
        self._totals = np.zeros(len(_TOTALS))

    @property
    def _stride(self) -> int:
        """A table counts every row, so that a rare state is not taken for a faded one."""
        if self._blueprint.is_table:
            return 1
        return _SAMPLING.stride(self._progress.transitions, self._blueprint.half_life)

    @property
    def arguments(self) -> tuple[int, Floats, Floats, Floats, Floats]:
        """As `tally_rows` takes them."""
        return self._stride, self._presence, self._ahead, self._arrivals, self._totals

    @property
    def nbytes(self) -> int:
        return self._presence.nbytes + self._ahead.nbytes + self._arrivals.nbytes

    @property
    def saved_bytes(self) -> int:
        kept = (self._presence is not _NOTHING) + (self._ahead is not _NOTHING)
        return self._totals.nbytes + 16 * kept * self._progress.touched

    def grow(self, size: int) -> None:
        self._size = size
        self._presence, self._ahead, self._arrivals = (
            sums if sums is _NOTHING else grown(sums, size)
            for sums in (self._presence, self._ahead, self._arrivals)
        )

    def rescale(self, factor: float) -> None:
        for sums in self._presence, self._ahead, self._arrivals, self._totals:
            sums[sums != 0] *= factor  # Pages that were never touched stay so.

    def mean_value(self, theta: Floats) -> float:
        """Of weights for the first features, which take in all that have been seen."""
        if self._by_visits:
            return float(self._progress.visits[: len(theta)] / self._progress.mass @ theta)
        return float(self._presence[: len(theta)] / self._totals[ROWS] @ theta)

    def discounts(self) -> Discounts | None:
        onward, discounts, stopped = self._totals[[ONWARD, DISCOUNTS, STOPPED]].tolist()
        if onward < 0.01 * self._progress.weight:
            return None
        return Discounts(discounts / onward, stopped / onward)

    def means(self) -> Means | None:
        rows, rewards, squares = self._totals[[ROWS, REWARDS, REWARD_SQUARES]]
        ended, onward, discounts = self._totals[[ENDED, ONWARD, DISCOUNTS]]
        if self._ahead is _NOTHING or not (rows and (endings := ended + (onward - discounts)) > 0):
            return None
        with np.errstate(all="ignore"):
            features = self._presence[: self._size] / rows
            return Means(
                features,
                features - self._ahead[: self._size] / rows,
                rewards / rows,
                np.sqrt(max(squares / rows - (rewards / rows) ** 2, 0)),
                rows / self._progress.weight / self._stride,
                (ended + onward) / endings,
            )

    def traffic(self) -> Traffic | None:
        if self._arrivals is _NOTHING:
            return None
        visits, weight = self._progress.visits[: self._size], self._progress.weight
        copies = self._blueprint.copies

        def by_state(sums: Floats | Ints) -> Floats | Ints:
            sums = sums[: self._size]
            return sums.reshape(-1, copies).sum(axis=1) if copies > 1 else sums

        never_left = by_state(visits) == 0
        never_left[: (self._blueprint.first_category or 0) // copies] = False
        with np.errstate(all="ignore"):
            return Traffic(
                by_state(visits if self._by_visits else self._presence) / weight,
                np.where(never_left, by_state(self._arrivals) / weight, 0),
            )

    @property
    def _vectors(self) -> dict[str, Floats]:
        return {"presence": self._presence, "ahead": self._ahead, "arrivals": self._arrivals}

    @staticmethod
    def fresh_state() -> State:
        state: State = {"totals": np.zeros(len(_TOTALS))}
        for name in "presence", "ahead", "arrivals":
            state |= {f"{name}.features": np.zeros(0, np.int64), f"{name}.sums": np.zeros(0)}
        return state

    def state(self) -> State:
        state: State = {"totals": self._totals}
        for name, sums in self._vectors.items():
            if sums is not _NOTHING:
                features = np.flatnonzero(sums)
                if sums is self._arrivals:
                    features = features[self._progress.visits[features] == 0]
                state |= {f"{name}.features": features, f"{name}.sums": sums[features]}
        return state

    def load(self, state: State) -> None:
        self._totals, last = _TOTALS.take(state, "totals"), self._progress.extent - 1
        for name, sums in self._vectors.items():
            if sums is not _NOTHING:
                features = take(state, f"{name}.features", np.int64, [None], low=0, high=last)
                sums[features] = take(
                    state, f"{name}.sums", np.float64, features.shape, low=-1e200, high=1e200
                )
