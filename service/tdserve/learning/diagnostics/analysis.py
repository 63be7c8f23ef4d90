"""A session frozen at one moment, to be examined while it goes on learning."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from tdserve.arrays import Floats, Ints, Rows
from tdserve.learning.algorithms.estimator import Epoch
from tdserve.learning.diagnostics.case import Case, ends_by_visits, ends_in
from tdserve.learning.diagnostics.history import finite
from tdserve.learning.diagnostics.monitor import Observed
from tdserve.learning.diagnostics.report import Assumptions, Diagnostics, TDError
from tdserve.learning.diagnostics.status import status_of
from tdserve.learning.diagnostics.warnings import warnings_of
from tdserve.learning.settings import AlgorithmSettings, Blueprint
from tdserve.learning.statistics.fit import Fit
from tdserve.learning.statistics.level import Level
from tdserve.learning.transitions import values_of

_ROUNDING = 1 + 1e-9  # A row normalised to length 1 may come out a little longer.


class Depth(IntEnum):
    """How far an analysis has been worked out. Each takes in those before it."""

    NOTHING = 0
    THETA = 1
    INTERVALS = 2
    REPORT = 3


@dataclass
class Analysis:
    settings: AlgorithmSettings
    blueprint: Blueprint
    observed: Observed
    history: Floats
    step_size: float | None
    epoch: Epoch | None
    clipped: int
    fit: Fit | None
    estimate: Callable[[], Floats]
    """This may solve. Without statistics it reads the live weights, which may be newer."""
    level: Level | None
    visits: Ints
    depth: Depth = field(default=Depth.NOTHING, init=False)
    # Not `cached_property`: before Python 3.12 it has one lock for all sessions.
    _report: Diagnostics | None = field(default=None, init=False)

    def theta(self) -> Floats:
        """Readers share it, so it must not be changed."""
        theta = self.estimate()
        self.depth = max(self.depth, Depth.THETA)
        return theta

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
        self.depth = max(self.depth, Depth.INTERVALS)
        return np.where(known, lower, np.nan), np.where(known, upper, np.nan)

    def diagnostics(self) -> Diagnostics:
        """Without a `fit` this reads the live session, so it must not run beside an update."""
        if self._report is None:
            with np.errstate(all="ignore"):
                self._report = _report(self._case())
            self.depth = Depth.REPORT
        return self._report

    def _case(self) -> Case:
        seen, theta = self.observed, self.theta()
        fit = self.fit if seen.transitions else None
        level, ends = None if fit else self.level, ends_in(fit, seen)
        if level and self.blueprint.active == 1 and not seen.endings:
            ends = ends_by_visits(self.visits[: len(theta)], level)
        return Case(
            self.settings,
            self.blueprint,
            seen,
            self.history,
            self.step_size,
            self.epoch,
            self.clipped,
            theta,
            fit,
            distance=finite(fit.distance(theta)) if fit else None,
            sampling_error=finite(fit.sampling_error()) if fit else None,
            shortfall=level.shortfall(theta) if level else None,
            ends=ends,
        )


def _report(case: Case) -> Diagnostics:
    seen, fit, status = case.seen, case.fit, status_of(case)
    rank = fit.solution.rank if fit else None
    mu = None
    if fit:
        full = rank == len(case.theta)
        mu = finite(fit.solution.smallest_eigenvalue() / seen.transitions) if full else 0.0
    return Diagnostics(
        status=status,
        transitions=seen.transitions,
        episodes=seen.episodes,
        step_size=case.step_size,
        td_error=TDError(mean=seen.error_mean, rms=seen.error_rms)
        if seen.transitions
        else TDError(mean=None, rms=None),
        theta_norm=finite(float(np.linalg.norm(case.theta))),
        mu=mu,
        rank=rank,
        fixed_point_distance=case.distance,
        sampling_error=case.sampling_error,
        epoch=case.epoch,
        assumptions=Assumptions(
            bounded_rewards=seen.largest_reward <= 1,
            independent_features=None if rank is None else rank == len(case.theta),
            bounded_features=seen.largest_norm <= _ROUNDING,
            max_abs_reward=seen.largest_reward,
            max_feature_norm=seen.largest_norm,
        ),
        warnings=warnings_of(case, status),
    )
