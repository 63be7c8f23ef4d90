"""Each warning as one small function, which gives its message or None. `_WARNINGS` lists them."""

import math
from collections.abc import Callable

import numpy as np

from tdserve.learning.algorithms.ctd import CTDSettings
from tdserve.learning.algorithms.td import TDSettings
from tdserve.learning.diagnostics import faults, weak_overlap
from tdserve.learning.diagnostics.case import WARM_UP, Case
from tdserve.learning.diagnostics.drift import drift
from tdserve.learning.diagnostics.report import DiagnosticWarning, Status, WarningCode
from tdserve.learning.diagnostics.wording import name_of, rounded, some_of
from tdserve.learning.statistics import Kept
from tdserve.learning.statistics.sums import SMALLEST_ENERGY
from tdserve.limits import in_units

_FAR = 2.0
"""In sampling errors, which are estimates themselves: at 3, some runs that far off would pass."""
_MOST_CLIPPED = 0.1
_MOST_PENDING = 0.02

Check = Callable[[Case, Status], str | None]


def _no_episode_ends(case: Case, status: Status) -> str | None:
    if not case.endless:
        return None
    cause = "The discount is 1 and no episode has ended, so the values have no limit."
    if case.ends and case.ends.unbounded and (case.seen.endings or case.ends.in_sight):
        cause = (
            f"The discount is 1, and {case.ends.unbounded:,} of the states earn rewards in a loop "
            "that never ends. Their values have no limit, nor have those of states that lead there."
        )
    return (
        f"{cause} Mark the last transition of each episode as terminated, or use a discount "
        "below 1."
    )


def _short_half_life(case: Case, status: Status) -> str | None:
    if not case.forgets_too_soon or status == "warming_up":
        return None
    return (
        f"The half_life leaves about {case.mass:,.0f} rows to learn from, where these features and "
        f"a horizon of {case.horizon:,.0f} steps need at least {case.rows_needed:,.0f}. So the "
        "values are mostly noise, and more data will not help. Send it to a new session with a "
        "much longer half_life, or with fewer features."
    )


def _overflowing_steps(case: Case, status: Status) -> str | None:
    if status != "diverging" or not case.schedule or case.curvature < 0:
        return None
    return (
        "TD errors are growing, and θ will overflow. Use a smaller step_size, or leave it out. "
        f"If that does not help, the transitions are off-policy: use {_stable_ones(case)}."
    )


def _stable_ones(case: Case) -> str:
    return "lstd" if case.settings.algorithm == "tdrc" else "tdrc or lstd"


def _unstable_data(case: Case, status: Status) -> str | None:
    if status == "diverging" and case.blueprint.off_policy:
        return (
            "TD errors are growing, and no step size will stop it: with these features, TD "
            "diverges where the policy to be valued goes elsewhere than the data does. Send the "
            f"data to a new session with {_stable_ones(case)}."
        )
    if status == "diverging":
        return (
            "TD errors are growing, and no step size will stop it: the next states do not occur "
            "among the observed ones as often as one policy would make them. Send whole "
            f"trajectories of one policy, or use {_stable_ones(case)}."
        )
    if status == "warming_up" or not case.fit or case.fit.solution.stable() is not False:
        return None
    if case.blueprint.off_policy:
        return (
            "The policy to be valued leads where these features must extrapolate from the data. "
            "So TD may diverge, and the fixed point that tdrc and lstd find may be far from the "
            "true values. Use richer features, a higher trace_decay, or a log nearer that policy."
        )
    return (
        "Some feature grows from one step to the next faster than the discount shrinks it, so the "
        "data's fixed point is no sum of discounted rewards, and may be far from the true values. "
        "Send whole trajectories of one policy, bound that feature, or use a lower discount."
    )


def _gap(case: Case) -> str | None:
    """How a message begins, where the estimate is far from the fixed point."""
    if (case.lag or 0) <= _FAR or case.too_early:
        return None
    return f"The estimate is {case.lag:,.1f} sampling errors from the data's own fixed point"


def _repelled(case: Case, status: Status) -> str | None:
    """Before TD errors have had the time to show it."""
    if not (case.blueprint.off_policy and (gap := _gap(case)) and case.curvature < 0):
        return None
    if not case.schedule or case.settings.algorithm == "tdrc":
        return None
    return (
        f"{gap}, and TD's steps now lead away from that. Off-policy they may do so for ever, "
        "whatever their size. Send the data to a new session with tdrc or lstd."
    )


def _radius_too_small(case: Case, status: Status) -> str | None:
    settings, gap = case.settings, _gap(case)
    if not (gap and case.fit and isinstance(settings, CTDSettings) and settings.radius):
        return None
    if (needed := float(np.linalg.norm(case.fit.solution.theta))) <= settings.radius:
        return None
    return f"{gap}, whose norm of {needed:.3g} is outside the radius. Use a larger radius, or none."


def _step_too_small(case: Case, status: Status) -> str | None:
    if not ((gap := _gap(case)) and case.schedule):
        return None
    # How many times over the steps so far could have shrunk the present error by a factor of e.
    if not case.curvature * (case.step_size or 0) * case.seen.transitions < 5:
        return None
    return (
        f"{gap}, and its steps are too small to close the gap soon. Use a larger step_size or "
        "a larger c, or leave step_size out."
    )


def _ctd_floor(case: Case, status: Status) -> str | None:
    settings, gap = case.settings, _gap(case)
    if not (gap and isinstance(settings, CTDSettings) and settings.centering == "epoch"):
        return None
    return (
        f"{gap}: each epoch heads for its own buffer's solution, so more data will not help. "
        'Use centering "pooled", or a larger epoch_length.'
    )


def _restless_steps(case: Case, status: Status) -> str | None:
    if not ((gap := _gap(case)) and case.schedule):
        return None
    return (
        f"{gap}, because its steps keep it moving about. Use a smaller or a shrinking "
        "step_size, or averaged_td with step_size left out."
    )


def _slow_progress(case: Case, status: Status) -> str | None:
    if not (gap := _gap(case)):
        return None
    if case.fit and not case.fit.tame:
        return f"{gap}, which is itself erratic with so few rows for each feature. Send more data."
    cause = "Strongly correlated features, a long horizon or rarely seen states slow it down."
    if isinstance(case.settings, TDSettings):
        cause = "The last iterate of td stays noisy, and can be slow."
    return (
        f"{gap}. {cause} Send more data, or send it to a new session with lstd or with the "
        "default settings, which are not held back."
    )


def _lagging_level(case: Case, status: Status) -> str | None:
    """Without statistics: the mean TD error, times the horizon, is the values' common error."""
    seen, horizon = case.seen, case.horizon
    if not case.shortfall or case.shortfall.rows < WARM_UP:
        return None
    error, rows = case.shortfall
    # The fixed point's own error, as a mean TD error: that of its level, and of each weight.
    noise = seen.error_rms * math.sqrt((1 + np.count_nonzero(case.theta) / horizon**2) / rows)
    # Sums that began late differ from the whole stream's by chance as well.
    limit = _FAR * (1 + math.sqrt(max(1 - rows / seen.transitions, 0))) * noise
    if not abs(error) > max(limit, 1e-4 * seen.largest_reward):
        return None
    return (
        f"The mean TD error is {error:.3g}, so over a horizon of {horizon:,.0f} steps the "
        f"values are about {abs(error) * horizon:.3g} too {'low' if error > 0 else 'high'}. "
        "Send more data, or send it to a new session with statistics and no step_size."
    )


def _no_statistics(case: Case, status: Status) -> str | None:
    if status != "unknown" or case.settings.statistics:
        return None
    return (
        "The session keeps no statistics, so it has no intervals and cannot tell how far its "
        "estimate is from the best. Send the data to a new session with statistics set to true, "
        "which takes a table or tiles of any size, or up to 4,096 other features."
    )


def _statistics_dropped(case: Case, status: Status) -> str | None:
    whole = Kept.ALL if case.blueprint.checks_returns else Kept.INTERVALS
    if not case.settings.statistics or case.kept == whole:
        return None
    lost = {
        Kept.NOTHING: "statistics, and its estimate may lag unnoticed",
        Kept.SUMS: "intervals or the check against returns",
        Kept.INTERVALS: "the check against returns",
    }[case.kept]
    return (
        f"The statistics outgrew {in_units(case.blueprint.limits.max_session_bytes)}, so the "
        f"session goes on without {lost}. Raise TDSERVE_MAX_SESSION_BYTES or use fewer "
        "features, and send the data to a new session."
    )


def _no_fixed_point(case: Case, status: Status) -> str | None:
    if status != "unknown" or not case.fit or case.fit.solution.unique or case.endless:
        return None
    return (
        "No single solution of the data was found, so some values are arbitrary. Most likely some "
        "states only lead to each other, with a discount of 1 or very near it. Mark the last "
        "transition of each episode as terminated, or use a lower discount."
    )


def _dependent_features(case: Case, status: Status) -> str | None:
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


def _dependent_fields(case: Case, status: Status) -> str | None:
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


def _badly_scaled_features(case: Case, status: Status) -> str | None:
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


def _clipped_observations(case: Case, status: Status) -> str | None:
    share = case.intake.clipped / max(2 * case.seen.transitions - case.seen.episodes, 1)
    if share <= _MOST_CLIPPED:
        return None
    return (
        f"{share:.0%} of the observations lay outside `low` and `high`, and were treated "
        "as if on the edge. Create a session with wider bounds."
    )


def _values_differ_from_returns(case: Case, status: Status) -> str | None:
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


def _episodes_cut(case: Case, status: Status) -> str | None:
    if not (cut := case.intake.cut_episodes):
        return None
    limits = case.blueprint.limits
    return (
        f"{cut:,} of the longest idle episodes were cut as if truncated, to keep within "
        f"{limits.max_open_episodes:,} open ones and {in_units(limits.open_episode_bytes)}. Such "
        "an episode loses its trace and its waiting event. Mark where episodes end (events can "
        "have an episode_timeout), or raise TDSERVE_MAX_OPEN_EPISODES and "
        "TDSERVE_MAX_SESSION_BYTES."
    )


def _endings_pending(case: Case, status: Status) -> str | None:
    """A step onward is learnt at once, and an ending only when its timeout has passed."""
    waiting = case.intake.open_episodes
    if not case.blueprint.late_endings or status == "warming_up":
        return None
    share = waiting / (case.seen.endings + waiting or 1)
    if share <= max(_MOST_PENDING, case.sampling_error or 0):
        return None
    return (
        f"{waiting:,} episodes are open, and those that have in fact ended will count only when "
        f"episode_timeout has passed. Until then the values look too far ahead, and may shrink by "
        f"up to about {share:.0%}. Send a longer log, or use a shorter timeout. If the log is "
        "complete, one truncated event with a much later time ends them all."
    )


_WARNINGS: list[list[tuple[WarningCode, Check]]] = [
    [  # Why the estimate is off. Each of these would also set off those after it.
        ("no_episode_ends", _no_episode_ends),
        ("step_too_large", _overflowing_steps),
        ("short_half_life", _short_half_life),
        ("unstable_data", _unstable_data),
        ("unstable_data", _repelled),
        ("radius_too_small", _radius_too_small),
        ("step_too_small", _step_too_small),
        ("ctd_floor", _ctd_floor),
        ("step_too_large", _restless_steps),
        ("slow_progress", _slow_progress),
        ("slow_progress", _lagging_level),
    ],
    [("dead_end_states", faults.dead_end_states), ("dead_end_states", faults.earning_loop)],
    [("similar_labels", faults.similar_labels)],
    [("outliers", faults.outliers)],
    [("coarse_features", faults.coarse_features)],
    [("discount_overridden", faults.discount_overridden)],
    [  # A few rows that decide the values would pass for drift.
        ("weak_overlap", weak_overlap.inflated_ratios),
        ("weak_overlap", weak_overlap.dominant_ratios),
        ("weak_overlap", weak_overlap.lacking_actions),
        ("weak_overlap", weak_overlap.deflated_ratios),
        ("drift", drift),
    ],
    [
        ("no_constant", faults.no_constant_for_an_action),
        ("no_constant", faults.no_constant),
        ("values_differ_from_returns", _values_differ_from_returns),
    ],
    [("endings_pending", _endings_pending)],
    [("episodes_cut", _episodes_cut)],
    [("no_statistics", _no_statistics)],
    [("statistics_dropped", _statistics_dropped)],
    [("no_fixed_point", _no_fixed_point)],
    [("dependent_features", _dependent_features), ("dependent_features", _dependent_fields)],
    [("badly_scaled_features", _badly_scaled_features)],
    [("clipped_observations", _clipped_observations)],
]
"""Of each group, only the first that applies is given."""


def warnings_of(case: Case, status: Status) -> list[DiagnosticWarning]:
    found = []
    for group in _WARNINGS:
        for code, check in group:
            if message := check(case, status):
                found.append(DiagnosticWarning(code=code, message=message))
                break
    return found
