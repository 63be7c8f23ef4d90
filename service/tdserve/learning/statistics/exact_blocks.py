"""Blocks that keep their own share of A and b, so that a residual is b − A θ̂ exactly.

No stale solution's error can then pass for noise, however the features trend and however late a
state appears. When the matrices grow heavy they are folded: each block's residual is fixed at the
solution of that moment, which has already seen the block, and its matrix is let go.
"""

from functools import partial

import numpy as np
from scipy import sparse

from tdserve.arrays import Floats
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.parts import Progress
from tdserve.learning.statistics.blocks import (
    FEWEST,
    Blocks,
    Measures,
    Moves,
    Stretches,
    shortest_for,
)
from tdserve.learning.statistics.share import Share, added, compressed, pack, unpack
from tdserve.learning.statistics.solvers import Solution
from tdserve.learning.statistics.solvers.solution import inverse
from tdserve.learning.statistics.sums import Moments, Sums, System, bounded
from tdserve.state import State, nest, require, take, unnest

_ALLOWANCE = 8 * 2**20
_COPIES = 4
"""The matrices may weigh the allowance, or this many times A if that is more."""
_SMALL = 128
_OBJECT_BYTES = 1024
"""The most that one block's Python objects take."""


class ExactBlocks(Blocks):
    def __init__(self, blueprint: Blueprint, progress: Progress) -> None:
        self._progress = progress
        self._allowance = min(_ALLOWANCE, blueprint.limits.max_session_bytes // 4)
        self.shortest = shortest_for(blueprint)
        thin = blueprint.sparse_sums or (blueprint.sparse and blueprint.capacity > _SMALL)
        nothing = sparse.csr_array((0, 0)) if thin else np.zeros((0, 0))
        self._empty = Share(np.zeros(0), nothing, np.zeros(0))
        self._hold([], self._empty)
        self._absorbed: Floats = np.zeros(0)
        """`_absorbed_by` for the blocks that have been folded."""

    def _hold(self, closed: list[Share], total: Share) -> None:
        self._closed = closed
        self._total = total
        """The sums when the last block closed."""
        matrices = sum(block.matrix_bytes for block in closed)
        self._fullness = matrices / max(self._allowance, _COPIES * total.matrix_bytes)
        """The matrices' weight, as a share of what they may weigh."""
        self._nbytes = matrices + total.matrix_bytes + sum(b.b.nbytes for b in (total, *closed))

    @property
    def saved_bytes(self) -> int:
        return self._nbytes + self._absorbed.nbytes

    @property
    def nbytes(self) -> int:
        return self.saved_bytes + _OBJECT_BYTES * len(self._closed)

    def close(self, sums: Sums) -> None:
        system = sums.system()
        a = system.a.copy() if isinstance(self._empty.a, np.ndarray) else compressed(system.a)
        total = Share(system.b.copy(), a, system.energy.copy())
        closed = [*self._closed, total.less(self._total)]
        if len(closed) == self.most:
            closed = list(map(Share.plus, closed[::2], closed[1::2]))
        self._hold(closed, total)

    @property
    def needs_solution(self) -> bool:
        return self._fullness > 1

    def refer_to(self, theta: Floats) -> None:
        if self._fullness > 0.5:  # To fold now spares a solve soon.
            self._absorbed = added(self._absorbed, _absorbed_by(self._closed, self._total.energy))
            residuals = (bounded(block.residual(theta)) for block in self._closed)
            self._hold([self._empty._replace(b=fixed) for fixed in residuals], self._total)

    def frozen(self, sums: Sums) -> Measures:
        measure = partial(
            _measure,
            self._closed,
            self._total.energy,
            self._absorbed,
            self.length(self._progress.transitions),
            self._progress.transitions,
        )
        return Measures(partial(measure, sums.moments()), partial(measure, None))

    def state(self) -> State:
        return {"absorbed": self._absorbed} | nest("blocks", pack([self._total, *self._closed]))

    def load(self, state: State, sums: Sums) -> None:
        transitions, size = self._progress.transitions, len(sums.features)
        self._absorbed = take(state, "absorbed", np.float64, [None], low=0).copy()
        require(len(self._absorbed) <= size, "the blocks have too many features")
        count, dense = (
            transitions // self.length(transitions),
            isinstance(self._empty.a, np.ndarray),
        )
        total, *closed = unpack(unnest("blocks", state), 1 + count, size, dense)
        self._hold(closed, total)


def _measure(
    closed: list[Share],
    closed_energy: Floats,
    absorbed: Floats,
    length: int,
    transitions: int,
    moments: Moments | None,
    system: System,
    solution: Solution,
) -> Moves | None:
    if len(closed) < FEWEST:
        return None
    energy = system.energy
    residuals = np.array([block.residual(solution.theta) for block in closed])
    left = added(closed_energy, -added(absorbed, _absorbed_by(closed, energy)))
    shown = left * inverse(energy) * transitions / (length * (len(closed) - 1))
    stretches: Stretches | None = Stretches.even(0, len(closed), length)
    if moments:  # In a table the rest is known from each state's own TD errors. Put it back.
        squares = _squared_errors(moments, system, solution.theta)
        missing = (1 - shown).clip(0, 1) * squares
        if missing.sum() > squares.sum() / 16:  # So much made-up noise could look like drift.
            stretches = None
        signs = np.random.Generator(np.random.PCG64(0)).integers(
            2, size=residuals.shape, dtype=bool
        )
        residuals += np.sqrt(missing * length / transitions) * (2.0 * signs - 1)
        shown = np.ones(len(energy))
    return Moves(solution.correction(residuals), length, shown.clip(0, 1), stretches=stretches)


def _absorbed_by(blocks: list[Share], energy: Floats) -> Floats:
    """The energy whose noise went into the solution of data with this `energy`.

    A block that holds the share h of a feature's energy pulls the solution that far its own way.
    """
    squares = np.zeros(len(energy))
    shares = inverse(energy)
    for block in blocks:
        own = block.energy[: len(energy)]
        squares[: len(own)] += own * (own * shares[: len(own)])
    return bounded(np.abs(squares))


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
