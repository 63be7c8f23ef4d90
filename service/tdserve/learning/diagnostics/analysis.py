"""A session frozen at one moment, to be examined while it goes on learning."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from tdserve.arrays import Floats, Rows
from tdserve.learning.algorithms.estimator import Epoch
from tdserve.learning.diagnostics import verdict
from tdserve.learning.diagnostics.history import finite
from tdserve.learning.diagnostics.monitor import Observed
from tdserve.learning.diagnostics.report import Assumptions, Diagnostics, TDError
from tdserve.learning.settings import AlgorithmSettings
from tdserve.learning.statistics.fit import Fit
from tdserve.learning.transitions import values_of

_ROUNDING = 1 + 1e-9  # A row normalised to length 1 may come out a little longer.


@dataclass
class Analysis:
    settings: AlgorithmSettings
    sparse: bool
    observed: Observed
    history: Floats
    step_size: float | None
    epoch: Epoch | None
    fit: Fit | None
    theta: Callable[[], Floats]
    """For `lstd` this solves. Without statistics it reads the live weights, which may be newer."""
    # Not `cached_property`: before Python 3.12 it has one lock for all sessions.
    _report: Diagnostics | None = field(default=None, init=False)

    def values(self, rows: Rows) -> Floats:
        return values_of(rows, self.theta().__getitem__)

    def intervals(self, rows: Rows, values: Floats, confidence: float) -> tuple[Floats, Floats]:
        """Bounds on each row's true value, widened to take in `values`; NaN where unknown."""
        if self.fit is None:
            return np.full(len(values), np.nan), np.full(len(values), np.nan)
        with np.errstate(all="ignore"):
            centre, half = self.fit.intervals(rows, confidence)
            lower, upper = np.minimum(centre - half, values), np.maximum(centre + half, values)
            known = np.isfinite(upper - lower)
        return np.where(known, lower, np.nan), np.where(known, upper, np.nan)

    def diagnostics(self) -> Diagnostics:
        if self._report is None:
            self._report = self._diagnose()
        return self._report

    def _diagnose(self) -> Diagnostics:
        seen, theta = self.observed, self.theta()
        fit = self.fit if seen.transitions else None
        with np.errstate(all="ignore"):
            case = verdict.Case(
                self.settings,
                self.sparse,
                seen,
                self.history,
                self.step_size,
                self.epoch,
                theta,
                fit,
                distance=finite(fit.distance(theta)) if fit else None,
                sampling_error=finite(fit.sampling_error()) if fit else None,
            )
            status = verdict.status(case)
            rank = fit.solution.basis.rank if fit else None
            return Diagnostics(
                status=status,
                transitions=seen.transitions,
                episodes=seen.episodes,
                step_size=self.step_size,
                td_error=TDError(mean=seen.error_mean, rms=seen.error_rms)
                if seen.transitions
                else TDError(mean=None, rms=None),
                theta_norm=finite(float(np.linalg.norm(theta))),
                mu=finite(fit.smallest_eigenvalue() if rank == len(theta) else 0.0)
                if fit
                else None,
                rank=rank,
                fixed_point_distance=case.distance,
                sampling_error=case.sampling_error,
                epoch=self.epoch,
                assumptions=Assumptions(
                    bounded_rewards=seen.largest_reward <= 1,
                    independent_features=rank == len(theta) if fit else None,
                    bounded_features=seen.largest_norm <= _ROUNDING,
                    max_abs_reward=seen.largest_reward,
                    max_feature_norm=seen.largest_norm,
                ),
                warnings=verdict.warnings(case, status),
            )
