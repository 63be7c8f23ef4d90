"""Solving a dense A θ = b, where A may be singular and the features may have any scale."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from tdserve.arrays import Flags, Floats
from tdserve.kernels.compiled import LARGEST
from tdserve.learning.parts import once
from tdserve.learning.statistics.solvers.basis import MARGIN, Basis
from tdserve.learning.statistics.solvers.lu import LU
from tdserve.learning.statistics.solvers.solution import FEWEST_VISITS, Solution
from tdserve.learning.statistics.sums import Matrix

Solver: TypeAlias = Callable[[Floats], Floats]
"""A⁻¹ times each row."""


class DenseSolution(Solution):
    dense = True

    def __init__(self, a: Floats, b: Floats, gram: Floats, mass: float, start: Floats) -> None:
        self._energy = gram.diagonal()
        self.basis = basis = Basis(gram, mass, any_axes=True)
        self.rank = basis.rank
        self.tame_from = 2 * basis.rank if basis.overlapping else 0
        self._whitened = once(lambda: basis.whiten(basis.whiten(a).T).T)
        direct = _direct(a, basis) if basis.triangular else None
        self._solve, regular = (direct, True) if direct else _careful(self._whitened(), basis)
        self._adopt(start + self.correction(b - a @ start), start, unique=regular, usable=regular)

    def correction(self, residuals: Floats) -> Floats:
        return self._solve(residuals)

    def covers(self, rows: Matrix) -> Flags:
        basis = self.basis
        return (basis.leverage(rows) * FEWEST_VISITS <= 1 + 1e-9) & basis.spans(rows)

    def whitened(self, residuals: Floats) -> Floats:
        return self.basis.whiten(residuals)

    def stable(self) -> bool | None:
        if not (self.unique and self.rank):
            return None
        whitened = self._whitened()
        # A positive definite A is stable, and that is far quicker to see.
        with suppress(np.linalg.LinAlgError):  # SciPy's Cholesky would hold the GIL.
            np.linalg.cholesky(whitened + whitened.T)
            return True
        return bool(np.linalg.eigvals(whitened).real.min() > 0)

    def entangled(self) -> Flags:
        found: Flags = np.square(self.basis.blind).sum(axis=1) * self._energy > 1e-4
        return found

    def beyond(self, a: Matrix) -> Floats:
        blind = self.basis.blind
        pulls = self.basis.whiten((a @ blind).T)
        if not (pulls.size and np.isfinite(pulls).all()):
            return super().beyond(a)
        found: Floats = blind @ np.linalg.svd(pulls, full_matrices=False)[0][:, 0]
        return found

    def smallest_eigenvalue(self) -> float:
        if self.rank != len(self._energy) or not self.rank:
            return 0.0
        if (whitener := self.basis.whitener) is None:
            return float(self._energy.min())
        # 1 / ‖W‖² stays accurate where features differ so much in scale that eig(G) would not.
        return float(1 / np.linalg.eigvalsh(whitener.T @ whitener)[-1])


def _direct(a: Floats, basis: Basis) -> Solver | None:
    """If A is plainly regular it needs no whitening, which would cost six times its factors."""
    scaled = basis.scaled(a)
    if not max(scaled.max(), -scaled.min()) <= LARGEST:
        return None
    factors = LU(scaled)
    if not factors.smallest() > MARGIN * basis.rounding:
        return None
    seen, scale = basis.seen, basis.scale

    def solve(residuals: Floats) -> Floats:
        found, right = np.zeros(residuals.shape), (residuals * scale)[..., seen]
        found[..., seen] = factors.solve(right.T).T
        return found * scale

    return solve


def _careful(whitened: Floats, basis: Basis) -> tuple[Solver, bool]:
    """A solver, and whether A is regular. If not, it gives least squares."""
    solve, regular = _factorise(whitened, basis)
    return lambda residuals: basis.weights(solve(basis.whiten(residuals).T).T), regular


def _factorise(matrix: Floats, basis: Basis) -> tuple[Callable[[Floats], Floats], bool]:
    if not basis.rank or not np.abs(matrix).max() <= LARGEST:
        return np.zeros_like, not basis.rank
    # Whitened, A is the identity less a discounted transition matrix, so 1 is its natural size.
    # Whitening has magnified the rounding in the sums by up to G's condition number.
    noise = min(basis.tolerance / basis.smallest, 1e-7)
    factors = LU(matrix)
    if factors.smallest() > noise / basis.rank:
        return factors.solve, True
    left, values, right = np.linalg.svd(matrix)
    kept = values > noise
    inverse = (right[kept].T / values[kept]) @ left[:, kept].T
    return inverse.__matmul__, bool(kept.all())
