"""The sums of a table or a tile code, at a cost that follows the features and pairs seen.

With z = φ, A is G less N = Σ β φ φ′ᵀ. G has an entry for each two features seen together, and N
for each two seen in succession. Features are numbered as they appear.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from tdserve.arrays import Floats, Ints, Sparse
from tdserve.kernels.compiled import entry, inlined, kernel, width
from tdserve.learning.parts import Progress
from tdserve.learning.statistics.pairs import Pairs, Table, position, space
from tdserve.learning.statistics.sums import MOST_DENSE_TILES, SUM_BOUND, Moments, Sums, System
from tdserve.learning.transitions import Transitions
from tdserve.state import Fields, State, nest, require, take, unnest

_FIELDS = Fields()
REWARD = _FIELDS.add("a feature's sum of rewards", -SUM_BOUND, SUM_BOUND)
ENERGY = _FIELDS.add("a feature's sum of squares", 0, SUM_BOUND)
REWARD_SQUARE = _FIELDS.add("a feature's sum of squared rewards", 0, SUM_BOUND)


class _Seen(NamedTuple):
    used: Ints
    """One number: how many features have been seen."""
    numbers: Ints
    """For each feature, its number plus 1, or 0."""
    features: Ints
    sums: Floats


@inlined
def _number(seen: _Seen, feature: int) -> int:
    if not seen.numbers[feature]:
        seen.features[seen.used[0]] = feature
        seen.used[0] += 1
        seen.numbers[feature] = seen.used[0]
    return int(seen.numbers[feature] - 1)


@kernel
def _add(batch: Transitions, first: int, seen: _Seen, together: Table, successive: Table) -> int:
    """Add rows from `first` on, for as long as there is space. Returns the row that it reached."""
    obs, ahead = batch.obs, batch.next_obs
    for i in range(first, len(batch.reward)):
        reward, discount = batch.reward[i], batch.discount[i]
        count, next_count = width(obs, i), width(ahead, i) if discount != 0 else 0
        if (
            len(seen.features) - seen.used[0] < count + next_count
            or space(together) < count * (count - 1) // 2
            or space(successive) < count * next_count
        ):
            return i
        for k in range(count):
            feature, x = entry(obs, i, k)
            j = _number(seen, feature)
            seen.sums[j, REWARD] += x * reward
            seen.sums[j, ENERGY] += x * x
            seen.sums[j, REWARD_SQUARE] += reward * reward
            for m in range(k):
                feature, y = entry(obs, i, m)
                other = _number(seen, feature)
                together.sums[position(together, max(j, other), min(j, other)), 0] += x * y
            for m in range(next_count):
                feature, y = entry(ahead, i, m)
                at = position(successive, j, _number(seen, feature))
                successive.sums[at, 0] += x * (discount * y)
                if successive.sums.shape[1] > 1:
                    successive.sums[at, 1] += discount * reward
                    successive.sums[at, 2] += discount * discount
    return len(batch.reward)


class SparseSums(Sums):
    def __init__(self, size: int, progress: Progress, is_table: bool) -> None:
        self._progress = progress
        none, numbers = np.zeros(0, np.int64), np.zeros(size, np.int64)
        self._seen = _Seen(np.array([0]), numbers, none, np.zeros((0, len(_FIELDS))))
        self._together = Pairs(1)
        self._successive = Pairs(3 if is_table else 1)

    @property
    def features(self) -> Ints:
        return self._seen.features[: self._seen.used[0]]

    @property
    def _own(self) -> Floats:
        return self._seen.sums[: self._seen.used[0]]

    @property
    def pairs(self) -> int:
        return len(self._together) + len(self._successive)

    @property
    def nbytes(self) -> int:
        return sum(a.nbytes for a in self._seen) + self._together.nbytes + self._successive.nbytes

    @property
    def saved_bytes(self) -> int:
        pairs = self._together.saved_bytes + self._successive.saved_bytes
        return self.features.nbytes + self._own.nbytes + pairs

    @property
    def solve_bytes(self) -> int:
        dense = min(len(self.features), MOST_DENSE_TILES) if len(self._together) else 0
        return 7 * self.saved_bytes + 80 * dense**2

    def grow(self, size: int) -> None:
        numbers = self._seen.numbers
        if size > len(numbers):
            more = max(size - len(numbers), len(numbers) // 2)
            self._seen = self._seen._replace(numbers=np.pad(numbers, (0, more)))

    def update(self, batch: Transitions) -> None:
        obs, ahead, i = batch.obs, batch.next_obs, 0
        assert isinstance(obs, Sparse)
        assert isinstance(ahead, Sparse)
        while (i := _add(batch, i, self._seen, self._together.table, self._successive.table)) < len(
            batch.reward
        ):
            count, next_count = (int(rows.indptr[i + 1] - rows.indptr[i]) for rows in (obs, ahead))
            self._reserve(count + next_count)
            self._together.reserve(count * (count - 1) // 2)
            self._successive.reserve(count * next_count)

    def _reserve(self, more: int) -> None:
        seen = self._seen
        if len(self.features) + more > len(seen.features):
            spare = len(seen.features) // 2 + 2 * more
            self._seen = seen._replace(
                features=np.concatenate([seen.features, np.zeros(spare, np.int64)]),
                sums=np.concatenate([seen.sums, np.zeros((spare, len(_FIELDS)))]),
            )

    def renumbered(self, rows: Sparse) -> Sparse:
        """Rows of features that have been seen, by their places in `features`."""
        return rows._replace(indices=self._seen.numbers[rows.indices] - 1)

    def system(self) -> System:
        size = len(self.features)
        diagonal = np.arange(size), np.arange(size), self._own[:, ENERGY]
        (high, low), shared = self._together.indices(), self._together.sums[:, 0]
        lower, upper = (high, low, shared), (low, high, shared)
        successive = *self._successive.indices(), -self._successive.sums[:, 0]
        return System(
            self.features,
            _matrix(size, diagonal, lower, upper, successive),
            self._own[:, REWARD].copy(),
            _matrix(size, diagonal, lower),
        )

    def moments(self) -> Moments | None:
        sums = self._successive.sums
        if sums.shape[1] == 1:
            return None
        return Moments(self._own[:, REWARD_SQUARE].copy(), *self._successive.indices(), sums.copy())

    def forget_moments(self) -> None:
        self._successive.keep_first_sum()

    def state(self) -> State:
        return {
            "features": self.features,
            "sums": self._own,
            **nest("together", self._together.state()),
            **nest("successive", self._successive.state()),
        }

    def load(self, state: State) -> None:
        features = take(state, "features", np.int64, [None], low=0, high=self._progress.extent - 1)
        sums, numbers = _FIELDS.take(state, "sums", [len(features)]), self._seen.numbers
        numbers[features] = np.arange(1, len(features) + 1)
        require(np.count_nonzero(numbers) == len(features), "the sums list a feature twice")
        self._seen = _Seen(np.array([len(features)]), numbers, features.copy(), sums)
        self._together.load(unnest("together", state), len(features))
        self._successive.load(unnest("successive", state), len(features))


def _matrix(size: int, *parts: tuple[Ints, Ints, Floats]) -> sparse.csr_array:
    """The sum of some entries, each part given as rows, columns and values."""
    rows, columns, values = zip(*parts, strict=True)
    places = tuple(np.concatenate(side, dtype=np.int32) for side in (rows, columns))
    return sparse.csr_array((np.concatenate(values), places), (size, size))
