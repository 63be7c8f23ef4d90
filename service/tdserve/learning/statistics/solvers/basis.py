"""The span of the dense features seen, which may be dependent and may have any scale."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import lapack

from tdserve.arrays import Flags, Floats, Ints
from tdserve.learning.parts import once
from tdserve.learning.statistics.sums import SMALLEST_ENERGY, Matrix

MARGIN = 1000
"""How far from rounding a mere estimate of a condition number must be, to be relied on."""
_NARROW = 32
"""Up to so many features, a matrix costs less to work on than to be clever about."""


def tolerance(size: int, mass: float) -> float:
    """How small an eigenvalue of the scaled sums is mere rounding, which builds up over time."""
    return float(np.finfo(np.float64).eps * (16 * size + 10 * mass**0.75))


class Basis:
    """Coordinates in which G is the identity: Wᵀ G W = I.

    Features are scaled to unit energy first, so the rank does not depend on their units.
    """

    def __init__(self, lower_gram: Floats, mass: float, *, any_axes: bool = False) -> None:
        """The axes are G's eigenvectors, unless `any_axes` will do and others are cheaper."""
        energy = lower_gram.diagonal()
        self.seen = np.flatnonzero(energy > SMALLEST_ENERGY)
        self.rank = len(self.seen)
        self.scale: Floats = np.zeros(len(energy))
        self.scale[self.seen] = energy[self.seen] ** -0.5
        self.tolerance = tolerance(self.rank, mass)
        self.smallest = self.largest = 1.0
        """Of the scaled G's eigenvalues within the span. If `triangular`, they are bounds."""
        self.blind: Floats = np.zeros((len(energy), 0))
        """Combinations of seen features that have always been zero."""
        self.triangular = False
        self._whitener: Callable[[], Floats] | None = None
        self.overlapping = bool(np.count_nonzero(lower_gram) > np.count_nonzero(energy))
        if self.overlapping:  # A table's G is diagonal.
            # Correlations lie in [-1, 1]; the clip only keeps a forged snapshot's from overflowing.
            correlations = self.scaled(lower_gram).clip(-2, 2)
            if not (any_axes and self.rank > _NARROW and self._factorise(correlations)):
                self._diagonalise(correlations)

    @property
    def rounding(self) -> float:
        """The energy, once scaled, that a direction must pass to be part of the span."""
        return self.tolerance * self.largest

    def scaled(self, sums: Floats) -> Floats:
        """A matrix of sums over the features seen, had each of them an energy of 1."""
        scaled = sums * self.scale
        scaled *= self.scale[:, None]
        return scaled if len(self.seen) == len(sums) else scaled[self.seen][:, self.seen]

    def _factorise(self, lower: Floats) -> bool:
        """By Cholesky's method, if G is plainly regular. It takes a tenth of the time."""
        try:
            root = np.asarray(np.linalg.cholesky(lower), np.float64)  # SciPy's would hold the GIL.
        except np.linalg.LinAlgError:
            return False
        sizes = np.abs(lower)
        largest = float((sizes.sum(axis=0) + sizes.sum(axis=1)).max() - 1)
        smallest = float(lapack.dpocon(root.T, 1.0)[0])
        if not smallest > MARGIN * self.tolerance * largest:
            return False
        self.smallest, self.largest, self.triangular = smallest, largest, True
        self._whitener = once(partial(_inverse_root, root, self.seen, self.scale))
        return True

    def _diagonalise(self, lower: Floats) -> None:
        values, vectors = np.linalg.eigh(lower)
        directions = np.zeros((len(self.scale), len(values)))
        directions[self.seen] = vectors * self.scale[self.seen, None]
        self.largest = values.max(initial=0)
        kept = values > self.rounding
        self.rank, self.smallest = int(kept.sum()), values[kept].min(initial=self.largest)
        self.blind, whitener = directions[:, ~kept], directions[:, kept] / np.sqrt(values[kept])
        self._whitener = lambda: whitener

    @property
    def whitener(self) -> Floats | None:
        """W, where it is more than a scaling."""
        return self._whitener() if self._whitener else None

    def whiten(self, rows: Floats) -> Floats:
        """rows · W"""
        if (whitener := self.whitener) is None:
            return rows.take(self.seen, axis=-1) * self.scale[self.seen]
        return rows @ whitener

    def weights(self, coordinates: Floats) -> Floats:
        """coordinates · Wᵀ"""
        if (whitener := self.whitener) is not None:
            return coordinates @ whitener.T
        weights = np.zeros((*coordinates.shape[:-1], len(self.scale)))
        weights[..., self.seen] = coordinates
        return weights * self.scale

    def leverage(self, rows: Matrix) -> Floats:
        """φᵀ G⁻¹ φ for each row: for a table, one over the state's visits."""
        if (whitener := self.whitener) is None:
            return np.asarray((rows * rows) @ self.scale**2)
        return np.asarray(np.square(rows @ whitener).sum(axis=1))

    def inverse_gram(self) -> Floats:
        """Within the span, and for features that have been scaled."""
        if (whitener := self.whitener) is None:
            return np.diag(np.sign(self.scale))
        scaled = whitener / np.where(self.scale, self.scale, 1)[:, None]
        return scaled @ scaled.T

    def outside(self, rows: Matrix) -> Floats:
        """Each scaled row's squared distance from the span, or infinity for an unseen feature."""
        unseen = abs(rows) @ (self.scale == 0).astype(float) != 0
        return np.where(unseen, np.inf, np.square(rows @ self.blind).sum(axis=1))

    def spans(self, rows: Matrix) -> Flags:
        outside = self.outside(rows)
        found: Flags = (outside <= 1e-6 * ((rows * rows) @ self.scale**2)) & (outside < np.inf)
        return found


def _inverse_root(root: Floats, seen: Ints, scale: Floats) -> Floats:
    whitener = np.zeros((len(scale), len(seen)))
    whitener[seen] = _inverted(root).T * scale[seen, None]
    return whitener


def _inverted(lower: Floats) -> Floats:
    """A triangular matrix's inverse, by halves. LAPACK's, through SciPy, would hold the GIL."""
    if len(lower) <= _NARROW:
        return np.asarray(lapack.dtrtri(lower, lower=True)[0])
    half, inverse = len(lower) // 2, np.zeros(lower.shape)
    inverse[:half, :half] = first = _inverted(lower[:half, :half])
    inverse[half:, half:] = second = _inverted(lower[half:, half:])
    inverse[half:, :half] = -second @ lower[half:, :half] @ first
    return inverse
