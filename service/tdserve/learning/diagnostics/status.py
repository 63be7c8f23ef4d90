"""The one word for where a session stands."""

import numpy as np

from tdserve.arrays import Floats
from tdserve.learning.diagnostics.case import WARM_UP, Case
from tdserve.learning.diagnostics.history import ERROR_RMS, THETA_NORM, TRANSITIONS
from tdserve.learning.diagnostics.report import Status
from tdserve.learning.settings import SteppedSettings
from tdserve.learning.statistics import Kept


def status_of(case: Case) -> Status:
    """Each way to `unknown` has a warning that names it."""
    fit = case.fit
    if _diverging(case):
        return "diverging"
    if case.too_early:
        return "warming_up"
    if fit is None or not fit.solution.unique or case.endless or case.forgets_too_soon:
        return "unknown"
    if case.lag is None:
        return "warming_up" if case.kept >= Kept.INTERVALS else "unknown"
    if case.seen.transitions < 10 * fit.independent:
        return "warming_up"
    return "converged" if case.lag <= 1 else "converging"


def _diverging(case: Case) -> bool:
    """Whether TD errors are on their way up, or far larger than the data can explain."""
    seen, fit = case.seen, case.fit
    # Self-tuned steps cannot be too large, though they may overfit while rows are few.
    trusted = fit if case.schedule is None else None
    enough = 8 * (trusted.independent if trusted else 1)
    steps = isinstance(case.settings, SteppedSettings)
    if not steps or seen.transitions < enough or case.at_fixed_point:
        return False
    recent = case.history[case.history[:, TRANSITIONS] >= seen.transitions // 2]
    curve = np.append(recent[:, ERROR_RMS], seen.error_rms)
    if case.blueprint.off_policy and _running_away(case, recent[:, THETA_NORM], curve):
        return True
    rising = (np.diff(curve) >= 0).all() and curve[-1] > 1.25 * curve[0]
    repelled, by_rewards = case.curvature < 0, seen.largest_error
    by_start = 2 * np.linalg.norm(case.blueprint.initial) * seen.largest_norm
    # Off-policy, the first large errors wait for the first rows that the policy would make.
    explained = by_rewards + by_start * (case.blueprint.off_policy and case.too_early)
    if rising and (seen.error_rms > explained or (repelled and seen.transitions >= WARM_UP)):
        return True
    if seen.error_rms <= 10 * (by_rewards + by_start):
        return False
    lasting = curve[-1] > curve[0] / 2 and (repelled or trusted is None)
    lost = seen.error_rms > 1000 * (by_rewards + by_start) and (
        case.distance is None or case.distance > 1000
    )
    return bool(lasting or lost)


def _running_away(case: Case, norms: Floats, errors: Floats) -> bool:
    """Off-policy the largest errors come on a few rows, and so rise by fits. θ is steadier."""
    if case.too_early or not (errors[-1] > 1.25 * errors[0] and norms[-1] > 1.05 * norms[0]):
        return False
    if not (np.diff(norms[::2]) > 0).all():
        return False
    if not case.fit:
        return bool(errors[-1] > case.seen.largest_error)
    beyond = norms[0] > np.linalg.norm(case.fit.solution.theta)
    return bool(beyond and case.curvature < 0)
