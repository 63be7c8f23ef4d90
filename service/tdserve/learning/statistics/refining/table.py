"""Rows added to a table's solution, at a cost that follows how far their effect reaches.

A row upsets its own state's equation. To put that right upsets those of the states that lead there,
by less, and so on until what is left is slight. What is left is kept, so errors do not build up.
Where the effect reaches everywhere, the fit's own solver takes it away.
"""

from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from tdserve.arrays import Floats, Ints, Rows, Sparse
from tdserve.kernels.compiled import LARGEST, entry, inlined, kernel, width
from tdserve.learning.settings import Blueprint
from tdserve.learning.statistics.fit import Fit
from tdserve.learning.statistics.pairs import Pairs, Table, position, row_at
from tdserve.learning.statistics.refining.refinement import Refinement, visits_like
from tdserve.learning.statistics.solvers.chain import ROUNDING, usual_leak
from tdserve.learning.statistics.solvers.solution import FEWEST_VISITS
from tdserve.learning.statistics.solvers.table import TableSolution
from tdserve.learning.transitions import Transitions, value_drop

RESIDUAL, ALLOWED, VISITS, QUEUED = range(4)
"""A state's cells. A state that keeps its value has no visits here, or −1 if it has been left."""

_SMALL = 2**11
"""In states. Up to here, working to the last digits costs little."""
_FINE, _COARSE = 1e-6, 1e-3
"""How far a value may be left from the fixed point, in standard errors."""
_NEARBY = 16
"""Relaxing may take one sweep's work, or so many while under one state in so many is upset."""
_ROUNDS = 8


class _Equations(NamedTuple):
    theta: Floats
    cells: Floats
    diagonal: Floats
    columns: Sparse
    """The fit's A, transposed."""
    added: Table
    """What has been added to A since."""
    newest: Ints
    earlier: Ints
    """These two list each column's added entries, by their positions plus 1."""


@kernel
def _add(batch: Transitions, leak: float, rare: float, equations: _Equations) -> bool:
    """False at a row that may change which states have a value to solve for."""
    cells, obs, ahead = equations.cells, batch.obs, batch.next_obs
    for i in range(len(batch.reward)):
        discount, weight = batch.discount[i], batch.weight[i]
        state = entry(obs, i, 0)[0]
        visits = cells[state, VISITS]
        cells[state, VISITS] += weight * batch.ratio[i]
        may_be_trapped = visits <= rare and 1 - discount <= leak
        if visits < 0 or (may_be_trapped and _has_been_left(ahead, i, cells)):
            return False
        error = batch.reward[i] - value_drop(batch, i, equations.theta)
        for k in range(width(batch.trace, i)):
            row, z = entry(batch.trace, i, k)
            cells[row, RESIDUAL] += weight * z * error
            _add_entry(equations, row, state, weight * z)
            for m in range(width(ahead, i)):
                column, y = entry(ahead, i, m)
                _add_entry(equations, row, column, -weight * z * discount * y)
    return True


@inlined
def _has_been_left(rows: Rows, i: int, cells: Floats) -> bool:
    found = False
    for k in range(width(rows, i)):
        found |= cells[entry(rows, i, k)[0], VISITS] != 0
    return found


@inlined
def _add_entry(equations: _Equations, row: np.uint64, column: np.uint64, value: float) -> None:
    added, known = equations.added, equations.added.used[0]
    added.sums[position(added, int(np.int64(row)), int(np.int64(column))), 0] += value
    if added.used[0] > known:
        equations.earlier[known], equations.newest[column] = equations.newest[column], known + 1
    if row == column:
        equations.diagonal[row] += value


@kernel
def _relax(equations: _Equations, queue: Ints, count: int, budget: int) -> bool:
    """Solve the equation of each queued state in turn, and queue those that this upsets."""
    cells, columns, added, first = equations.cells, equations.columns, equations.added, 0
    for state in queue[:count]:
        cells[state, QUEUED] = True
    while count and budget > 0:
        state, first, count = queue[first], first + 1 if first + 1 < len(queue) else 0, count - 1
        if cells[state, VISITS] > 0:
            change = cells[state, RESIDUAL] / equations.diagonal[state]
            if not abs(equations.theta[state] + change) <= LARGEST:
                return False
            equations.theta[state] += change
            for k in range(width(columns, state)):
                row, value = entry(columns, state, k)
                count += _upset(cells, row, change * value, queue, first + count)
            at, work = equations.newest[state], 1 + width(columns, state)
            while at:
                row, value = np.uint64(row_at(added, at - 1)), added.sums[at - 1, 0]
                count += _upset(cells, row, change * value, queue, first + count)
                at, work = equations.earlier[at - 1], work + 1
            budget -= work if _NEARBY * count < len(queue) else _NEARBY * work
        cells[state, QUEUED] = False
    return count == 0


@inlined
def _upset(cells: Floats, state: np.uint64, change: float, queue: Ints, end: int) -> bool:
    """Whether the state has joined the queue for it."""
    cells[state, RESIDUAL] = left = cells[state, RESIDUAL] - change
    if cells[state, QUEUED] or abs(left) <= cells[state, ALLOWED] * cells[state, VISITS]:
        return False
    cells[state, QUEUED], queue[end if end < len(queue) else end - len(queue)] = True, state
    return True


def _allowed(fit: Fit, leak: float) -> Floats:
    """The mean TD error that may be left in each state. Over a horizon, they can all add up."""
    share = (_FINE if len(fit.energy) <= _SMALL else _COARSE) * min(leak, 0.01)
    return (share * fit.standard_errors()).clip(1e-12 * fit.norm / np.sqrt(fit.mass))


class TableRefinement(Refinement):
    def __init__(self, fit: Fit, solution: TableSolution, blueprint: Blueprint) -> None:
        super().__init__(fit, blueprint)
        system, features, size = fit.system, self._features, len(self.theta)
        self._solution = solution
        entries = sparse.coo_array(system.a)
        places = features[entries.row], features[entries.col]
        self._matrix = sparse.csc_array((entries.data, places), (size, size))
        self._cells = np.zeros((size, 4))
        self._diagonal = self._matrix.diagonal()
        leak = usual_leak(system.a, fit.energy, ~solution.free)
        allowed = _allowed(fit, leak)
        self._newcomers_allowed = float(np.median(allowed))
        self._cells[:, ALLOWED] = self._newcomers_allowed
        self._cells[features, ALLOWED] = allowed
        self._cells[features, VISITS] = np.where(solution.free, fit.energy, -np.sign(fit.energy))
        self._visits_then = self._cells[:, VISITS].copy()
        self._added, self._earlier = Pairs(1), np.zeros(0, np.int64)
        self._newest, self._queue = np.zeros((2, size), np.int64)
        self._columns = Sparse(
            self._matrix.indptr.astype(np.int64),
            self._matrix.indices.astype(np.int64),
            self._matrix.data,
        )
        self._trap = (ROUNDING, 0.0)
        if blueprint.half_life:
            self._trap = max(leak / 10, ROUNDING), 2.0 * FEWEST_VISITS

    @property
    def nbytes(self) -> int:
        by_state = self.theta.nbytes * 11
        return by_state + 28 * int(self._matrix.nnz) + self._added.nbytes + self._earlier.nbytes

    def grow(self, size: int) -> None:
        super().grow(size)
        if more := len(self.theta) - len(self._cells):
            self._cells = np.pad(self._cells, [(0, more), (0, 0)])
            self._cells[-more:, ALLOWED] = self._newcomers_allowed
            self._diagonal, self._visits_then, self._newest, self._queue = (
                np.pad(array, (0, more))
                for array in (self._diagonal, self._visits_then, self._newest, self._queue)
            )
            indptr = np.pad(self._columns.indptr, (0, more), "edge")
            self._columns = self._columns._replace(indptr=indptr)

    def add(self, batch: Transitions) -> bool:
        z, ahead = cast("Sparse", batch.trace), cast("Sparse", batch.next_obs)
        self._added.reserve(int(np.diff(z.indptr) @ (1 + np.diff(ahead.indptr))))
        if more := len(self._added.table.keys) - len(self._earlier):
            self._earlier = np.pad(self._earlier, (0, more))
        if not _add(batch.frozen(), *self._trap, self._equations):
            return False
        if self._relaxed(np.unique(z.indices)):
            return True
        for turn in range(_ROUNDS):
            self._move(self._correction() if turn else self._level())
            residuals, allowed, visits, _ = self._cells.T
            if self._relaxed(np.flatnonzero((visits > 0) & ~(abs(residuals) <= allowed * visits))):
                return bool((np.abs(self.theta) <= LARGEST).all())
        return False

    @property
    def _equations(self) -> _Equations:
        return _Equations(
            self.theta,
            self._cells,
            self._diagonal,
            self._columns,
            self._added.table,
            self._newest,
            self._earlier,
        )

    def _relaxed(self, states: Ints) -> bool:
        self._queue[: len(states)] = states
        budget = _NEARBY * (self._matrix.nnz + len(self._added) + len(self.theta))
        if not (done := _relax(self._equations, self._queue, len(states), budget)):
            self._cells[:, QUEUED] = False
        return done

    def _level(self) -> Floats:
        """The constant that makes the TD errors add up to 0, which relaxing is slowest to find."""
        free = (self._cells[:, VISITS] > 0).astype(np.float64)
        level = (free @ self._cells[:, RESIDUAL]) / (free @ self._times(free))
        return free * (level if np.isfinite(level) else 0)

    def _correction(self) -> Floats:
        """By the fit's A, which is near enough to today's for a few rounds of this to converge."""
        change, (residuals, _, visits, _) = np.zeros(len(self.theta)), self._cells.T
        as_then = residuals * self._visits_then / visits  # The same mean TD errors.
        change[self._features] = self._solution.correction(as_then[None, self._features])[0]
        return change

    def _move(self, change: Floats) -> None:
        self.theta += change
        self._cells[:, RESIDUAL] -= self._times(change)

    def _times(self, vector: Floats) -> Floats:
        """Today's A times it."""
        size, (rows, columns) = self._matrix.shape[0], self._added.indices()
        terms = self._added.sums[:, 0] * vector[columns]
        product = np.bincount(rows, terms, len(vector)).astype(np.float64, copy=False)
        product[:size] += self._matrix @ vector[:size]
        return product

    def evidence(self, rows: Rows) -> tuple[Floats, Floats]:
        rows = cast("Sparse", rows)
        then, now = self._visits_then[rows.indices], self._cells[rows.indices, VISITS]
        return visits_like(rows, then), visits_like(rows, now)
