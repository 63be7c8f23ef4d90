"""The evidence from which a status and warnings are drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tdserve.arrays import Floats, Ints
from tdserve.learning.actions import PairLabels
from tdserve.learning.algorithms.estimator import Epoch
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.diagnostics.census import Census, Discounts, Means, Traffic
from tdserve.learning.diagnostics.gap import Gap
from tdserve.learning.diagnostics.monitor import Observed
from tdserve.learning.diagnostics.slivers import BoxSample
from tdserve.learning.diagnostics.spikes import Outlier, Spikes
from tdserve.learning.diagnostics.support import Support
from tdserve.learning.diagnostics.twins import Twins
from tdserve.learning.forgetting import effective_rows, weight_of_last
from tdserve.learning.settings import AlgorithmSettings, SteppedSettings
from tdserve.learning.statistics import Kept
from tdserve.learning.statistics.fit import Fit
from tdserve.learning.statistics.level import Level, Shortfall
from tdserve.learning.statistics.solvers.chain import Ends, ends_of, is_chain

WARM_UP = 100
_EXACT = 1e-4
"""Data without noise has no sampling error. This close to its fixed point is close enough."""


class Intake(NamedTuple):
    """What befell the rows on their way to becoming a batch."""

    clipped: int = 0
    """The observations that lay out of the features' bounds."""
    open_episodes: int = 0
    cut_episodes: int = 0
    discount: float | None = None
    """What a row has unless a column says otherwise. None where that goes by the time elapsed."""
    sample: BoxSample | None = None
    origin: tuple[float, ...] = ()
    """What has been taken off each of the first features."""
    interleaving: float = 1
    """With traces, the rows from one of an episode's to its next."""


UNEVENTFUL = Intake()


class Evidence(NamedTuple):
    """What the rows themselves show."""

    discounts: Discounts | None
    means: Means | None
    traffic: Traffic | None
    outliers: list[Outlier]

    @classmethod
    def of(cls, census: Census, spikes: Spikes) -> "Evidence":
        return cls(census.discounts(), census.means(), census.traffic(), spikes.outliers())


@dataclass(frozen=True)
class Case:
    settings: AlgorithmSettings
    blueprint: Blueprint
    seen: Observed
    history: Floats
    step_size: float | None
    epoch: Epoch | None
    intake: Intake
    theta: Floats
    kept: Kept
    fit: Fit | None
    distance: float | None
    sampling_error: float | None
    shortfall: Shortfall | None
    """Only without statistics."""
    ends: Ends | None
    """Where the features are states, and some path may have no end."""
    return_gap: float | None
    gap: Gap | None
    """That of the data's fixed point, since an estimate that lags has warnings of its own."""
    features: Sequence[str]
    """The labels of an observation's features, if they have any."""
    twins: Twins
    evidence: Evidence
    support: Support | None
    """Only with ratios or actions."""

    @property
    def labels(self) -> Sequence[str]:
        """Of the weights."""
        actions = self.blueprint.actions
        return PairLabels(self.features, actions) if actions else self.features

    @property
    def even_rows(self) -> float:
        """What `effective_transitions` would be, were all ratios 1."""
        return effective_rows(self.seen.transitions, self.settings.half_life)

    @property
    def mean_ratio(self) -> float:
        return self.support.tallies.ratios.total / self.mass if self.support else 1.0

    @property
    def effective_rows(self) -> float:
        if self.support and self.blueprint.ratios:
            return self.support.tallies.ratios.effective
        return self.even_rows

    @property
    def schedule(self) -> tuple[float, float, float] | None:
        return self.settings.schedule if isinstance(self.settings, SteppedSettings) else None

    @property
    def too_early(self) -> bool:
        return self.seen.transitions < WARM_UP or bool(self.epoch and not self.epoch.index)

    @property
    def mass(self) -> float:
        """The rows that are remembered, by their weights."""
        return weight_of_last(self.seen.transitions, self.settings.half_life)

    @property
    def forgets_too_soon(self) -> bool:
        """Whether the half-life will never leave enough rows to learn from."""
        half_life, count = self.settings.half_life, self.seen.transitions
        if not half_life or count < max(3 * half_life, WARM_UP):
            return False
        return self.mass < self.rows_needed

    @property
    def rows_needed(self) -> float:
        """Two horizons, and ten for each feature that is in use."""
        features: float = 0
        if self.fit and (first := self.blueprint.first_category):
            numbers, rows = np.split(self.fit.energy, [first])
            in_use = rows.sum() ** 2 / (rows @ rows) if rows.any() else 0
            features = min(int(np.count_nonzero(numbers)) + in_use, self.fit.independent)
        elif self.fit and (total := self.fit.energy.sum()) > 0:
            shares = self.fit.energy / total
            in_use = 1 / (shares @ shares) / (self.blueprint.active or 1)
            features = in_use if self.blueprint.sparse else self.fit.independent
        return max(10 * features, 2 * self.horizon)

    @property
    def horizon(self) -> float:
        """To arrive at a final state ends a path as a flag does."""
        arrivals = float(self.ends.arrivals.sum()) if self.ends else 0.0
        return self.seen._replace(endings=self.seen.endings + arrivals).horizon

    @property
    def at_fixed_point(self) -> bool:
        return self.distance is not None and self.distance <= _EXACT

    @property
    def lag(self) -> float | None:
        """The distance from the fixed point, in sampling errors."""
        if self.distance is None or self.sampling_error is None:
            return 0.0 if self.at_fixed_point else None
        return self.distance / max(self.sampling_error, _EXACT)

    @property
    def curvature(self) -> float:
        """The share of the estimate's present error that a unit step removes, on average."""
        if not self.fit:
            return np.nan
        error = self.fit.gap(self.theta)
        error /= np.abs(error).max(initial=0)
        return float(error @ (self.fit.system.a @ error) / (error @ error) / self.fit.mass)

    @property
    def endless(self) -> bool:
        """Whether some values are sums that go on for ever."""
        if self.seen.transitions < WARM_UP or not self.seen.largest_reward:
            return False
        if self.ends and self.ends.unbounded:
            return True
        return not self.seen.endings and not (self.ends and self.ends.in_sight)


def shortfall_of(
    theta: Floats, level: Level, means: Means | None, blueprint: Blueprint
) -> Shortfall | None:
    """The level's probe misses a constant that is split among actions, or lies in sparse rows.

    The plain mean TD error is then the clearer sign, unless it rests on too small a sample.
    """
    probed = level.shortfall(theta)
    if not (probed and means) or level.is_even or blueprint.traced:
        return probed
    if not means.has_unit(blueprint.copies):
        return probed
    plain = Shortfall(means.td_error(theta), int(means.rows))
    return max(probed, plain, key=lambda found: abs(found.mean_error) * found.rows**0.5)


def ends_in(fit: Fit | None, seen: Observed, is_table: bool) -> Ends | None:
    doubtful = fit is not None and not (seen.endings and fit.solution.unique)
    if fit and doubtful and (is_table or is_chain(fit.system, seen.endings)):
        return ends_of(fit.system)
    return None


def ends_by_visits(visits: Ints, level: Level) -> Ends:
    """Without statistics, a table still shows the states that were never left."""
    final = visits == 0
    return Ends(final, level.arrivals(np.flatnonzero(final)), visits.max(initial=0), unbounded=0)
