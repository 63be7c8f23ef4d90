"""The fixed points of tables and of large tile codes, refined from an earlier one."""

import numpy as np
from scipy import sparse

from tdserve.arrays import Flags, Floats
from tdserve.learning.statistics.solvers.chain import ends_of
from tdserve.learning.statistics.solvers.linear import LinearSolver
from tdserve.learning.statistics.solvers.solution import FEWEST_VISITS, Solution, inverse
from tdserve.learning.statistics.sums import SMALLEST_ENERGY, Matrix, System

_RIDGE = 1e-2
"""In visits. A tile code's A is singular, and this much added to its diagonal makes it regular."""


class _SparseSolution(Solution):
    """Solves for the `free` features. The others stay at their start."""

    def __init__(self, system: System, free: Flags, ridge: float) -> None:
        self._energy, self._free = system.energy, free
        self._coverage = np.column_stack([np.ones(len(free)), inverse(self._energy), ~free])
        matrix = sparse.csr_array(system.a if free.all() else system.a[free][:, free])
        if ridge:
            matrix = matrix + ridge * sparse.eye_array(matrix.shape[0], format="csr")
        # With each row divided by its visits, residuals are mean TD errors.
        self._scale = inverse(self._energy[free])
        scaled = matrix.data * self._scale.repeat(np.diff(matrix.indptr))
        self._solver = LinearSolver(
            sparse.csr_array((scaled, matrix.indices.copy(), matrix.indptr), matrix.shape)
        )
        # An error can be as many times its residual as the horizon is long.
        shortness = matrix.sum() / max(system.gram.sum(), 1)
        self._rough = float(np.clip(shortness / 10, 1e-7, 1e-3))

    def _refined(self, system: System, start: Floats, guess: Floats, tolerance: float) -> Floats:
        theta = np.where(self._free, guess, start)
        refined: Floats = theta + self._solve((system.b - system.a @ theta)[None], tolerance)[0]
        return refined

    def _solve(self, residuals: Floats, tolerance: float) -> Floats:
        if self._free.all():
            return self._solver.solve(residuals * self._scale, tolerance)
        found = np.zeros_like(residuals)
        found[:, self._free] = self._solver.solve(residuals[:, self._free] * self._scale, tolerance)
        return found

    def correction(self, residuals: Floats) -> Floats:
        return self._solve(residuals, self._rough)

    def covers(self, rows: Matrix) -> Flags:
        weight, rarity, fixed = ((rows * rows) @ self._coverage).T
        covered: Flags = (rarity * FEWEST_VISITS <= (1 + 1e-9) * weight) & (fixed == 0)
        return covered


class TableSolution(_SparseSolution):
    overlapping = False

    def __init__(self, system: System, start: Floats, guess: Floats) -> None:
        ends = ends_of(system)
        self.rank = int(np.count_nonzero(system.energy > SMALLEST_ENERGY))
        super().__init__(system, ~ends.final, ridge=0.0)
        theta = self._refined(system, start, guess, 1e-10)
        self._adopt(theta, start, unique=not ends.unbounded, usable=True)

    def stable(self) -> bool:
        """A table's own transitions are a Markov chain, whatever policy made them."""
        return True

    def smallest_eigenvalue(self) -> float:
        return float(self._energy.min()) if len(self._energy) else 0.0


class TileSolution(_SparseSolution):
    overlapping = True
    rank = None

    def __init__(self, system: System, start: Floats, guess: Floats) -> None:
        super().__init__(system, system.energy > SMALLEST_ENERGY, _RIDGE)
        self._adopt(self._refined(system, start, guess, 1e-6), start, unique=True, usable=True)

    def stable(self) -> None:
        return None

    def smallest_eigenvalue(self) -> float:
        """Every tiling adds up to the same constant."""
        return 0.0
