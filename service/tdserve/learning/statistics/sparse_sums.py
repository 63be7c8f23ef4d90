"""The sums of a table or a tile code, at a cost that follows the features and pairs seen.

At λ = 0, A is G less N = Σ β z φ′ᵀ. G has an entry for each two features seen together, and N
for each two seen in succession. With traces G is no part of A, and N is all of −A. Features are
numbered as they appear.
"""

from functools import partial

import numpy as np
from scipy import sparse

from tdserve.arrays import Floats, Ints, Rows, Sparse
from tdserve.kernels.compiled import entry, kernel, width
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.forgetting import LIGHTEST
from tdserve.learning.parts import Progress
from tdserve.learning.statistics.numbering import Numbering, Seen, number, unused
from tdserve.learning.statistics.pairs import Pairs, Table, position, space
from tdserve.learning.statistics.share import padded
from tdserve.learning.statistics.sums import (
    MOST_DENSE_TILES,
    SUM_BOUND,
    Moments,
    Product,
    Sums,
    System,
    bounded,
)
from tdserve.learning.transitions import Transitions, ratio_of, weight_of, width_of
from tdserve.state import Fields, State, nest, unnest

_FIELDS = Fields()
REWARD = _FIELDS.add("a feature's sum of rewards", -SUM_BOUND, SUM_BOUND)
ENERGY = _FIELDS.add("a feature's sum of squares", 0, SUM_BOUND)
REWARD_SQUARE = _FIELDS.add("a feature's sum of squared rewards", 0, SUM_BOUND)

_FAINTEST = LIGHTEST * 2.0**-64
"""Beside any new row, a sum of this size is lost in rounding."""


@kernel
def _add(
    batch: Transitions,
    traced: bool,
    first: int,
    seen: Seen,
    own: Floats,
    together: Table,
    successive: Table,
) -> int:
    """Add rows from `first` on, for as long as there is space. Returns the row that it reached."""
    obs, ahead = batch.obs, batch.next_obs
    for i in range(first, len(batch.reward)):
        reward, discount, weight = batch.reward[i], batch.discount[i], weight_of(batch, i)
        count, next_count = width(obs, i), width(ahead, i) if discount != 0 else 0
        z_count, ratio = width(batch.trace, i), ratio_of(batch, i)
        if (
            unused(seen) < z_count + count + next_count
            or space(together) < count * (count - 1) // 2
            or space(successive) < z_count * (next_count + traced * count)
        ):
            return i
        for k in range(count):
            feature, x = entry(obs, i, k)
            j = number(seen, feature)
            own[j, ENERGY] += weight * ratio * x * x
            own[j, REWARD_SQUARE] += ratio * reward * reward
            for m in range(k):
                feature, y = entry(obs, i, m)
                other = number(seen, feature)
                at = position(together, max(j, other), min(j, other))
                together.sums[at, 0] += weight * ratio * x * y
        for m in range(0 if z_count else next_count):  # Other parts count on their numbers.
            number(seen, entry(ahead, i, m)[0])
        for k in range(z_count):
            feature, z = entry(batch.trace, i, k)
            j, z = number(seen, feature), weight * z
            own[j, REWARD] += z * reward
            for m in range(count if traced else 0):
                feature, y = entry(obs, i, m)
                successive.sums[position(successive, j, number(seen, feature)), 0] -= z * y
            for m in range(next_count):
                feature, y = entry(ahead, i, m)
                at = position(successive, j, number(seen, feature))
                successive.sums[at, 0] += z * (discount * y)
                if successive.sums.shape[1] > 1:
                    successive.sums[at, 1] += z * y * discount * reward
                    successive.sums[at, 2] += z * y * discount * discount
    return len(batch.reward)


class SparseSums(Sums):
    def __init__(self, blueprint: Blueprint, size: int, progress: Progress) -> None:
        self._progress, self._traced = progress, blueprint.trace_decay > 0
        self._is_table, self._forgets = blueprint.is_table, blueprint.half_life is not None
        self._numbering = Numbering(size)
        self._rows: Floats = np.zeros((0, len(_FIELDS)))
        self._together = Pairs(1)
        self._successive = Pairs(3 if self._is_table and not (self._traced or self._forgets) else 1)

    @property
    def features(self) -> Ints:
        return self._numbering.features

    @property
    def _own(self) -> Floats:
        return self._rows[: len(self._numbering)]

    @property
    def pairs(self) -> int:
        return len(self._together) + len(self._successive)

    @property
    def nbytes(self) -> int:
        return sum(
            part.nbytes for part in (self._numbering, self._rows, self._together, self._successive)
        )

    @property
    def saved_bytes(self) -> int:
        pairs = self._together.saved_bytes + self._successive.saved_bytes
        return self.features.nbytes + self._own.nbytes + pairs

    @property
    def solve_bytes(self) -> int:
        dense = min(len(self.features), MOST_DENSE_TILES) if len(self._together) else 0
        return 7 * self.saved_bytes + 80 * dense**2

    def grow(self, size: int) -> None:
        self._numbering.grow(size)

    def update(self, batch: Transitions) -> None:
        i, together, successive = 0, self._together, self._successive
        while True:
            seen, own = self._numbering.seen, self._rows
            i = _add(batch, self._traced, i, seen, own, together.table, successive.table)
            if i == len(batch.reward):
                return
            z_count, count, ahead = (
                width_of(r, i) for r in (batch.trace, batch.obs, batch.next_obs)
            )
            if added := self._numbering.reserve(z_count + count + ahead):
                self._rows = np.concatenate([own, np.zeros((added, len(_FIELDS)))])
            together.reserve(count * (count - 1) // 2)
            successive.reserve(z_count * (ahead + self._traced * count))

    def renumbered(self, rows: Rows) -> Sparse:
        """Rows of features that have been seen, by their places in `features`."""
        assert isinstance(rows, Sparse)
        return rows._replace(indices=self._numbering.seen.numbers[rows.indices] - 1)

    def system(self) -> System:
        size = len(self.features)
        b, energy, shared, onward = (bounded(s / self._progress.weight) for s in self.stores())
        diagonal, (high, low) = (np.arange(size), np.arange(size), energy), self._together.indices()
        lower, upper = (high, low, shared), (low, high, shared)
        successive = *self._successive.indices(), -onward
        gram = () if self._traced else (diagonal, lower, upper)
        return System(
            self.features,
            _matrix(size, *gram, successive),
            b,
            _matrix(size, diagonal, lower),
            self._progress.visits[self.features] if self._forgets else None,
        )

    def rescale(self, factor: float) -> None:
        own, (sources, _), onward = self._own, self._successive.indices(), self._successive.sums
        factors = np.full(len(own), factor)
        if self._is_table:  # A state's equation holds at any scale, so it need never underflow.
            sizes = own[:, ENERGY] + np.bincount(sources, np.abs(onward[:, 0]), len(own))
            factors = (_FAINTEST / sizes.clip(_FAINTEST)).clip(factor)
        own[:, :REWARD_SQUARE] *= factors[:, None]
        onward *= factors[sources, None]
        self._together.sums[:] *= factor

    def stores(self) -> list[Floats]:
        pairs = self._together.sums[:, 0], self._successive.sums[:, 0]
        return [self._own[:, REWARD], self._own[:, ENERGY], *pairs]

    def product(self) -> Product:
        together = None if self._traced else self._together.indices()
        return partial(_product, together, self._successive.indices())

    def moments(self) -> Moments | None:
        sums = self._successive.sums
        if sums.shape[1] == 1:
            return None
        return Moments(self._own[:, REWARD_SQUARE].copy(), *self._successive.indices(), sums.copy())

    def forget_moments(self) -> None:
        self._successive.keep_first_sum()

    def state(self) -> State:
        return {
            **self._numbering.state(),
            "sums": self._own,
            **nest("together", self._together.state()),
            **nest("successive", self._successive.state()),
        }

    def load(self, state: State) -> None:
        self._numbering.load(state, self._progress.extent)
        size = len(self._numbering)
        self._rows = _FIELDS.take(state, "sums", [size])
        self._together.load(unnest("together", state), size, size)
        self._successive.load(unnest("successive", state), size, size)


def _product(
    together: tuple[Ints, Ints] | None,
    successive: tuple[Ints, Ints],
    stores: list[Floats],
    theta: Floats,
) -> Floats:
    def times(rows: Ints, columns: Ints, values: Floats) -> Floats:
        terms = values * theta[columns[: len(values)]]
        return np.bincount(rows[: len(values)], terms, len(theta)).astype(np.float64)

    _, energy, shared, onward = stores
    found = -times(*successive, onward)
    if together:
        found += padded(energy, len(theta)) * theta
        found += times(*together, shared) + times(*together[::-1], shared)
    return found


def _matrix(size: int, *parts: tuple[Ints, Ints, Floats]) -> sparse.csr_array:
    """The sum of some entries, each part given as rows, columns and values."""
    rows, columns, values = zip(*parts, strict=True)
    places = tuple(np.concatenate(side, dtype=np.int32) for side in (rows, columns))
    return sparse.csr_array((np.concatenate(values), places), (size, size))
