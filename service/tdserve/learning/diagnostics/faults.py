"""The warnings that the data, or the way in which it is read, is at fault."""

import math
import unicodedata

import numpy as np

from tdserve.arrays import Floats
from tdserve.learning.diagnostics.case import WARM_UP, Case
from tdserve.learning.diagnostics.census import Means
from tdserve.learning.diagnostics.monitor import rate_of_recent
from tdserve.learning.diagnostics.report import Status
from tdserve.learning.diagnostics.slivers import Sliver, slivers_in
from tdserve.learning.diagnostics.spikes import Outlier
from tdserve.learning.diagnostics.wording import NAMED, name_of, rounded, some_of
from tdserve.learning.statistics.fit import Fit
from tdserve.learning.statistics.solvers.chain import ends_of

_FADED = 0.01
"""Of a row. With a half-life, what weighs less than this is past."""
_FAR_OFF = 1.6
"""As a multiple of the values' own size. Smaller errors are left to the check against returns."""
_FEWEST_LAPS = 5


def dead_end_states(case: Case, status: Status) -> str | None:
    if (traffic := case.evidence.traffic) is None or case.seen.transitions < WARM_UP:
        return None
    # In a sample of a log, k arrivals and no departure have a chance of under 2⁻ᵏ at each state.
    often = np.flatnonzero(traffic.stranded >= 7 + math.log2(max(len(traffic.stranded), 1)))
    if not len(often):
        return None
    worst = often[np.argsort(-traffic.stranded[often], kind="stable")[:NAMED]]
    named = (f"{name_of(case.features, s)}, {traffic.stranded[s]:,.0f} times" for s in worst)
    if case.blueprint.is_record:
        return (
            f"Some categories are often reached and never left: {some_of(named, len(often))}. "
            "Nothing fixes their weights, and the values of the rows before them rest on those. "
            "If episodes end there, mark those rows as terminated. If not, their own rows are "
            "missing, or spell the category in another way."
        )
    return (
        f"Some states are often reached and never left: {some_of(named, len(often))}. They keep "
        "their initial value, and the values of the states before them rest on that. If episodes "
        "end there, list them in terminal_states or mark those rows as terminated. If not, their "
        "own rows are missing, or spell the label in another way."
    )


def earning_loop(case: Case, status: Status) -> str | None:
    """One that is too rarely seen for `no_episode_ends`, which is sure that it never ends."""
    if not (case.fit and case.blueprint.is_table) or case.too_early or case.endless:
        return None
    system = case.fit.system
    earning = np.flatnonzero(ends_of(system).final & (system.b != 0))
    if not len(earning) or system.energy[earning].max() < _FEWEST_LAPS:
        return None
    named = (name_of(case.labels, state) for state in system.features[earning])
    return (
        f"Some states have earned {system.energy[earning].sum():,.0f} rewards in a loop that "
        f"nothing has left, with no discount: {some_of(named, len(earning))}. They keep their "
        "initial value, and the values of the states before them rest on that. If episodes end "
        "there, list them in terminal_states. If not, send more data or use a discount below 1."
    )


def similar_labels(case: Case, status: Status) -> str | None:
    if (traffic := case.evidence.traffic) is None:
        return None
    pairs = case.twins.among_first(len(traffic.stranded))
    pairs = pairs[pairs[:, 0] >= (case.blueprint.first_category or 0) // case.blueprint.copies]
    rows = (traffic.departures[pairs] + traffic.stranded[pairs]).min(axis=1)
    if case.settings.half_life:
        pairs, rows = pairs[rows >= _FADED], rows[rows >= _FADED]
    if not len(pairs):
        return None
    worst = pairs[np.lexsort((pairs[:, 1], -rows))[:NAMED]]
    named = (_told_apart(*(name_of(case.features, state) for state in pair)) for pair in worst)
    own = "category of its own, with its own rows and weight"
    own = own if case.blueprint.is_record else "state of its own, with its own rows and value"
    return (
        "Some labels differ only in case, spacing, Unicode form or a trailing . or .0: "
        f"{some_of(named, len(pairs))}. Each is a {own}. "
        "If they are meant to be one, most likely two sources write it differently: spell it one "
        "way, and send the data to a new session."
    )


def _told_apart(one: str, other: str) -> str:
    both = f"{one} and {other}"
    if unicodedata.normalize("NFC", one) == unicodedata.normalize("NFC", other):
        return both.encode("ascii", "backslashreplace").decode()  # They would look the same.
    return both


def outliers(case: Case, status: Status) -> str | None:
    if not (found := case.evidence.outliers):
        return None
    share = "over 99%" if found[0].share > 0.99 else f"about {found[0].share:.0%}"
    whose = "its energy" if len(found) == 1 else "the energy of the first"
    named = (_outlier(case, outlier) for outlier in found)
    return (
        f"There are outliers: {some_of(named, len(found))}. A few such rows carry "
        f"{share} of {whose}, so the values follow them and not the rest. Most likely they are "
        "faulty readings, or a code for a missing one: drop or clip them, and send the data to a "
        "new session. If they are real, it takes many more of them to measure their effect."
    )


def _outlier(case: Case, found: Outlier) -> str:
    what, origin, feature = "the reward", 0.0, found.feature
    if feature is not None:
        feature //= case.blueprint.copies
        what = name_of(case.features, feature) if case.features else f"feature {feature}"
        what += f" of {'next_obs' if found.is_ahead else 'obs'}"
        origin = case.intake.origin[feature] if feature < len(case.intake.origin) else 0.0
    usual = f"its usual size is {rounded(found.usual)}"
    if origin:
        usual = f"it is usually about {rounded(found.usual)} from {origin:.10g}"
    return (
        f"{what} is {rounded(found.value + origin)} in row {found.row:,} of the stream, where "
        f"{usual}"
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
    # An estimate that only lags shows as much error along the features as it does on the whole.
    level = case.shortfall
    return bool(level and level.rows >= WARM_UP and abs(level.mean_error) < abs(error) / 3)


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


def discount_overridden(case: Case, status: Status) -> str | None:
    asked, found = case.intake.discount, case.evidence.discounts
    if asked is None or found is None or _is_near(found.mean, asked):
        return None
    # A column that is 0 now and then, and otherwise the session's, only marks where episodes end.
    if found.zeros <= 0.25 and math.isclose(found.mean / (1 - found.zeros), asked, abs_tol=1e-6):
        return None
    return (
        f"A `discount` column has put the mean discount at {found.mean:.4g}, where the session's "
        f"is {asked:g}, so the values look {_reach(found.mean)} and not {_reach(asked)}. The "
        "column replaces the session's discount. If it means something else, such as a price "
        "reduction, rename it or leave it out (with push, --row-discount ''). If it is a mask of 1 "
        f"and 0, multiply it by {asked:g} (with push, name it with --discount-mask). Then send "
        "the data to a new session."
    )


def _is_near(discount: float, other: float) -> bool:
    least, most = sorted((1 - discount, 1 - other))
    return most - least < 0.1 and most <= 1.5 * least + 1e-6


def _reach(discount: float) -> str:
    if discount > 1 - 1e-9:
        return "to the end of each episode"
    steps = rounded(1 / (1 - discount))
    return f"{steps} step{'' if steps == '1' else 's'} ahead"
