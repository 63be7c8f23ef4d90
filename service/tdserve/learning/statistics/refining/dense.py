"""Rows added to a dense solution by Woodbury's identity, which is exact and takes O(d²) for each.

With A₀ the fit's matrix, today's has the inverse (I − Uᵀ V) A₀⁻¹. Each row adds a line to U and V.
"""

import numpy as np
from scipy.linalg import blas

from tdserve.arrays import Flags, Floats, Rows
from tdserve.kernels.compiled import LARGEST
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.statistics.fit import Fit
from tdserve.learning.statistics.refining.refinement import Refinement
from tdserve.learning.statistics.solvers.dense import DenseSolution
from tdserve.learning.transitions import Transitions

_UPSET = 1000
"""Rows that stretch or shrink A by so much in some direction would cost too many digits."""


class DenseRefinement(Refinement):
    def __init__(self, fit: Fit, solution: DenseSolution, blueprint: Blueprint) -> None:
        super().__init__(fit, blueprint)
        self._fit, self._solution, self._basis = fit, solution, solution.basis
        size = len(self._features)
        most = max(size // 2, 128)  # Past that, U and V would cost more than A₀⁻¹ does.
        self._u, self._v, self._new_obs = np.empty((3, most, size))
        self._inverse_gram = self._basis.inverse_gram()
        self._count = 0
        self._outside = 0.0
        """Their energy beyond the fit's span."""

    @property
    def nbytes(self) -> int:
        return self.theta.nbytes + 3 * self._u.nbytes + self._inverse_gram.nbytes

    def add(self, batch: Transitions) -> bool:
        old, new = self._count, slice(self._count, self._count + len(batch.reward))
        if new.stop > len(self._u):
            return False
        (obs, strange), (ahead, strange_ahead) = map(self._dense, (batch.obs, batch.next_obs))
        z = (self._dense(batch.trace)[0] if batch.traced else obs) * batch.weight[:, None]
        drops = obs - batch.discount[:, None] * ahead
        obs = obs * np.sqrt(batch.weight * batch.ratio)[:, None]
        self._outside += self._basis.outside(obs).sum()
        if strange.any() or strange_ahead.any() or not self._outside <= self._basis.rounding:
            return False  # The rank has grown.

        u, v, moves = self._u[:old], self._v[:old], self._solution.correction(z)
        moves -= moves @ v.T @ u
        pivot = np.eye(len(z)) + moves @ drops.T
        if not _is_mild(pivot):
            return False
        self._u[new] = moves = np.linalg.inv(pivot) @ moves
        self._v[new] = drops - drops @ u.T @ v
        self._new_obs[new], self._count = obs, new.stop
        theta = self.theta[self._features]
        self.theta[self._features] = theta = theta + (batch.reward - drops @ theta) @ moves
        return bool((np.abs(theta) <= LARGEST).all())

    def evidence(self, rows: Rows) -> tuple[Floats, Floats]:
        matrix, strange = self._dense(rows)
        scaled = matrix * self._basis.scale
        if len(scaled) == 1:  # The time goes to reading the matrix, and this reads half of it.
            solved = blas.dsymv(1.0, self._inverse_gram.T, scaled[0])[None]
        else:
            solved = scaled @ self._inverse_gram
        leverage = np.vecdot(solved, scaled).clip(0)
        likeness = (solved * self._basis.scale) @ self._new_obs[: self._count].T
        growth = np.vecdot(likeness, likeness) / leverage
        then = np.where(self._basis.spans(matrix) & ~strange, 1 / leverage, 0)
        return then, then * (1 + np.nan_to_num(growth))

    def _dense(self, rows: Rows) -> tuple[Floats, Flags]:
        """The rows over the fit's features, and which of them have others too."""
        matrix, strange = self._fit.renumbered(rows)
        return matrix if isinstance(matrix, np.ndarray) else matrix.toarray(), strange


def _is_mild(pivot: Floats) -> bool:
    if not np.isfinite(pivot).all():
        return False
    stretches = np.linalg.svd(pivot, compute_uv=False)
    return bool(stretches[-1] > 1 / _UPSET and stretches[0] < _UPSET)
