"""Solving a large, sparse, regular system, by the method that suits its graph.

Chains and other thin graphs make Krylov methods crawl, and factorise with little fill. Well
connected graphs are the other way round.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from tdserve.arrays import Floats
from tdserve.kernels.compiled import kernel
from tdserve.learning.statistics.solvers.graphs import Indices, strong_components, structure
from tdserve.learning.statistics.solvers.lu import LU
from tdserve.learning.statistics.solvers.ordering import thin_order

_SMALL = 150
"""Up to this size a dense factorisation is quicker than looking at the graph."""
_ITERATIONS = 250
_RESTARTS = 3


@kernel
def _gauss_seidel(
    indptr: Indices,
    indices: Indices,
    values: Floats,
    diagonal: Floats,
    right: Floats,
    x: Floats,
) -> None:
    """One sweep forwards and one backwards, from zero. Each row's entries are in order."""
    for i in range(len(x)):
        total, at = right[i], indptr[i]
        while at < indptr[i + 1] and indices[at] < i:
            total -= values[at] * x[np.uint32(indices[at])]
            at += 1
        x[i] = total / diagonal[i]
    for i in range(len(x) - 1, -1, -1):
        total, at = 0.0, indptr[i + 1] - 1
        while at >= indptr[i] and indices[at] > i:
            total += values[at] * x[np.uint32(indices[at])]
            at -= 1
        x[i] -= total / diagonal[i]


def sweeps(matrix: sparse.csr_array) -> Callable[[Floats], Floats]:
    """Symmetric Gauss–Seidel, as a preconditioner. It is exact for a triangular matrix."""
    matrix.sort_indices()
    indptr, indices = structure(matrix)
    diagonal = matrix.diagonal()

    def apply(right: Floats) -> Floats:
        x = np.empty(len(right))
        _gauss_seidel(indptr, indices, matrix.data, diagonal, np.ascontiguousarray(right), x)
        return x

    return apply


class LinearSolver:
    def __init__(self, matrix: sparse.csr_array) -> None:
        self._matrix = matrix
        self._order = np.arange(matrix.shape[0])
        self._direct: Callable[[Floats], Floats] | None = None
        self._stalled = False
        if not len(self._order):
            self._direct = np.copy
        elif len(self._order) <= _SMALL:
            self._direct = LU(matrix.toarray()).solve
        elif not self._factorise_if_thin():
            # Components come in the order of the links between them, so one sweep solves all
            # that has no cycle, such as a game's positions.
            components = strong_components(matrix)
            self._order = components.argsort(kind="stable")
            if components.any():
                self._matrix = matrix[self._order][:, self._order]
            self._precondition = sweeps(self._matrix)

    def _factorise_if_thin(self) -> bool:
        if (order := thin_order(self._matrix)) is None:
            return False
        ordered = self._matrix[order][:, order].tocsc()
        try:
            self._direct = linalg.splu(ordered, "NATURAL", 0.0, relax=1, panel_size=1).solve
        except RuntimeError:  # It is singular after all.
            return False
        self._order = order.astype(np.int64)
        return True

    def solve(self, rights: Floats, tolerance: float) -> Floats:
        """A solution for each row, whose residual is at most this share of it; NaN if none."""
        found = np.empty_like(rights)
        solve = self._direct or partial(self._iterate, tolerance=tolerance)
        for right, x in zip(rights, found, strict=True):
            x[self._order] = solve(right[self._order])
        return found

    def _iterate(self, right: Floats, tolerance: float) -> Floats:
        size = float(np.linalg.norm(right))
        if not 0 < size < np.inf:
            return right * size
        while (x := self._bicgstab(right / size, tolerance)) is None:
            if self._stalled or not self._strengthen():
                return np.full(len(right), np.nan)
        return x * size

    def _bicgstab(self, right: Floats, tolerance: float) -> Floats | None:
        matrix, x = self._matrix, np.zeros(len(right))
        preconditioner = linalg.LinearOperator(matrix.shape, self._precondition, dtype=float)
        for _ in range(_RESTARTS):  # It can break down, or lose track of its true residual.
            x, spent = linalg.bicgstab(
                matrix, right, x, rtol=tolerance, maxiter=_ITERATIONS, M=preconditioner
            )
            # The second term is what rounding alone leaves.
            if np.linalg.norm(right - matrix @ x) <= 2 * tolerance + 1e-14 * np.linalg.norm(x):
                return np.asarray(x)
            if spent > 0:
                break
        return None

    def _strengthen(self) -> bool:
        """Turn to an incomplete factorisation, which is dear but bounded in memory."""
        self._stalled = True
        try:
            factors = linalg.spilu(
                self._matrix.tocsc(), 1e-6, 30, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0
            )
        except RuntimeError:
            return False
        self._precondition = factors.solve
        return True
