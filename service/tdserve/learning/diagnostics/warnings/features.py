"""The ways in which the features do not suit the data."""

import math

import numpy as np

from tdserve.arrays import Floats
from tdserve.learning.diagnostics.case import WARM_UP, Case
from tdserve.learning.diagnostics.census import Means
from tdserve.learning.diagnostics.monitor import rate_of_recent
from tdserve.learning.diagnostics.report import Status
from tdserve.learning.diagnostics.slivers import Sliver, slivers_in
from tdserve.learning.diagnostics.wording import name_of, rounded, some_of
from tdserve.learning.statistics.fit import Fit
from tdserve.learning.statistics.sums import SMALLEST_ENERGY

_FAR_OFF = 1.6
"""As a multiple of the values' own size. Smaller errors are left to the check against returns."""
_MOST_CLIPPED = 0.1


def values_differ_from_returns(case: Case, status: Status) -> str | None:
    gap = case.gap
    if not gap or status in ("warming_up", "diverging") or case.endless:
        return None
    if not gap.fit.solution.unique or (worst := gap.suspects()) is None:
        return None
    finding = f"The values are {gap.size():.0%} of their size from the returns that followed"
    cause = "The observation hides something that the future depends on"
    if len(worst):
        observed, features = gap.observed(), gap.fit.system.features
        finding += ": " + "; ".join(
            f"{name_of(case.labels, features[j])} is valued at {rounded(gap.theta[j])} and "
            f"returned {rounded(observed[j])}"
            for j in worst
        )
    elif not gap.is_table:
        cause += ", or the features cannot express its value"
    remedy = "Add what is missing to it"
    if case.settings.trace_decay < 1:
        remedy += (
            ", or send the data to a new session with a trace_decay of 1, which fits the returns"
        )
    return (
        f"{finding}. That is more than chance allows, and the intervals leave it out. {cause}. "
        f"{remedy}."
    )


def no_constant(case: Case, status: Status) -> str | None:
    """With a constant, the fixed point's TD errors add up to 0. Without, they show its bias."""
    means, fit = case.evidence.means, case.fit
    if means is None or status == "diverging" or case.endless or case.evidence.outliers:
        return None
    if fit and not (fit.solution.unique and fit.mass >= 2 * fit.independent + 2):
        return None
    theta, horizon = case.theta, means.horizon
    if fit:
        seen, theta = fit.system.features, fit.solution.theta
        means = means._replace(features=means.features[seen], drop=means.drop[seen])
    error, mean = means.td_error(theta), float(means.features @ theta)
    noise = case.seen.error_rms
    size = 2 * abs(mean)  # Without G, that is a guess.
    if fit:  # Early TD errors are those of a θ that was still wild, and this bound is not.
        size = _size_of_values(fit)
        noise = min(noise, float(means.reward_spread + 2 * size))
    noise /= np.sqrt(means.rows * case.effective_rows / case.even_rows)
    if not (abs(error) > 4 * noise and (abs(error) - noise) * horizon > _FAR_OFF * size):
        return None
    if not abs(error) > 1e-6 * case.seen.largest_reward or not _lacks_constant(case, means, error):
        return None
    return _needs_constant(
        case,
        f"the values are too {'low' if error > 0 else 'high'} for it: their mean is "
        f"{rounded(mean)}, where a mean TD error of {error:.3g} over a horizon of {horizon:,.0f} "
        f"puts the returns near {rounded(mean + error * horizon)}",
    )


def no_constant_for_an_action(case: Case, status: Status) -> str | None:
    """The actions' errors can cancel in the mean of all rows."""
    means, fit, actions = case.evidence.means, case.fit, case.blueprint.actions
    if not (means and fit and actions and case.support) or case.evidence.outliers:
        return None
    if status in ("warming_up", "diverging", "unknown"):
        return None
    taken, errors = case.support.tallies.errors.T
    noise = case.seen.error_rms * np.sqrt([*map(rate_of_recent, taken)])
    excess = np.where((taken >= WARM_UP) & (abs(errors) > 5 * noise), abs(errors) - noise, 0)
    worst = int(excess.argmax())
    if not excess[worst] * means.horizon > _FAR_OFF * _size_of_values(fit):
        return None
    if not _lacks_constant(case, means._replace(features=means.features[fit.system.features]), 0):
        return None
    return _needs_constant(
        case,
        f"the values of {name_of(actions, worst)} are too {'low' if errors[worst] > 0 else 'high'} "
        f"for it: its mean TD error is {errors[worst]:.3g}, at each step that takes it",
    )


def _size_of_values(fit: Fit) -> float:
    """Their root-mean-square at the fixed point. Unlike `fit.norm`, it may be 0."""
    theta = fit.solution.theta
    return math.sqrt(max(float(theta @ fit.weighted(theta)), 0) / fit.mass)


def _needs_constant(case: Case, finding: str) -> str:
    remedy = "Add a feature that is always 1"
    if not case.blueprint.sparse:
        remedy += ' (or set "bias": true in the features, or use "record" features)'
    return (
        f"The features cannot express a constant, and {finding}. {remedy}, and send the data to a "
        "new session."
    )


def _lacks_constant(case: Case, means: Means, error: float) -> bool:
    if fit := case.fit:
        # This is the share of a constant's energy that a regression on the features explains.
        whitened: Floats = fit.solution.whitened(means.features[None])
        return bool(np.square(whitened).sum() * fit.mass * case.mean_ratio < 1 - 1e-6)
    if means.has_unit(case.blueprint.copies):
        return False
    # An estimate that only lags shows as much error along the features as it does on the whole.
    level = case.shortfall
    return bool(level and level.rows >= WARM_UP and abs(level.mean_error) < abs(error) / 3)


def dependent_features(case: Case, status: Status) -> str | None:
    """Sparse features are left alone: tile codes are always dependent."""
    if status == "warming_up" or case.blueprint.sparse or case.blueprint.is_record or not case.fit:
        return None
    # A weight that the policy's data lacks has a warning of its own, if it matters.
    count = len(case.theta) - (case.support.unused if case.support else 0)
    if not 0 < case.fit.independent < count:
        return None
    if case.blueprint.off_policy:
        return (
            f"The rows that bear on the policy fix only {case.fit.independent:,} of the {count:,} "
            "weights. If some features are repeated or sums of others, values are not affected. If "
            "not, the data lacks an action at some observations, which then have no interval."
        )
    return (
        f"Only {case.fit.independent:,} of the {count:,} features are independent. "
        "Values are not affected, but θ is one of many that give them. To read θ itself, drop "
        "features that are always zero, repeated, or sums of others."
    )


def dependent_fields(case: Case, status: Status) -> str | None:
    """A record's categories always add up to its constant, so only its numbers count."""
    if status == "warming_up" or not (case.fit and case.blueprint.is_record):
        return None
    entangled = case.fit.solution.entangled()[: case.blueprint.first_category]
    slopes = np.flatnonzero(entangled)
    slopes = slopes[slopes >= case.blueprint.copies]
    if not len(slopes):
        return None
    named = some_of((name_of(case.labels, slope) for slope in slopes.tolist()), len(slopes))
    return (
        f"Some numbers follow from the other fields: {named}. Values are not affected, but θ is "
        "one of many that give them. To read these weights, drop a field that repeats others."
    )


def badly_scaled_features(case: Case, status: Status) -> str | None:
    """Sparse features are left alone: a rare state is small."""
    if status in ("warming_up", "converged") or not (case.fit and case.schedule):
        return None
    if case.blueprint.sparse and not case.blueprint.is_record:
        return None
    energy = case.fit.energy[: case.blueprint.first_category]
    sizes = np.sqrt(energy[energy > SMALLEST_ENERGY])
    if (spread := float(sizes.max(initial=0) / sizes.min(initial=np.inf))) <= 30:
        return None
    return (
        f"The features' sizes differ by a factor of {spread:.3g}, so no one step suits "
        "them all. Scale them alike, or leave step_size out."
    )


def clipped_observations(case: Case, status: Status) -> str | None:
    share = case.intake.clipped / max(2 * case.seen.transitions - case.seen.episodes, 1)
    if share <= _MOST_CLIPPED:
        return None
    return (
        f"{share:.0%} of the observations lay outside `low` and `high`, and were treated "
        "as if on the edge. Create a session with wider bounds."
    )


def coarse_features(case: Case, status: Status) -> str | None:
    if not (case.intake.sample and (found := slivers_in(case.intake.sample))):
        return None
    return (
        f"The data falls in a sliver of `low` to `high`: {some_of(map(_sliver, found), len(found))}"
        ". The features can hardly tell such observations apart, so they get much the same value. "
        "Most likely the bounds are what the numbers could be, and not what they are. Create a "
        "session with narrower ones."
    )


def _sliver(found: Sliver) -> str:
    share = f"{100 * found.share:.2g}%" if found.share >= 1e-4 else "under 0.01%"
    return (
        f"dimension {found.dimension} takes up {share} of its range, where a low of "
        f"{found.low:.15g} and a high of {found.high:.15g} would fit"
    )
