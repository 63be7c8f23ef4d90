"""A point of the history. It is measured in the stream's way, so it holds only what is cheap."""

import numpy as np

from tdserve.arrays import Floats
from tdserve.learning.algorithms.estimator import Estimator
from tdserve.learning.diagnostics.census import Census
from tdserve.learning.diagnostics.monitor import Monitor
from tdserve.learning.parts import spacing
from tdserve.learning.statistics import Statistics

_CHEAP_NORM = 2**13
"""Up to this many features, the history has ‖θ‖ at every point, and the sampling error at some."""
_QUICK_SOLVE = 128
"""Up to this many features, a solve takes a few milliseconds at most."""


def point(
    monitor: Monitor,
    census: Census,
    estimator: Estimator,
    statistics: Statistics | None,
    is_read: bool,
) -> list[float]:
    extent, gap, theta = monitor.extent, spacing(monitor.transitions), None
    fit = statistics.renewal if statistics else None
    if fit or (extent <= max(_CHEAP_NORM, gap) and estimator.iterates):
        theta = estimator.estimate(slice(extent))
    with np.errstate(all="ignore"):
        valued = theta
        # A solve for the record waits until the rows between two points cost about as much.
        worthwhile = is_read or (theta is None and gap >= max(4 * extent, 64))
        if statistics and estimator.solves_on_read and extent <= _QUICK_SOLVE and worthwhile:
            valued = _solved(estimator, statistics, extent)
        # A large tile code, which has no rank, takes seconds to measure.
        quick = fit and len(fit.energy) <= _CHEAP_NORM and fit.solution.rank is not None
        row = [
            monitor.transitions,
            monitor.observed().error_rms,
            None if theta is None else float(np.sqrt(theta @ theta)),
            estimator.step_size,
            fit.distance(theta) if fit and theta is not None else None,
            fit.sampling_error() if fit and quick else None,
            None if valued is None else census.mean_value(valued),
        ]
    return [x if x is not None and abs(x) < np.inf else np.nan for x in row]


def _solved(estimator: Estimator, statistics: Statistics, extent: int) -> Floats:
    """θ as a read would give it."""
    theta = estimator.estimate(slice(extent))
    if fit := statistics.fit():
        theta[fit.system.features] = estimator.refined(fit)()
    return theta
