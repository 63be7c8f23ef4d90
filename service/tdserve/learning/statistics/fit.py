"""What the statistics said at one moment: the fixed point, and how far off it may be."""

import threading
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from tdserve.arrays import Floats, Rows, Sparse
from tdserve.learning.statistics import blocks
from tdserve.learning.statistics.solver import Solution

FEWEST_BLOCKS = 6
FEWEST_VISITS = 20
"""An interval needs about this many transitions from states like the one asked about."""
_CHUNK = 2**20  # numbers held at once while intervals are worked out


class Spread(NamedTuple):
    deviations: Floats
    """A row for each block, scaled so that φᵀθ has the variance Σ (φᵀ row)²."""
    unmeasured: Floats
    """1 for each feature that those blocks have hardly seen, else 0."""


class Fit:
    """A frozen copy of the statistics. It solves when first asked, once, from any thread."""

    def __init__(
        self, sums: tuple[Floats, Floats, Floats], closed: Floats, transitions: int, start: Floats
    ) -> None:
        self.a, self._b, self._lower_gram = (part.copy() for part in sums)
        self.transitions = transitions
        self._closed = closed
        self._start = start
        self._lock = threading.Lock()
        self._solved: tuple[Solution, Spread | None] | None = None

    @property
    def solution(self) -> Solution:
        return self._solve()[0]

    @property
    def energy(self) -> Floats:
        return self._lower_gram.diagonal()

    def theta(self, start: Floats) -> Floats:
        """The fixed point, filled up from `start` for the features that it has not seen."""
        solved = self.solution.theta
        return np.concatenate([solved, start[len(solved) :]])

    def smallest_eigenvalue(self) -> float:
        """The paper's μ, of the mean of φ φᵀ."""
        basis = self.solution.basis
        if basis.rank < len(self.energy) or not basis.rank:
            return 0.0
        # 1 / ‖W‖² stays accurate where features differ so much in scale that eig(G) would not.
        if (basis.spectrum == 1).all():
            return float(self.energy.min() / self.transitions)
        whitener = basis.whiten(np.eye(basis.rank))
        return float(1 / np.linalg.eigvalsh(whitener.T @ whitener)[-1] / self.transitions)

    def distance(self, theta: Floats) -> float:
        """‖θ − θ̂‖_G / ‖θ̂‖_G"""
        return self._relative(theta[: len(self.energy)] - self.solution.theta)

    def sampling_error(self) -> float | None:
        """The root-mean-square of ‖θ̂ − θ*‖_G / ‖θ̂‖_G that the blocks suggest."""
        spread = self._solve()[1]
        return None if spread is None else self._relative(spread.deviations)

    def intervals(self, rows: Rows, confidence: float) -> tuple[Floats, Floats]:
        """The centre and the half-width for each row; NaN where the data cannot say."""
        solution, spread = self._solve()
        extent = len(self.energy)
        if isinstance(rows, Sparse):
            shape = len(rows.indptr) - 1, max(extent, rows.indices.max(initial=0) + 1)
            matrix = sparse.csr_array((rows.values, rows.indices, rows.indptr), shape, copy=True)
        else:
            matrix = rows
        centre, variance = np.full((2, matrix.shape[0]), np.nan)
        if spread is None:
            return centre, variance
        step = _CHUNK // max(extent, blocks.MOST)
        for start in range(0, len(centre), step):
            part = slice(start, start + step)
            known, beyond = matrix[part, :extent], abs(matrix[part, extent:]).sum(axis=1)
            centre[part] = known @ solution.theta
            squares = np.square(known @ spread.deviations.T).sum(axis=1)
            variance[part] = np.where(self._covered(known, spread) & (beyond == 0), squares, np.nan)
        quantile = -special.stdtrit(len(spread.deviations) - 1, (1 - confidence) / 2)
        return centre, quantile * np.sqrt(variance)

    def _covered(self, rows: Floats | sparse.csr_array, spread: Spread) -> Floats:
        """Whether the data holds enough transitions like each row."""
        basis = self.solution.basis
        size = (rows * rows) @ basis.scale**2
        outside = np.square(rows @ basis.blind).sum(axis=1)
        covered: Floats = (
            (basis.leverage(rows) * FEWEST_VISITS <= 1 + 1e-9)
            & (outside <= 1e-6 * size)
            & (abs(rows) @ (basis.scale == 0).astype(float) == 0)
            & ((rows * rows) @ (spread.unmeasured * basis.scale**2) <= size / 2)
        )
        return covered

    def _square(self, vectors: Floats, others: Floats) -> float:
        """Σ vᵀ G w over pairs of rows."""
        lower = self._lower_gram
        return float(np.sum((vectors @ lower + vectors @ lower.T - vectors * self.energy) * others))

    def _relative(self, vectors: Floats) -> float:
        """‖vectors‖_G / ‖θ̂‖_G, or the plain root-mean-square value where θ̂ is 0."""
        theta = self.solution.theta
        unit = self._square(theta, theta)
        if not unit > 1e-14 * ((theta**2 + self._start**2) @ self.energy):  # only rounding
            unit = max(self.transitions, 1)
        return float(np.sqrt(max(self._square(vectors, vectors), 0) / unit))

    def _solve(self) -> tuple[Solution, Spread | None]:
        with self._lock, np.errstate(all="ignore"):
            if self._solved is None:
                for j, row in enumerate(self._lower_gram):
                    row[j + 1 :] = 0
                solution = Solution(
                    self.a, self._b, self._lower_gram, self.transitions, self._start
                )
                self._solved = solution, self._spread(solution)
            return self._solved

    def _spread(self, solution: Solution) -> Spread | None:
        length = blocks.block_length(self.transitions)
        # The first quarter was summed under poor references, whose error would pass for noise.
        kept = blocks.widened(self._closed[len(self._closed) // 4 :], self._start * length)
        if len(kept) < FEWEST_BLOCKS or not solution.unique:
            return None
        # f(θ̂) = f(θ̃) − A (θ̂ − θ̃), with the pooled A standing in for the block's own.
        moves = solution.correction(kept[:, blocks.RESIDUAL])
        moves += (kept[:, blocks.REFERENCE] - length * solution.theta) / self.transitions
        moves -= moves.mean(axis=0)
        # Blocks shorter than the chain's memory are correlated, and understate the error.
        while len(moves) >= 2 * FEWEST_BLOCKS and self._resemblance(moves) > 0.25:
            moves = moves[len(moves) % 2 :]
            moves, length = moves[::2] + moves[1::2], 2 * length
            moves -= moves.mean(axis=0)
        deviations = moves * np.sqrt(self.transitions / length / (len(moves) - 1))
        unmeasured = kept[:, blocks.ENERGY].sum(axis=0) < self.energy / 3
        return Spread(deviations, unmeasured.astype(float))

    def _resemblance(self, moves: Floats) -> float:
        """The correlation between one block and the next."""
        return self._square(moves[1:], moves[:-1]) / (self._square(moves, moves) or 1)
