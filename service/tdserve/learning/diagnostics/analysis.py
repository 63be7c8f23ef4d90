"""A session frozen at one moment, to be examined while it goes on learning."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from tdserve.arrays import Flags, Floats, Rows
from tdserve.learning.algorithms.estimator import Estimator
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.diagnostics.case import (
    Case,
    Evidence,
    Intake,
    ends_by_visits,
    ends_in,
    shortfall_of,
)
from tdserve.learning.diagnostics.census import Census
from tdserve.learning.diagnostics.footing import Footing
from tdserve.learning.diagnostics.gap import Gap
from tdserve.learning.diagnostics.history import History, finite
from tdserve.learning.diagnostics.monitor import Monitor
from tdserve.learning.diagnostics.overlap import Overlap
from tdserve.learning.diagnostics.report import Diagnostics
from tdserve.learning.diagnostics.spikes import Spikes
from tdserve.learning.diagnostics.support import Support
from tdserve.learning.diagnostics.twins import Twins
from tdserve.learning.diagnostics.verdict import verdict_on
from tdserve.learning.forgetting import weight_of_last
from tdserve.learning.parts import once
from tdserve.learning.settings import AlgorithmSettings
from tdserve.learning.statistics import Kept, Statistics
from tdserve.learning.statistics.fit import Fit
from tdserve.learning.statistics.level import Level
from tdserve.learning.transitions import values_of

Width = TypeVar("Width", float, Floats)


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


class Live(NamedTuple):
    """What an analysis looks at in a learner. All of it may go on changing."""

    monitor: Monitor
    estimator: Estimator
    statistics: Statistics | None
    level: Level | None
    census: Census
    spikes: Spikes
    overlap: Overlap | None
    history: History
    labels: Sequence[str]
    twins: Twins


class Analysis:
    """With a `fit`, it copies what it needs and then serves any thread.

    Without one the session may be large, and a copy for each read would cost O(d). So θ and the
    diagnostics are then read from the live session, and not beside an update.
    """

    def __init__(
        self,
        settings: AlgorithmSettings,
        blueprint: Blueprint,
        live: Live,
        size: int,
        intake: Intake,
    ) -> None:
        self._settings, self.blueprint, self.intake = settings, blueprint, intake
        statistics, estimator = live.statistics, live.estimator
        self.kept = statistics.kept if statistics else Kept.NOTHING
        self.fit = fit = statistics.fit() if statistics else None
        self.returns = statistics.returns.frozen() if statistics and statistics.returns else None
        self._seen, self._history = live.monitor.observed(), live.history.rows
        self._step_size, self._epoch = estimator.step_size, estimator.epoch
        self._level, self._overlap, self._visits = live.level, live.overlap, live.monitor.visits
        self._labels, self._twins = live.labels, live.twins
        self._estimate = _later_theta(estimator, fit, blueprint, size)
        self._watchers = live.census, live.spikes
        self._evidence = Evidence.of(*self._watchers) if fit else None
        self._footing = Footing(fit, blueprint.is_table) if fit else None
        self._support = self._new_support() if fit else None
        self.depth = Depth.NOTHING
        # Not `cached_property`: before Python 3.12 it has one lock for all sessions.
        self._report: Diagnostics | None = None

    @property
    def _mass(self) -> float:
        return weight_of_last(self._seen.transitions, self._settings.half_life)

    def _new_support(self) -> Support | None:
        if not (self._overlap and self._seen.transitions):
            return None
        tallies = self._overlap.tallies(self.fit.system.features if self.fit else None)
        return Support(tallies, self.blueprint, self.fit, self._mass, self._seen.error_rms)

    def theta(self) -> Floats:
        """Readers share it, so it must not be changed."""
        theta = self._estimate()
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
        if self._report is None:
            with np.errstate(all="ignore"):
                self._report = verdict_on(self._case())
            self.depth = Depth.REPORT
        return self._report

    def _case(self) -> Case:
        seen, theta = self._seen, self.theta()
        evidence = self._evidence or Evidence.of(*self._watchers)
        fit = self.fit if seen.transitions else None
        level, is_table = None if fit else self._level, self.blueprint.is_table
        ends, gap = ends_in(fit, seen, is_table), self._gap(theta)
        distance = finite(fit.distance(theta)) if fit else None
        if level and is_table and not seen.endings:
            ends = ends_by_visits(self._visits[: len(theta)], level)
        if ends and self._settings.half_life:  # They are set against counts that do not fade.
            unfaded = seen.transitions / (self._mass or 1)
            busiest = ends.busiest * unfaded if fit else ends.busiest
            ends = ends._replace(arrivals=ends.arrivals * unfaded, busiest=busiest)
        return Case(
            self._settings,
            self.blueprint,
            seen,
            self._history,
            self._step_size,
            self._epoch,
            self.intake,
            theta,
            self.kept,
            fit,
            distance=distance,
            sampling_error=finite(fit.sampling_error()) if fit else None,
            shortfall=shortfall_of(theta, level, evidence.means, self.blueprint) if level else None,
            ends=ends,
            return_gap=finite(gap.size()) if gap else None,
            gap=gap if distance == 0 else self._gap(),
            features=self._labels,
            twins=self._twins,
            evidence=evidence,
            support=self._support or self._new_support(),
        )


def _later_theta(
    estimator: Estimator, fit: Fit | None, blueprint: Blueprint, size: int
) -> Callable[[], Floats]:
    if not fit:
        return partial(estimator.estimate, slice(size))
    if not estimator.solves_on_read:
        return estimator.estimate(slice(size)).copy
    refined = estimator.refined(fit)

    def solve() -> Floats:
        theta = blueprint.start(size)  # Features that the fit has not seen keep their start.
        theta[fit.system.features] = refined()
        return theta

    return once(solve)


def _widened(half: Width, move: Width, confidence: float) -> Width:
    """Later rows count as one more block, so a surprise among them widens the interval at once."""
    widened: Width = np.hypot(half, special.ndtri((1 - confidence) / 2) * move)
    return widened
