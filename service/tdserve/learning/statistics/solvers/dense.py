"""Solving a dense A θ = b, where A may be singular and the features may have any scale."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.linalg import lapack

from tdserve.arrays import Flags, Floats
from tdserve.kernels.compiled import LARGEST
from tdserve.learning.statistics.solvers.solution import FEWEST_VISITS, Solution
from tdserve.learning.statistics.sums import SMALLEST_ENERGY, Matrix


def tolerance(size: int, mass: float) -> float:
    """How small an eigenvalue of the scaled sums is mere rounding, which builds up over time."""
    return float(np.finfo(np.float64).eps * (16 * size + 10 * mass**0.75))


class Basis:
    """Coordinates for the span of the features seen, in which G is the identity: Wᵀ G W = I.

    Features are scaled to unit energy first, so the rank does not depend on their units.
    """

    def __init__(self, lower_gram: Floats, mass: float) -> None:
        energy = lower_gram.diagonal()
        self.seen = np.flatnonzero(energy > SMALLEST_ENERGY)
        self.scale: Floats = np.zeros(len(energy))
        self.scale[self.seen] = energy[self.seen] ** -0.5
        self.tolerance = tolerance(len(self.seen), mass)
        self.whitener: Floats | None = None
        """W, where it is more than a scaling."""
        self.spectrum: Floats = np.ones(len(self.seen))
        """The scaled G's eigenvalues within the span, from the smallest."""
        self.blind: Floats = np.zeros((len(energy), 0))
        """Combinations of seen features that have always been zero."""
        self.overlapping = bool(np.count_nonzero(lower_gram) > np.count_nonzero(energy))
        if self.overlapping:  # A table's G is diagonal.
            self._diagonalise(lower_gram)

    def _diagonalise(self, lower_gram: Floats) -> None:
        scaled = lower_gram * self.scale * self.scale[:, None]
        # Correlations lie in [-1, 1]; the clip only keeps a forged snapshot's from overflowing.
        values, vectors = np.linalg.eigh(scaled[self.seen][:, self.seen].clip(-2, 2))
        directions = np.zeros((len(scaled), len(values)))
        directions[self.seen] = vectors * self.scale[self.seen, None]
        kept = values > self.tolerance * values.max(initial=0)
        self.spectrum, self.blind = values[kept], directions[:, ~kept]
        self.whitener = directions[:, kept] / np.sqrt(self.spectrum)

    @property
    def rank(self) -> int:
        return len(self.spectrum)

    def whiten(self, rows: Floats) -> Floats:
        """rows · W"""
        if self.whitener is None:
            return rows.take(self.seen, axis=-1) * self.scale[self.seen]
        return rows @ self.whitener

    def weights(self, coordinates: Floats) -> Floats:
        """coordinates · Wᵀ"""
        if self.whitener is not None:
            return coordinates @ self.whitener.T
        weights = np.zeros((*coordinates.shape[:-1], len(self.scale)))
        weights[..., self.seen] = coordinates
        return weights * self.scale

    def leverage(self, rows: Matrix) -> Floats:
        """φᵀ G⁻¹ φ for each row: for a table, one over the state's visits."""
        if self.whitener is None:
            return np.asarray((rows * rows) @ self.scale**2)
        return np.asarray(np.square(rows @ self.whitener).sum(axis=1))


class DenseSolution(Solution):
    dense = True

    def __init__(self, a: Floats, b: Floats, gram: Floats, mass: float, start: Floats) -> None:
        self._energy = gram.diagonal()
        self._basis = basis = Basis(gram, mass)
        self.rank = basis.rank
        self.tame = not basis.overlapping or mass >= 2 * basis.rank
        self._whitened = basis.whiten(basis.whiten(a).T).T
        self._solve, regular = _factorise(self._whitened, basis)
        self._adopt(start + self.correction(b - a @ start), start, unique=regular, usable=regular)

    def correction(self, residuals: Floats) -> Floats:
        return self._basis.weights(self._solve(self._basis.whiten(residuals).T).T)

    def covers(self, rows: Matrix) -> Flags:
        basis = self._basis
        outside = np.square(rows @ basis.blind).sum(axis=1)
        covered: Flags = (
            (basis.leverage(rows) * FEWEST_VISITS <= 1 + 1e-9)
            & (outside <= 1e-6 * ((rows * rows) @ basis.scale**2))
            & (abs(rows) @ (basis.scale == 0).astype(float) == 0)
        )
        return covered

    def whitened(self, residuals: Floats) -> Floats:
        return self._basis.whiten(residuals)

    def stable(self) -> bool | None:
        if not (self.unique and self.rank):
            return None
        # A positive definite A is stable, and that is far quicker to see.
        with suppress(np.linalg.LinAlgError):  # SciPy's Cholesky would hold the GIL.
            np.linalg.cholesky(self._whitened + self._whitened.T)
            return True
        return bool(np.linalg.eigvals(self._whitened).real.min() > 0)

    def entangled(self) -> Flags:
        found: Flags = np.square(self._basis.blind).sum(axis=1) * self._energy > 1e-4
        return found

    def beyond(self, a: Matrix) -> Floats:
        blind = self._basis.blind
        pulls = self._basis.whiten((a @ blind).T)
        if not (pulls.size and np.isfinite(pulls).all()):
            return super().beyond(a)
        found: Floats = blind @ np.linalg.svd(pulls, full_matrices=False)[0][:, 0]
        return found

    def smallest_eigenvalue(self) -> float:
        if self.rank != len(self._energy) or not self.rank:
            return 0.0
        if (whitener := self._basis.whitener) is None:
            return float(self._energy.min())
        # 1 / ‖W‖² stays accurate where features differ so much in scale that eig(G) would not.
        return float(1 / np.linalg.eigvalsh(whitener.T @ whitener)[-1])


def _factorise(matrix: Floats, basis: Basis) -> tuple[Callable[[Floats], Floats], bool]:
    """A solver for the whitened A, and whether A is regular. If not, it gives least squares."""
    if not basis.rank or not np.abs(matrix).max() <= LARGEST:
        return np.zeros_like, not basis.rank
    # Whitened, A is the identity less a discounted transition matrix, so 1 is its natural size.
    # Whitening has magnified the rounding in the sums by up to G's condition number.
    noise = min(basis.tolerance / basis.spectrum[0], 1e-7)
    factors, pivots, singular = lapack.dgetrf(matrix)
    if not singular and lapack.dgecon(factors, 1.0)[0] > noise / basis.rank:
        return lambda right: lapack.dgetrs(factors, pivots, right)[0], True
    left, values, right = np.linalg.svd(matrix)
    kept = values > noise
    inverse = (right[kept].T / values[kept]) @ left[:, kept].T
    return inverse.__matmul__, bool(kept.all())
