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
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.statistics.fit import Fit
from tdserve.learning.statistics.pairs import Pairs, Table, position, row_at
from tdserve.learning.statistics.refining.refinement import Refinement, visits_like
from tdserve.learning.statistics.solvers.chain import ROUNDING, usual_leak
from tdserve.learning.statistics.solvers.solution import FEWEST_VISITS
from tdserve.learning.statistics.solvers.table import TableSolution
from tdserve.learning.transitions import Transitions, value_drop

RESIDUAL, ALLOWED, VISITS, QUEUED = range(4)
"""A state's cells. A state that keeps its value has no visits here, or −1 if it has been left."""

OLD_NOISE, NEW_NOISE, NET_ERROR, SHORTFALL = range(4)
"""What is watched of a state: Σ δ² in the fit and since, Σ δ since, and Σ (1 − ρ) since."""

_SMALL = 2**11
"""In states. Up to here, working to the last digits costs little."""
_FINE, _COARSE = 1e-6, 1e-3
"""How far a value may be left from the fixed point, in standard errors."""
_SWEEPS, _NEARBY = 16, 1 / 16
"""Relaxing may take so many sweeps' work while under this share is upset, and otherwise one's."""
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


class _Trap(NamedTuple):
    """A state with at most these visits may get caught in a loop whose rows leak no more."""

    visits: float
    leak: float


@kernel
def _add(batch: Transitions, trap: _Trap, equations: _Equations, watched: Floats) -> bool:
    """False at a row that may change which states have a value, or an interval."""
    cells, obs, ahead = equations.cells, batch.obs, batch.next_obs
    for i in range(len(batch.reward)):
        discount, weight = batch.discount[i], batch.weight[i]
        state = entry(obs, i, 0)[0]
        visits = cells[state, VISITS]
        cells[state, VISITS] += weight * batch.ratio[i]
        may_be_trapped = visits <= trap.visits and 1 - discount <= trap.leak
        if visits < 0 or (may_be_trapped and _has_been_left(ahead, i, cells)):
            return False
        error = batch.reward[i] - value_drop(batch, i, equations.theta)
        value = equations.theta[state]
        if 0 < visits < 1e-8 * weight and abs(value + error) < 1e-8 * abs(value):
            return False  # Its faded value would swallow the new one in rounding.
        if _is_suspect(watched[state], weight, batch.ratio[i], error):
            return False
        for k in range(width(batch.trace, i)):
            row, z = entry(batch.trace, i, k)
            cells[row, RESIDUAL] += weight * z * error
            _add_entry(equations, row, state, weight * z)
            for m in range(width(ahead, i)):
                column, y = entry(ahead, i, m)
                _add_entry(equations, row, column, -weight * z * discount * y)
    return True


@inlined
def _is_suspect(watched: Floats, weight: float, ratio: float, error: float) -> bool:
    """Surprises that cancel do not move the value, and so would not widen its interval."""
    watched[NEW_NOISE] += (weight * ratio * error) ** 2
    watched[NET_ERROR] += weight * ratio * error
    watched[SHORTFALL] += weight * (1 - ratio)
    hidden = watched[NEW_NOISE] - 4 * watched[NET_ERROR] ** 2
    return bool(0 < watched[OLD_NOISE] < hidden or watched[SHORTFALL] > FEWEST_VISITS)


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
            budget -= work if count < _NEARBY * len(queue) else _SWEEPS * work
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


def _allowed(fit: Fit, errors: Floats, leak: float) -> Floats:
    """The mean TD error that may be left in each state. Over a horizon, they can all add up."""
    share = (_FINE if len(fit.energy) <= _SMALL else _COARSE) * min(leak, 0.01)
    sizes = np.abs(fit.solution.theta)
    usual = np.median(sizes[sizes > 0]) if sizes.any() else 1e-3
    return (share * errors).clip(1e-12 * sizes.clip(usual))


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
        errors = fit.standard_errors()
        allowed = _allowed(fit, errors, leak)
        self._newcomers_allowed = float(np.median(allowed))
        self._cells[:, ALLOWED] = self._newcomers_allowed
        self._cells[features, ALLOWED] = allowed
        self._cells[features, VISITS] = np.where(solution.free, fit.energy, -np.sign(fit.energy))
        self._visits_then = self._cells[:, VISITS].copy()
        self._watched = np.zeros((size, 4))
        if fit.sampling_error() is not None:
            noise = np.square(fit.energy * (errors + allowed))
            self._watched[features, OLD_NOISE] = noise * (fit.energy >= FEWEST_VISITS / 2)
        self._added, self._earlier = Pairs(1), np.zeros(0, np.int64)
        self._newest, self._queue = np.zeros((2, size), np.int64)
        self._columns = Sparse(
            self._matrix.indptr.astype(np.int64),
            self._matrix.indices.astype(np.int64),
            self._matrix.data,
        )
        self._trap = _Trap(0.0, ROUNDING)
        if blueprint.half_life:
            self._trap = _Trap(2.0 * FEWEST_VISITS, max(leak / 10, ROUNDING))

    @property
    def nbytes(self) -> int:
        by_state = self.theta.nbytes * 15
        return by_state + 28 * int(self._matrix.nnz) + self._added.nbytes + self._earlier.nbytes

    def grow(self, size: int) -> None:
        super().grow(size)
        if more := len(self.theta) - len(self._cells):
            self._cells, self._watched = (
                np.pad(array, [(0, more), (0, 0)]) for array in (self._cells, self._watched)
            )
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
        if not _add(batch.frozen(), self._trap, self._equations, self._watched):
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
        budget = _SWEEPS * (self._matrix.nnz + len(self._added) + len(self.theta))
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
