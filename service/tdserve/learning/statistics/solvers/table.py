"""The fixed point of a table, refined from an earlier one."""

import numpy as np
from scipy import sparse

from tdserve.arrays import Floats
from tdserve.learning.statistics.solvers.chain import ends_of
from tdserve.learning.statistics.solvers.linear import LinearSolver
from tdserve.learning.statistics.solvers.solution import SparseSolution, inverse
from tdserve.learning.statistics.sums import SMALLEST_ENERGY, System


class TableSolution(SparseSolution):
    def __init__(self, system: System, start: Floats, guess: Floats) -> None:
        ends = ends_of(system)
        matrix = self._restrict(system, ~ends.final)
        self.rank = int(np.count_nonzero(self._energy > SMALLEST_ENERGY))
        # With each row divided by its visits, residuals are mean TD errors.
        self._scale = inverse(self._energy[self.free])
        scaled = matrix.data * self._scale[matrix.tocoo().row]  # `repeat` would hold the GIL.
        self._solver = LinearSolver(
            sparse.csr_array((scaled, matrix.indices.copy(), matrix.indptr), matrix.shape)
        )
        # An error can be as many times its residual as the horizon is long.
        self._rough = float(np.clip(matrix.sum() / max(self._energy.sum(), 1) / 10, 1e-7, 1e-3))
        forgets = system.visits is not None  # Then a state that cannot be solved keeps its value.
        theta = self._refined(system, np.where(self.free | forgets, guess, start))
        self._adopt(theta, start, unique=not ends.unbounded, usable=True)

    def _refined(self, system: System, theta: Floats) -> Floats:
        """A few huge values set the first pass's tolerance, and the rest then need a second."""
        free = self.free
        for repeated in False, True:
            errors = (system.b - system.a @ theta)[free] * self._scale
            sizes = np.abs(theta[theta != 0])
            if not errors.any() or (repeated and abs(errors).max() <= 1e-8 * np.median(sizes)):
                break
            theta[free] += self._solver.solve(errors[None], 1e-10)[0]
        return theta

    def correction(self, residuals: Floats) -> Floats:
        if self.free.all():
            return self._solver.solve(residuals * self._scale, self._rough)
        found, free = np.zeros_like(residuals), self.free
        found[:, free] = self._solver.solve(residuals[:, free] * self._scale, self._rough)
        return found

    def stable(self) -> bool:
        """A table's own transitions are a Markov chain, whatever policy made them."""
        return True

    def smallest_eigenvalue(self) -> float:
        return float(self._energy.min()) if len(self._energy) else 0.0
