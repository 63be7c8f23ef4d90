"""A session frozen at one moment, to be examined while it goes on learning."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from tdserve.arrays import Flags, Floats, Ints, Rows
from tdserve.learning.algorithms.estimator import Epoch
from tdserve.learning.diagnostics.case import Case, Evidence, Intake, ends_by_visits, ends_in
from tdserve.learning.diagnostics.footing import Footing
from tdserve.learning.diagnostics.gap import Gap
from tdserve.learning.diagnostics.history import finite
from tdserve.learning.diagnostics.monitor import Observed
from tdserve.learning.diagnostics.overlap import Tallies
from tdserve.learning.diagnostics.report import Assumptions, Diagnostics, TDError
from tdserve.learning.diagnostics.status import status_of
from tdserve.learning.diagnostics.support import Support
from tdserve.learning.diagnostics.twins import Twins
from tdserve.learning.diagnostics.warnings import warnings_of
from tdserve.learning.forgetting import weight_of_last
from tdserve.learning.settings import AlgorithmSettings, Blueprint
from tdserve.learning.statistics import Kept
from tdserve.learning.statistics.fit import Fit
from tdserve.learning.statistics.level import Level
from tdserve.learning.statistics.returns import Sample
from tdserve.learning.transitions import values_of

Width = TypeVar("Width", float, Floats)

_ROUNDING = 1 + 1e-9  # A row normalised to length 1 may come out a little longer.


class Depth(IntEnum):
    """How far an analysis has been worked out. Each takes in those before it."""

    NOTHING = 0
    THETA = 1
    INTERVALS = 2
    REPORT = 3


class Bounds(NamedTuple):
    lower: float
    upper: float
    standard_error: float


class Shift(NamedTuple):
    """What the transitions since an analysis have done to some rows."""

    centres: Floats
    """Their values at today's fixed point."""
    covered: Flags
    """Whether there is enough data like them by now."""


@dataclass
class Analysis:
    settings: AlgorithmSettings
    blueprint: Blueprint
    observed: Observed
    history: Floats
    step_size: float | None
    epoch: Epoch | None
    intake: Intake
    kept: Kept
    fit: Fit | None
    estimate: Callable[[], Floats]
    """This may solve. Without statistics it reads the live weights, which may be newer."""
    level: Level | None
    visits: Ints
    returns: Sample | None
    labels: Sequence[str]
    twins: Twins
    evidence: Callable[[], Evidence]
    """Without statistics this too reads the live session."""
    tallies: Callable[[], Tallies] | None
    """It reads the live session: at once where there is a `fit`, and otherwise for a report."""
    depth: Depth = field(default=Depth.NOTHING, init=False)
    # Not `cached_property`: before Python 3.12 it has one lock for all sessions.
    _report: Diagnostics | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self._footing = Footing(self.fit, self.blueprint.is_table) if self.fit else None
        self._support = self._new_support() if self.fit else None

    def _new_support(self) -> Support | None:
        if not (self.tallies and (count := self.observed.transitions)):
            return None
        mass = weight_of_last(count, self.settings.half_life)
        return Support(self.tallies(), self.blueprint, self.fit, mass, self.observed.error_rms)

    def theta(self) -> Floats:
        """Readers share it, so it must not be changed."""
        theta = self.estimate()
        self.depth = max(self.depth, Depth.THETA)
        return theta

    def values(self, rows: Rows) -> Floats:
        return values_of(rows, self.theta().__getitem__)

    def intervals(
        self, rows: Rows, values: Floats, confidence: float, shift: Shift | None = None
    ) -> tuple[Floats, Floats]:
        """Bounds on each row's true value, widened to take in `values`; NaN where unknown."""
        if not (self.fit and self._footing):
            return np.full(len(values), np.nan), np.full(len(values), np.nan)
        with np.errstate(all="ignore"):
            centre, half = self.fit.intervals(rows, confidence, shift.covered if shift else None)
            known = ~self._footing.unfounded(rows, centre, half)
            if self._support:
                known &= ~self._support.undermines(rows, half)
            if shift:
                centre, half = shift.centres, _widened(half, shift.centres - centre, confidence)
            lower, upper = np.minimum(centre - half, values), np.maximum(centre + half, values)
            known &= np.isfinite(upper - lower)
        self.depth = max(self.depth, Depth.INTERVALS)
        return np.where(known, lower, np.nan), np.where(known, upper, np.nan)

    def combined(
        self,
        rows: Rows,
        weights: Floats,
        value: float,
        confidence: float,
        shift: Shift | None = None,
    ) -> Bounds:
        """Like `intervals`, for the `value` that is Σ weight · each row's."""
        if not (self.fit and self._footing):
            return Bounds(np.nan, np.nan, np.nan)
        with np.errstate(all="ignore"):
            covered = shift.covered if shift else None
            centre, half, error = self.fit.combined(rows, weights, confidence, covered)
            known = np.isfinite(centre + half)
            known = known and not self._footing.unfounded_sum(rows, weights, centre, half)
            if known and self._support:
                known = not self._support.undermines_sum(rows, weights, half)
            if shift:
                move = weights[weights != 0] @ shift.centres[weights != 0] - centre
                centre, half = centre + move, _widened(half, move, confidence)
                error = np.hypot(error, move)
            lower, upper = np.minimum(centre - half, value), np.maximum(centre + half, value)
            known = known and np.isfinite(upper - lower)
        self.depth = max(self.depth, Depth.INTERVALS)
        return (
            Bounds(*map(float, (lower, upper, error))) if known else Bounds(np.nan, np.nan, np.nan)
        )

    def mean_returns(self) -> Floats:
        """The mean return that followed each of a table's states; NaN where none was seen."""
        theta = self.theta()
        found = np.full(len(theta), np.nan)
        with np.errstate(all="ignore"):
            if gap := self._gap(theta):
                found[gap.fit.system.features] = gap.observed()
        return found

    def _gap(self, theta: Floats | None = None) -> Gap | None:
        """Of these weights, or else of the data's fixed point."""
        if not (self.fit and self.returns):
            return None
        theta = self.fit.solution.theta if theta is None else theta[self.fit.system.features]
        return Gap.of(self.returns, self.fit, theta, self.blueprint)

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
        level, is_table = None if fit else self.level, self.blueprint.is_table
        ends, gap = ends_in(fit, seen, is_table), self._gap(theta)
        distance = finite(fit.distance(theta)) if fit else None
        if level and is_table and not seen.endings:
            ends = ends_by_visits(self.visits[: len(theta)], level)
        if ends and self.settings.half_life:  # They are set against counts that do not fade.
            unfaded = seen.transitions / (
                weight_of_last(seen.transitions, self.settings.half_life) or 1
            )
            busiest = ends.busiest * unfaded if fit else ends.busiest
            ends = ends._replace(arrivals=ends.arrivals * unfaded, busiest=busiest)
        return Case(
            self.settings,
            self.blueprint,
            seen,
            self.history,
            self.step_size,
            self.epoch,
            self.intake,
            theta,
            self.kept,
            fit,
            distance=distance,
            sampling_error=finite(fit.sampling_error()) if fit else None,
            shortfall=level.shortfall(theta) if level else None,
            ends=ends,
            return_gap=finite(gap.size()) if gap else None,
            gap=gap if distance == 0 else self._gap(),
            features=self.labels,
            twins=self.twins,
            evidence=self.evidence(),
            support=self._support or self._new_support(),
        )


def _widened(half: Width, move: Width, confidence: float) -> Width:
    """Later rows count as one more block, so a surprise among them widens the interval at once."""
    widened: Width = np.hypot(half, special.ndtri((1 - confidence) / 2) * move)
    return widened


def _report(case: Case) -> Diagnostics:
    seen, fit, status = case.seen, case.fit, status_of(case)
    rank = fit.solution.rank if fit else None
    mu = None
    if fit:
        full = rank == len(case.theta)
        mu = finite(fit.solution.smallest_eigenvalue() / fit.mass) if full else 0.0
    return Diagnostics(
        status=status,
        transitions=seen.transitions,
        episodes=seen.episodes,
        effective_transitions=case.effective_rows,
        step_size=case.step_size,
        td_error=TDError(mean=seen.error_mean, rms=seen.error_rms)
        if seen.transitions
        else TDError(mean=None, rms=None),
        theta_norm=finite(float(np.linalg.norm(case.theta))),
        mu=mu,
        rank=rank,
        fixed_point_distance=case.distance,
        sampling_error=case.sampling_error,
        return_gap=case.return_gap,
        open_episodes=case.intake.open_episodes,
        cut_episodes=case.intake.cut_episodes,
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
