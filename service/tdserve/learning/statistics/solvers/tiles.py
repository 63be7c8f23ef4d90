"""The fixed point of a large tile code, whose A is singular and far from diagonally dominant.

A small ridge draws the weights' changes towards their own mean, so it leaves the values' common
level alone however long the horizon is. That level is solved for exactly, and the rest by GCROT,
whose residual never grows. Gauss–Seidel sweeps and incomplete factors fail on these matrices.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from tdserve.arrays import Floats
from tdserve.learning.statistics.solvers.solution import FEWEST_VISITS, SparseSolution, inverse
from tdserve.learning.statistics.sums import SMALLEST_ENERGY, System

_RIDGE = 0.1
"""In visits. A tenth of this takes two to three times as long, and predicts no better."""
_CYCLES = 60
_SLACK = 30
"""A solve that runs out of cycles still counts within this many times its tolerance."""


def lifts(system: System) -> Floats:
    """What each equation is multiplied by, so that the ridge does not swamp one that has faded."""
    if system.visits is None:
        return np.ones(len(system.b))
    found: Floats = system.visits.clip(0, FEWEST_VISITS) * inverse(system.energy)
    return found.clip(1)


class TileSolution(SparseSolution):
    rank = None

    def __init__(self, system: System, start: Floats, guess: Floats, *, step: bool = False) -> None:
        """With `step` the guess lacks only a few rows, and is improved however good it is."""
        matrix = self._restrict(system, system.energy > SMALLEST_ENERGY)
        self._lifts = lifts(system)[self.free]
        if system.visits is not None:
            matrix = sparse.diags_array(self._lifts).tocsr() @ matrix
        self._matrix = matrix
        self._scale = (matrix.diagonal().clip(0) + _RIDGE) ** -0.5
        self._level = matrix.sum(axis=1)
        """A times a constant θ."""
        theta, free = start.copy(), self.free
        if regular := bool(self._level.sum() > 1e-12 * self._energy.sum()):
            right = (system.b - system.a @ start)[free]
            theta[free] += self._solve(right, (guess - start)[free], 1e-5, step)
        self._adopt(theta, start, unique=regular, usable=regular)

    def _levelled(self, residual: Floats) -> Floats:
        """What is left of a residual once the best constant is taken out of it."""
        left = residual - self._level * (residual.sum() / self._level.sum())
        return np.asarray(left * self._scale)

    def _apply(self, scaled: Floats) -> Floats:
        x = scaled * self._scale
        return self._levelled(self._matrix @ x + _RIDGE * (x - x.mean()))

    def _solve(self, right: Floats, guess: Floats, tolerance: float, step: bool = False) -> Floats:
        """NaN if it fails."""
        right = right * self._lifts
        target, x = self._levelled(right), np.zeros(len(right))
        size, rounding = np.linalg.norm(target), 1e-13 * np.linalg.norm(right * self._scale)
        if rounding < size < np.inf:
            target, first = target / size, (guess - guess.mean()) / self._scale / size
            left = float(np.linalg.norm(target - self._apply(first)))
            tolerance = max(
                min(tolerance, left / 100) if step else tolerance, float(rounding / size)
            )
            operator = linalg.LinearOperator(self._matrix.shape, self._apply, dtype=float)
            x, _ = linalg.gcrotmk(
                operator, target, first if left < 1 else x, rtol=tolerance, maxiter=_CYCLES
            )
            solved = np.linalg.norm(target - self._apply(x)) <= _SLACK * tolerance
            x *= self._scale * (size if solved else np.nan)
        level: float = (right - self._matrix @ x).sum() / self._level.sum()
        return x + level

    def correction(self, residuals: Floats) -> Floats:
        found, free = np.zeros_like(residuals), self.free
        for residual, x in zip(residuals, found, strict=True):
            x[free] = self._solve(residual[free], x[free], 1e-2)
        return found

    def stable(self) -> None:
        return None

    def smallest_eigenvalue(self) -> float:
        """Every tiling adds up to the same constant."""
        return 0.0
