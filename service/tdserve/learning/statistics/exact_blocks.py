"""Blocks that keep their own share of A and b, so that a residual is b − A θ̂ exactly.

No stale solution's error can then pass for noise, however the features trend and however late a
state appears. When the matrices grow heavy they are folded: each block's residual is fixed at the
solution of that moment, which has already seen the block, and its matrix is let go.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tdserve.arrays import Floats, Sparse
from tdserve.learning.parts import Progress
from tdserve.learning.settings import Blueprint
from tdserve.learning.statistics.blocks import FEWEST, Blocks, Measure, Moves
from tdserve.learning.statistics.solvers import Solution
from tdserve.learning.statistics.solvers.solution import inverse
from tdserve.learning.statistics.sums import SUM_BOUND, Matrix, Moments, Sums, System
from tdserve.state import State, nest, require, take, take_sparse, unnest

_ALLOWANCE = 8 * 2**20
_COPIES = 4
"""The matrices may weigh the allowance, or this many times A if that is more."""
_SMALL = 128


class Block(NamedTuple):
    """Sums over the features seen when it closed. Never changed in place."""

    b: Floats
    a: Matrix
    """Empty once folded, when `b` is the residual itself."""
    energy: Floats
    """Of the transitions that `a` holds."""

    def residual(self, theta: Floats) -> Floats:
        return _padded(self.b, len(theta)) - _padded(self.a @ theta[: len(self.energy)], len(theta))

    def plus(self, other: "Block") -> "Block":
        return Block(*map(_sum, self, other))

    def less(self, earlier: "Block") -> "Block":
        size = len(self.b)
        return Block(*(now - _padded(then, size) for now, then in zip(self, earlier, strict=True)))

    @property
    def matrix_bytes(self) -> int:
        a = self.a
        stored = a.nbytes if isinstance(a, np.ndarray) else 16 * a.nnz + 8 * len(a.indptr)
        return stored + self.energy.nbytes


class ExactBlocks(Blocks):
    most = 32

    def __init__(self, blueprint: Blueprint, progress: Progress) -> None:
        self._progress = progress
        self._allowance = min(_ALLOWANCE, blueprint.limits.max_session_bytes // 4)
        if not blueprint.sparse:  # Dense rows give no interval before there are 20 for a feature.
            self.shortest = max(self.shortest, 1 << blueprint.capacity.bit_length() - 1)
        thin = blueprint.sparse_sums or (blueprint.sparse and blueprint.capacity > _SMALL)
        nothing = sparse.csr_array((0, 0)) if thin else np.zeros((0, 0))
        self._empty = Block(np.zeros(0), nothing, np.zeros(0))
        self._hold([], self._empty)
        self._absorbed: Floats = np.zeros(0)
        """`_absorbed_by` for the blocks that have been folded."""

    def _hold(self, closed: list[Block], total: Block) -> None:
        self._closed = closed
        self._total = total
        """The sums when the last block closed."""
        matrices = sum(block.matrix_bytes for block in closed)
        self._load = matrices / max(self._allowance, _COPIES * total.matrix_bytes)
        """The matrices' weight, as a share of what they may weigh."""
        self._nbytes = matrices + total.matrix_bytes + sum(b.b.nbytes for b in (total, *closed))

    @property
    def nbytes(self) -> int:
        return self._nbytes + self._absorbed.nbytes

    def close(self, sums: Sums) -> None:
        system = sums.system()
        a = system.a.copy() if isinstance(self._empty.a, np.ndarray) else _compressed(system.a)
        total = Block(system.b.copy(), a, system.energy.copy())
        closed = [*self._closed, total.less(self._total)]
        if len(closed) == self.most:
            closed = list(map(Block.plus, closed[::2], closed[1::2]))
        self._hold(closed, total)

    @property
    def needs_solution(self) -> bool:
        return self._load > 1

    def refer_to(self, theta: Floats) -> None:
        if self._load > 0.5:  # To fold now spares a solve soon.
            self._absorbed = _sum(self._absorbed, _absorbed_by(self._closed, self._total.energy))
            residuals = (_bounded(block.residual(theta)) for block in self._closed)
            self._hold([self._empty._replace(b=fixed) for fixed in residuals], self._total)

    def frozen(self, sums: Sums) -> Measure:
        return partial(
            _measure,
            self._closed,
            self._total.energy,
            self._absorbed,
            sums.moments(),
            self.length(self._progress.transitions),
            self._progress.transitions,
        )

    def state(self) -> State:
        state = {"absorbed": self._absorbed} | nest("total", _saved(self._total))
        for number, block in enumerate(self._closed):
            state |= nest(f"block.{number}", _saved(block))
        return state

    def load(self, state: State, sums: Sums) -> None:
        transitions, size = self._progress.transitions, len(sums.features)
        self._absorbed = take(state, "absorbed", np.float64, [None], low=0)
        require(len(self._absorbed) <= size, "the blocks have too many features")
        names = (f"block.{number}" for number in range(transitions // self.length(transitions)))
        total, *closed = (self._loaded(unnest(name, state), size) for name in ("total", *names))
        self._hold(closed, total)

    def _loaded(self, state: State, most: int) -> Block:
        b, energy = (take(state, name, np.float64, [None]) for name in ("b", "energy"))
        size = len(energy)
        require(size <= len(b) <= most, "a block has too many features")
        if isinstance(self._empty.a, np.ndarray):
            return Block(b, take(state, "a", np.float64, [size, size]), energy)
        indptr, indices, values = take_sparse(state, "a", size, size)
        rows = values, indices.astype(np.int32), indptr.astype(np.int32)
        return Block(b, sparse.csr_array(rows, (size, size)), energy)


def _saved(block: Block) -> State:
    a, state = block.a, {"b": block.b, "energy": block.energy}
    if isinstance(a, np.ndarray):
        return state | {"a": a}
    rows = Sparse(a.indptr.astype(np.int64), a.indices.astype(np.int64), a.data)
    return state | nest("a", rows._asdict())


def _measure(
    closed: list[Block],
    closed_energy: Floats,
    absorbed: Floats,
    moments: Moments | None,
    length: int,
    transitions: int,
    system: System,
    solution: Solution,
) -> Moves | None:
    if len(closed) < FEWEST:
        return None
    energy = system.energy
    residuals = np.array([block.residual(solution.theta) for block in closed])
    left = _sum(closed_energy, -_sum(absorbed, _absorbed_by(closed, energy)))
    shown = left * inverse(energy) * transitions / (length * (len(closed) - 1))
    if moments is None:
        return Moves(solution.correction(residuals), length, shown.clip(0, 1))
    # In a table the rest is known from each state's own TD errors. It is put back as noise.
    missing = (1 - shown).clip(0, 1) * _squared_errors(moments, system, solution.theta)
    spread = np.sqrt(missing * length / transitions)
    signs = np.random.Generator(np.random.PCG64(0)).integers(2, size=residuals.shape, dtype=bool)
    residuals += spread * (2.0 * signs - 1)
    return Moves(solution.correction(residuals), length, np.ones(len(energy)))


def _absorbed_by(blocks: list[Block], energy: Floats) -> Floats:
    """The energy whose noise went into the solution of data with this `energy`.

    A block that holds the share h of a feature's energy pulls the solution that far its own way.
    """
    squares = np.zeros(len(energy))
    shares = inverse(energy)
    for block in blocks:
        own = block.energy[: len(energy)]
        squares[: len(own)] += own * (own * shares[: len(own)])
    return _bounded(np.abs(squares))


def _squared_errors(moments: Moments, system: System, theta: Floats) -> Floats:
    """Each state's Σ δ², from the sums of r + β V′ and of its square."""
    ahead, visits = theta[moments.targets], system.energy
    discount, cross, square = moments.discounts.T
    sums, squares = (
        own + np.bincount(moments.sources, terms, len(theta))
        for own, terms in (
            (system.b, discount * ahead),
            (moments.reward_squares, (2 * cross + square * ahead) * ahead),
        )
    )
    spread = squares - sums * sums * inverse(visits)
    spread[spread < 1e-13 * squares] = 0  # only rounding
    unbiased: Floats = spread * visits / np.maximum(visits - 1, 1)
    return unbiased


def _bounded(numbers: Floats) -> Floats:
    """A wild solution is no reason to refuse a batch, nor to save what cannot be loaded."""
    return np.where(np.abs(numbers) <= SUM_BOUND, numbers, 0.0)


def _compressed(a: Matrix) -> sparse.csr_array:
    """Several times as quick as SciPy's own conversion."""
    if not isinstance(a, np.ndarray):
        return a
    rows, columns = np.divmod(np.flatnonzero(a != 0), max(len(a), 1))
    indptr = rows.searchsorted(np.arange(len(a) + 1)).astype(np.int32)
    return sparse.csr_array((a[rows, columns], columns.astype(np.int32), indptr), a.shape)


def _padded(array: Matrix, size: int) -> Matrix:
    """With zeros for the features that appeared later."""
    more = size - array.shape[0]
    if not more:
        return array
    if not isinstance(array, np.ndarray):
        indptr = np.concatenate([array.indptr, array.indptr[-1:].repeat(more)])
        return sparse.csr_array((array.data, array.indices, indptr), (size, size))
    wide = np.zeros((size,) * array.ndim)
    wide[tuple(map(slice, array.shape))] = array
    return wide


def _sum(first: Matrix, second: Matrix) -> Matrix:
    size = max(first.shape[0], second.shape[0])
    return _padded(first, size) + _padded(second, size)
