"""The latest blocks of a stream that forgets: a few half-lives' worth, and at first the last ¾.

A block holds what it added to the sums or, where that is lighter, its rows. Either gives its
residual exactly, and so the cost of a row stays flat however many features there are.

The newest few blocks hold most of the weight, and so would leave few degrees of freedom. So the
noise of a row is measured on all blocks alike, and then scaled to that of the weighted data.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from tdserve.arrays import Floats, Ints, Rows, Sparse
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.buffer import Buffer
from tdserve.learning.forgetting import longest_block, weight_of_last
from tdserve.learning.parts import Progress, spacing, until_multiple
from tdserve.learning.statistics.blocks import (
    FEWEST,
    Blocks,
    Measures,
    Moves,
    Stretches,
    shortest_for,
)
from tdserve.learning.statistics.share import padded
from tdserve.learning.statistics.solvers import Solution
from tdserve.learning.statistics.solvers.solution import inverse
from tdserve.learning.statistics.sums import Product, Sums, System
from tdserve.learning.transitions import Transitions, values_of, width_of
from tdserve.state import State, nest, require, take, unnest

_KEPT = 16

Change: TypeAlias = list[Floats]
"""To `Sums.stores()`, with the block's last row counting 1."""
Before: TypeAlias = list[Floats]
"""A copy of `Sums.stores()` from when the open block began."""


class RecentBlocks(Blocks):
    """They can be short, so they cut a batch themselves, which costs far less than `settle`."""

    def __init__(self, blueprint: Blueprint, size: int, progress: Progress) -> None:
        assert blueprint.half_life
        self._blueprint, self._progress, self._half_life = blueprint, progress, blueprint.half_life
        self._buffer = partial(Buffer, size, blueprint.sparse, traced=blueprint.traced)
        self.shortest, self._longest = shortest_for(blueprint), longest_block(blueprint.half_life)
        self._closed: list[Buffer | Change] = []
        self._bounds = [0]
        """The counts at which those start, and then the open one."""
        self._open: Buffer | Before | None = None
        """None until it has a row."""

    @property
    def _all(self) -> list[Buffer | Change | Before]:
        return self._closed if self._open is None else [*self._closed, self._open]

    @property
    def saved_bytes(self) -> int:
        return sum(map(_bytes, self._all))

    def _length(self, count: int) -> int:
        return min(max(self.shortest, spacing(count)), self._longest)

    def add(self, batch: Transitions, sums: Sums) -> None:
        first, count, start = self._progress.transitions, len(batch.reward), 0
        ends, end = [], first
        while (end := end + until_multiple(self._length(end), end)) <= first + count:
            ends.append(end - first)
        if len(ends) > _KEPT:  # The earlier blocks would be dropped before anyone saw them.
            start, *ends = ends[-_KEPT - 1 :]
            sums.update(batch.part(0, start))
            self._closed, self._bounds, self._open = [], [first + start], None
        for stop in ends:
            self._add_to_open(batch.part(start, stop), sums)
            self._closed = [*self._closed[1 - _KEPT :], self._so_far(sums, batch.weight[stop - 1])]
            self._bounds, self._open, start = [*self._bounds[-_KEPT:], first + stop], None, stop
        if start < count:
            self._add_to_open(batch.part(start, count), sums)

    def _add_to_open(self, batch: Transitions, sums: Sums) -> None:
        if self._open is None:
            stores = sums.stores()
            row_bytes = 48 + 16 * (width_of(batch.obs, 0) + width_of(batch.trace, 0))
            light = _bytes(stores) <= row_bytes * self._length(self._bounds[-1])
            self._open = [store.copy() for store in stores] if light else self._buffer()
        if isinstance(self._open, Buffer):
            self._open.append(batch)
        sums.update(batch)

    def _so_far(self, sums: Sums, weight: float) -> Buffer | Change:
        """The open block, whose last row has this weight."""
        assert self._open is not None
        if isinstance(self._open, Buffer):
            return self._open
        pairs = zip(sums.stores(), self._open, strict=True)
        with np.errstate(all="ignore"):  # The monitor has yet to refuse a row that overflows.
            return [(now - padded(then, len(now))) / weight for now, then in pairs]

    def frozen(self, sums: Sums) -> Measures | None:
        if len(self._closed) < FEWEST:
            return None
        opened = [] if self._open is None else [self._so_far(sums, self._progress.weight)]
        blocks = self._closed + opened
        recent = _Recent(
            [block.rows() if isinstance(block, Buffer) else block for block in blocks],
            np.array([0, *self._bounds, self._progress.transitions]),
            self._half_life,
            sums.product(),
        )
        spread = partial(_measure, self._blueprint.is_table, recent)
        return Measures(spread, partial(_timeline, recent))

    def state(self) -> State:
        """End to end, since each saved array costs as much as thousands of numbers."""
        rows, stores = self._buffer(), [np.zeros(0)]
        for block in self._all:
            if isinstance(block, Buffer):
                rows.append(block.rows())
            else:
                stores += block
        state: State = {
            "bounds": np.array(self._bounds),
            "as_rows": np.array([isinstance(block, Buffer) for block in self._all], np.int64),
            "lengths": np.array([len(store) for store in stores[1:]], np.int64),
            "stores": np.concatenate(stores, axis=None),
        }
        return nest("blocks", state | nest("rows", rows.state()))

    def load(self, state: State, sums: Sums) -> None:
        state, count = unnest("blocks", state), self._progress.transitions
        bounds = take(state, "bounds", np.int64, [None], low=0, high=count).tolist()
        require(0 < len(bounds) <= _KEPT + 1, "there are too many blocks")
        ends = bounds if bounds[-1] == count else [*bounds, count]
        sizes = np.diff(ends)
        require(
            (sizes > 0).all() and count - bounds[-1] < self._length(count), "a block is too long"
        )
        as_rows = take(state, "as_rows", np.int64, [len(sizes)], low=0, high=1) == 1
        changes = iter(_take_changes(state, int(np.sum(~as_rows)), sums.stores()))
        saved = self._buffer()
        saved.load(unnest("rows", state), int(sizes @ as_rows), self._progress.extent)
        blocks: list[Buffer | Change] = []
        for (start, stop), is_rows in zip(
            pairwise([0, *(sizes * as_rows).cumsum()]), as_rows, strict=True
        ):
            blocks.append(self._buffer() if is_rows else next(changes))
            if isinstance(blocks[-1], Buffer):
                blocks[-1].append(saved.rows().part(start, stop))
        self._open = blocks.pop() if bounds[-1] < count else None
        self._closed, self._bounds = blocks, bounds


def _bytes(block: Buffer | list[Floats]) -> int:
    return block.nbytes if isinstance(block, Buffer) else sum(store.nbytes for store in block)


def _take_changes(state: State, count: int, stores: list[Floats]) -> list[Change]:
    lengths = take(state, "lengths", np.int64, [count * len(stores)], low=0)
    require(
        (lengths.reshape(count, len(stores)) <= [*map(len, stores)]).all(), "a block is too wide"
    )
    shapes = [(n,) * store.ndim for n, store in zip(lengths, stores * count, strict=True)]
    cuts = np.cumsum([0, *map(np.prod, shapes)])
    flat = take(state, "stores", np.float64, [int(cuts[-1])])
    arrays = (flat[a:b].reshape(s).copy() for (a, b), s in zip(pairwise(cuts), shapes, strict=True))
    return [[next(arrays) for _ in stores] for _ in range(count)]


class _Recent(NamedTuple):
    """The stream in stretches: all before the blocks, the closed ones, and the open one."""

    blocks: list[Transitions | Change]
    bounds: Ints
    half_life: float
    product: Product

    def weighted(self, power: int = 1) -> Floats:
        """Each stretch's Σ w^power."""
        own = [weight_of_last(size, self.half_life, power) for size in np.diff(self.bounds)]
        return self._fading**power * own

    @property
    def _fading(self) -> Floats:
        fading: Floats = np.exp2((self.bounds[1:] - self.bounds[-1]) / self.half_life)
        return fading

    def over(self, system: System, theta: Floats) -> tuple[Floats, Floats]:
        """Each stretch's residual and energies."""
        found = np.zeros((2, len(self.bounds) - 1, len(theta)))
        places = system.places()
        for k, block in enumerate(self.blocks, 1):
            if isinstance(block, Transitions):
                found[:, k] = _of_rows(block, self.half_life, places, theta)
            else:
                b, energy = (padded(store[: len(theta)], len(theta)) for store in block[:2])
                found[:, k] = b - self.product(block, theta), energy
        found *= self._fading[:, None]
        found[:, 0] = (system.b - system.a @ theta, system.energy) - found.sum(axis=1)
        return found[0], found[1].clip(0)


def _of_rows(batch: Transitions, half_life: float, places: Ints, theta: Floats) -> list[Floats]:
    def renumbered(rows: Rows) -> Rows:
        if not isinstance(rows, Sparse):
            return np.pad(rows, ((0, 0), (1, 0)))
        return rows._replace(indices=places.take(rows.indices, mode="clip"))

    def total(rows: Rows, weights: Floats, power: int) -> Floats:
        if not isinstance(rows, Sparse):
            return weights @ rows[:, 1:] ** power
        terms = rows.values**power * weights.repeat(np.diff(rows.indptr))
        return np.bincount(rows.indices, terms, 1 + len(theta))[1:].astype(np.float64)

    batch, weight = batch.mapped(renumbered), np.append(0, theta).__getitem__
    errors = batch.reward + batch.discount * values_of(batch.next_obs, weight)
    errors -= values_of(batch.obs, weight)
    weights = 2 ** (np.arange(1 - len(errors), 1) / half_life)
    return [total(batch.trace, weights * errors, 1), total(batch.obs, weights, 2)]


def _timeline(recent: _Recent, system: System, solution: Solution) -> Moves:
    """Without the open block, and with the first stretch only if it has rows."""
    used = slice(int(recent.bounds[1] == 0), -1)
    weights = recent.weighted()[used]
    stretches = Stretches(recent.bounds[used], weights, weights**2 / recent.weighted(2)[used])
    moves = solution.correction(recent.over(system, solution.theta)[0][used])
    return Moves(moves, np.nan, np.zeros(0), stretches=stretches)


def _measure(is_table: bool, recent: _Recent, system: System, solution: Solution) -> Moves:
    weights, squares = recent.weighted(), recent.weighted(2)
    # What a stretch's rows weigh, where it is their noise that counts.
    typical = (squares * inverse(weights))[:, None]
    faded_residuals, faded_energy = recent.over(system, solution.theta)
    exposure = (faded_energy * typical).sum(axis=0)  # Σ w² φ², to which the true variance is due
    # The closed blocks, as if they had not faded.
    residuals, energy, rows = (
        part[1:-1] / typical[1:-1] for part in (faded_residuals, faded_energy, weights[:, None])
    )
    total = energy.sum(axis=0)
    parts, shares = energy * inverse(total), rows / rows.sum()
    # A block that holds the share h of a feature pulls the mean that far its own way.
    shown = (1 - np.square(parts).sum(axis=0)) / (1 - np.square(shares).sum()) * (total > 0)
    if is_table:  # Each state can have a scale of its own, in case it has grown rarer or commoner.
        residuals -= parts * residuals.sum(axis=0)
        scale = exposure * inverse(total)
    else:
        residuals -= shares * residuals.sum(axis=0)
        scale = squares.sum() / rows.sum()
        shown *= scale * total * inverse(exposure)
    residuals *= np.sqrt(scale * rows.mean() / rows)
    return Moves(solution.correction(residuals), weights.sum() / len(rows), shown.clip(0, 1))
