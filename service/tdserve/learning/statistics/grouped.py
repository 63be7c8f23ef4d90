"""A and b for each of a few groups of rows, so that a group's residual b − A θ is exact for any θ.

Dense rows wider than `_WIDEST` would need too much for that. Their A is applied at once to the
reference, a recent solution, and only the residual is kept.
"""

from typing import NamedTuple

import numpy as np

from tdserve.arrays import Floats, Ints, Rows, Sparse
from tdserve.kernels import simd
from tdserve.kernels.cells import aligned
from tdserve.kernels.compiled import LARGEST, dot, entry, for_layout, inlined, is_dense, width
from tdserve.learning.statistics.numbering import Numbering, Seen, number, unused
from tdserve.learning.statistics.pairs import Pairs, Table, position, space
from tdserve.learning.statistics.sums import System, bounded
from tdserve.learning.transitions import Transitions, weight_of, width_of
from tdserve.state import State, nest, require, take, unnest

B, ENERGY, DIAGONAL = range(3)
_WIDEST = 96


class Grouped(NamedTuple):
    """The sums as kernels take them."""

    own: Floats
    """`own[field, group, feature]`. Sparse features go by their numbers in `seen`."""
    counts: Floats
    """The rows in each group, by their weights."""
    matrices: Floats
    """For dense rows: each group's A, one under another."""
    reference: Floats
    drop: Floats
    """Scratch for one dense row."""
    seen: Seen
    pairs: Table
    """For sparse rows: A off its diagonal. A row's key is feature · groups + group."""


@inlined
def has_space(sums: Grouped, rows: Rows, features: int, pairs: int) -> bool:
    return bool(is_dense(rows) or (unused(sums.seen) >= features and space(sums.pairs) >= pairs))


_place = for_layout(lambda rows, seen, j: j, lambda rows, seen, j: np.uint64(number(seen, j)))


@inlined
def count_row(sums: Grouped, group: int, weight: float, rows: Rows, i: int) -> None:
    sums.counts[group] += weight
    for k in range(width(rows, i)):
        j, x = entry(rows, i, k)
        sums.own[ENERGY, group, _place(rows, sums.seen, j)] += weight * x * x


@inlined
def add_to_b(sums: Grouped, group: int, scale: float, rows: Rows, i: int) -> None:
    for k in range(width(rows, i) if scale else 0):
        j, x = entry(rows, i, k)
        sums.own[B, group, _place(rows, sums.seen, j)] += scale * x


def _add_dense(
    left: Floats, i: int, right: Floats, m: int, scale: float, sums: Grouped, group: int
) -> None:
    size = left.shape[1]
    if not len(sums.matrices):
        value = dot(right, m, sums.reference)
        add_to_b(sums, group, -scale * value if abs(value) <= LARGEST else 0.0, left, i)
        return
    for k in range(0, size, simd.LANES):
        chunk = scale * simd.load_first(right, m, k, size - k)
        for j in range(size):
            total = simd.load(sums.matrices, group * size + j, k)
            total = simd.add_product(total, left[i, j], chunk)
            simd.store(sums.matrices, group * size + j, k, total)


def _add_sparse(
    left: Sparse, i: int, right: Sparse, m: int, scale: float, sums: Grouped, group: int
) -> None:
    for k in range(width(right, m)):
        feature, y = entry(right, m, k)
        column = number(sums.seen, feature)
        for n in range(width(left, i)):
            feature, x = entry(left, i, n)
            row = number(sums.seen, feature)
            if row == column:
                sums.own[DIAGONAL, group, row] += x * (scale * y)
            else:
                at = position(sums.pairs, row * len(sums.counts) + group, column)
                sums.pairs.sums[at, 0] += x * (scale * y)


add_to_a = for_layout(_add_dense, _add_sparse)
"""`add_to_a(left, i, right, m, scale, sums, group)` adds scale · left[i] right[m]ᵀ."""


@inlined
def add_transition(sums: Grouped, group: int, batch: Transitions, i: int) -> None:
    """There must be space for it."""
    z, obs, ahead, discount = batch.trace, batch.obs, batch.next_obs, batch.discount[i]
    weight = weight_of(batch, i)
    count_row(sums, group, weight, obs, i)
    add_to_b(sums, group, weight * batch.reward[i], z, i)
    if is_dense(z):  # One pass over the group's matrix will do.
        for k in range(sums.drop.shape[1]):
            sums.drop[0, k] = entry(obs, i, k)[1] - discount * entry(ahead, i, k)[1]
        add_to_a(z, i, sums.drop, 0, weight, sums, group)
        return
    add_to_a(z, i, obs, i, weight, sums, group)
    if discount != 0:
        add_to_a(z, i, ahead, i, -weight * discount, sums, group)


@inlined
def has_space_for(sums: Grouped, batch: Transitions, i: int) -> bool:
    z_count, both = width(batch.trace, i), width(batch.obs, i) + width(batch.next_obs, i)
    return has_space(sums, batch.obs, z_count + both, z_count * both)


class Shares(NamedTuple):
    """A copy of the sums, for any thread. Its arrays have a row for each group."""

    features: Ints
    """What the columns stand for."""
    own: Floats
    counts: Floats
    matrices: Floats
    pairs: tuple[Ints, Ints, Floats]
    sparse: bool

    @property
    def exact(self) -> bool:
        """If not, the residuals are those at the references, whatever θ is asked for."""
        return bool(len(self.matrices) or self.sparse)

    @property
    def energy(self) -> Floats:
        energy: Floats = self.own[ENERGY]
        return energy

    def over(self, system: System, theta: Floats) -> tuple[Floats, Floats]:
        """The residuals and the energies, where they and θ go by the system's features."""
        places = system.places().take(self.features, mode="clip")
        found = np.zeros((2, len(self.counts), 1 + len(theta)))
        found[0][:, places] = self.residuals(np.append(0, theta)[places])
        found[1][:, places] = self.energy
        return found[0, :, 1:], found[1, :, 1:]

    def residuals(self, theta: Floats) -> Floats:
        """`theta` is over `features`."""
        groups, size = self.energy.shape
        found: Floats = self.own[B] - self.own[DIAGONAL] * theta
        if len(self.matrices):
            found -= (self.matrices[:, :size] @ theta).reshape(groups, size)
        rows, columns, values = self.pairs
        found -= np.bincount(rows, values * theta[columns], found.size).reshape(size, groups).T
        return found


class GroupSums:
    def __init__(self, groups: int, size: int, sparse: bool, reference: Floats) -> None:
        """For dense rows, whoever owns the `reference` keeps it up to date in place."""
        self._sparse, self._reference = sparse, np.zeros(0) if sparse else reference
        self._own: Floats = np.zeros((3, groups, 0 if sparse else size))
        self._counts: Floats = np.zeros(groups)
        side = 0 if sparse or size > _WIDEST else size
        self._matrices = aligned(groups * side, -(-side // simd.LANES) * simd.LANES)
        self._numbering = Numbering(size if sparse else 0)
        self._pairs = Pairs(1)
        self._drop = np.empty((1, len(self._reference)))

    @staticmethod
    def first_row(size: int, sparse: bool) -> int:
        """Sums that lean on the reference start once that is sound. It is solved for by then."""
        return 0 if sparse or size <= _WIDEST else max(4 * size, size**2 // 64)

    @property
    def grouped(self) -> Grouped:
        return Grouped(
            self._own,
            self._counts,
            self._matrices,
            self._reference,
            self._drop,
            self._numbering.seen,
            self._pairs.table,
        )

    @property
    def _size(self) -> int:
        return len(self._numbering) if self._sparse else self._own.shape[2]

    @property
    def nbytes(self) -> int:
        return sum(p.nbytes for p in (self._own, self._matrices, self._numbering, self._pairs))

    @property
    def saved_bytes(self) -> int:
        own = (self._own[..., :1].nbytes + 8 * self._sparse) * self._size
        return own + self._matrices.nbytes + self.pair_bytes

    @property
    def pair_bytes(self) -> int:
        return self._pairs.saved_bytes

    def grow(self, size: int) -> None:
        self._numbering.grow(size)

    def reserve(self, features: int, pairs: int) -> None:
        if self._sparse:
            self._pairs.reserve(pairs)
            if added := self._numbering.reserve(features):
                self._own = np.concatenate([self._own, np.zeros((*self._own.shape[:2], added))], 2)

    def reserve_for(self, batch: Transitions, i: int) -> None:
        z_count, *others = (width_of(rows, i) for rows in (batch.trace, batch.obs, batch.next_obs))
        self.reserve(z_count + sum(others), z_count * sum(others))

    def rescale(self, factor: float) -> None:
        for sums in self._own, self._counts, self._matrices, self._pairs.sums:
            sums *= factor

    def frozen(self, unit: float = 1.0) -> Shares:
        """With a row of the weight `unit` counting 1."""
        return Shares(
            self._numbering.features if self._sparse else np.arange(self._size),
            self._own[..., : self._size] / unit,
            self._counts / unit,
            self._matrices / unit,
            (*self._pairs.indices(), self._pairs.sums[:, 0] / unit),
            self._sparse,
        )

    def fold(self, theta: Floats) -> None:
        """Fix the residuals of sparse rows at this θ, which is over all features, and let A go."""
        shares = self.frozen()
        self._own[B, :, : self._size] = bounded(shares.residuals(theta[shares.features]))
        self._own[DIAGONAL], self._pairs = 0, Pairs(1)

    def state(self) -> State:
        state = {"own": np.ascontiguousarray(self._own[..., : self._size]), "counts": self._counts}
        if self._sparse:
            return state | self._numbering.state() | nest("pairs", self._pairs.state())
        return state | {"matrices": self._matrices}

    def load(self, state: State, extent: int) -> None:
        groups = len(self._counts)
        if self._sparse:
            self._numbering.load(state, extent)
            self._pairs.load(unnest("pairs", state), groups * self._size, self._size)
        else:
            self._matrices[:] = take(state, "matrices", np.float64, self._matrices.shape)
        self._own = take(state, "own", np.float64, [3, groups, self._size]).copy()
        self._counts = take(state, "counts", np.float64, [groups], low=0, high=2**53).copy()
        require((self._own[ENERGY] >= 0).all(), "a sum of squares is negative")
