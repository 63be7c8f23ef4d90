"""The evidence from which a status and warnings are drawn."""

from dataclasses import dataclass

import numpy as np

from tdserve.arrays import Floats
from tdserve.learning.algorithms.estimator import Epoch
from tdserve.learning.diagnostics.monitor import Observed
from tdserve.learning.settings import AlgorithmSettings, Blueprint, SteppedSettings
from tdserve.learning.statistics.fit import Fit
from tdserve.learning.statistics.level import Shortfall
from tdserve.learning.statistics.solvers.chain import Ends, ends_of, is_chain

WARM_UP = 100
_EXACT = 1e-4
"""Data without noise has no sampling error. This close to its fixed point is close enough."""


@dataclass(frozen=True)
class Case:
    settings: AlgorithmSettings
    blueprint: Blueprint
    seen: Observed
    history: Floats
    step_size: float | None
    epoch: Epoch | None
    clipped: int
    theta: Floats
    fit: Fit | None
    distance: float | None
    sampling_error: float | None
    shortfall: Shortfall | None
    """Only without statistics."""
    never_left: int
    """Without statistics, how many of a table's states have only been arrived at."""
    ends: Ends | None
    """With statistics, where the features are states and some path may have no end."""

    @property
    def schedule(self) -> tuple[float, float, float] | None:
        return self.settings.schedule if isinstance(self.settings, SteppedSettings) else None

    @property
    def too_early(self) -> bool:
        return self.seen.transitions < WARM_UP or bool(self.epoch and not self.epoch.index)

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
        return float(error @ (self.fit.system.a @ error) / (error @ error) / self.fit.transitions)

    @property
    def endless(self) -> bool:
        """Whether some values are sums that go on for ever."""
        if self.seen.transitions < WARM_UP or not self.seen.largest_reward:
            return False
        if self.ends:
            # One arrival at a state that is never left may be just where the log stops.
            return bool(self.ends.unbounded) or (not self.seen.endings and self.ends.arrivals < 2)
        return not self.seen.endings and not self.never_left


def ends_in(fit: Fit | None, seen: Observed) -> Ends | None:
    doubtful = fit is not None and not (seen.endings and fit.solution.unique)
    if fit and doubtful and is_chain(fit.system, seen.endings):
        return ends_of(fit.system)
    return None
