"""The ways in which the estimate is off the data's fixed point, or there is none to trust."""

import math

import numpy as np

from tdserve.learning.algorithms.ctd import CTDSettings
from tdserve.learning.algorithms.td import TDSettings
from tdserve.learning.diagnostics.case import WARM_UP, Case
from tdserve.learning.diagnostics.report import Status

_FAR = 2.0
"""In sampling errors, which are estimates themselves: at 3, some runs that far off would pass."""


def no_episode_ends(case: Case, status: Status) -> str | None:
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


def short_half_life(case: Case, status: Status) -> str | None:
    if not case.forgets_too_soon or status == "warming_up":
        return None
    return (
        f"The half_life leaves about {case.mass:,.0f} rows to learn from, where these features and "
        f"a horizon of {case.horizon:,.0f} steps need at least {case.rows_needed:,.0f}. So the "
        "values are mostly noise, and more data will not help. Send it to a new session with a "
        "much longer half_life, or with fewer features."
    )


def overflowing_steps(case: Case, status: Status) -> str | None:
    if status != "diverging" or not case.schedule or case.curvature < 0:
        return None
    return (
        "TD errors are growing, and θ will overflow. Use a smaller step_size, or leave it out. "
        f"If that does not help, the transitions are off-policy: use {_stable_ones(case)}."
    )


def _stable_ones(case: Case) -> str:
    return "lstd" if case.settings.algorithm == "tdrc" else "tdrc or lstd"


def unstable_data(case: Case, status: Status) -> str | None:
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


def repelled(case: Case, status: Status) -> str | None:
    """Before TD errors have had the time to show it."""
    if not (case.blueprint.off_policy and (gap := _gap(case)) and case.curvature < 0):
        return None
    if not case.schedule or case.settings.algorithm == "tdrc":
        return None
    return (
        f"{gap}, and TD's steps now lead away from that. Off-policy they may do so for ever, "
        "whatever their size. Send the data to a new session with tdrc or lstd."
    )


def radius_too_small(case: Case, status: Status) -> str | None:
    settings, gap = case.settings, _gap(case)
    if not (gap and case.fit and isinstance(settings, CTDSettings) and settings.radius):
        return None
    if (needed := float(np.linalg.norm(case.fit.solution.theta))) <= settings.radius:
        return None
    return f"{gap}, whose norm of {needed:.3g} is outside the radius. Use a larger radius, or none."


def step_too_small(case: Case, status: Status) -> str | None:
    if not ((gap := _gap(case)) and case.schedule):
        return None
    # How many times over the steps so far could have shrunk the present error by a factor of e.
    if not case.curvature * (case.step_size or 0) * case.seen.transitions < 5:
        return None
    return (
        f"{gap}, and its steps are too small to close the gap soon. Use a larger step_size or "
        "a larger c, or leave step_size out."
    )


def ctd_floor(case: Case, status: Status) -> str | None:
    settings, gap = case.settings, _gap(case)
    if not (gap and isinstance(settings, CTDSettings) and settings.centering == "epoch"):
        return None
    return (
        f"{gap}: each epoch heads for its own buffer's solution, so more data will not help. "
        'Use centering "pooled", or a larger epoch_length.'
    )


def restless_steps(case: Case, status: Status) -> str | None:
    if not ((gap := _gap(case)) and case.schedule):
        return None
    return (
        f"{gap}, because its steps keep it moving about. Use a smaller or a shrinking "
        "step_size, or averaged_td with step_size left out."
    )


def slow_progress(case: Case, status: Status) -> str | None:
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


def lagging_level(case: Case, status: Status) -> str | None:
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


def no_fixed_point(case: Case, status: Status) -> str | None:
    if status != "unknown" or not case.fit or case.fit.solution.unique or case.endless:
        return None
    return (
        "No single solution of the data was found, so some values are arbitrary. Most likely some "
        "states only lead to each other, with a discount of 1 or very near it. Mark the last "
        "transition of each episode as terminated, or use a lower discount."
    )
