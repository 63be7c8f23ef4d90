"""A dense matrix's LU factors, which threads may share."""

from scipy.linalg import lapack

from tdserve.arrays import Floats


class LU:
    def __init__(self, matrix: Floats) -> None:
        # LAPACK works by columns, so the transpose is the cheaper to copy.
        self._factors, self._pivots, self._singular = lapack.dgetrf(matrix.T)

    def smallest(self) -> float:
        """An estimate of 1 / ‖matrix⁻¹‖₁."""
        return 0.0 if self._singular else float(lapack.dgecon(self._factors, 1.0, norm="I")[0])

    def solve(self, right: Floats) -> Floats:
        """For a vector, or for each column."""
        # SciPy renumbers the pivots in place during the call, without the GIL.
        found: Floats = lapack.dgetrs(self._factors, self._pivots.copy(), right, trans=1)[0]
        return found
