"""The rules that turn measurements into a status and warnings."""

from dataclasses import dataclass

import numpy as np

from tdserve.arrays import Floats
from tdserve.learning.algorithms.ctd import CTDSettings
from tdserve.learning.algorithms.estimator import Epoch
from tdserve.learning.algorithms.td import TDSettings
from tdserve.learning.diagnostics.history import ERROR_RMS, TRANSITIONS
from tdserve.learning.diagnostics.monitor import Observed
from tdserve.learning.diagnostics.report import DiagnosticWarning, Status, WarningCode
from tdserve.learning.settings import AlgorithmSettings, SteppedSettings
from tdserve.learning.statistics.fit import Fit

_WARM_UP = 100
_EXACT = 1e-4
"""Data without noise has no sampling error. This close to its fixed point is close enough."""
_FAR = 3.0
"""In sampling errors."""
_FAIR_CHANCE = 1000
"""Transitions before slowness is worth a warning."""


@dataclass(frozen=True)
class Case:
    settings: AlgorithmSettings
    sparse: bool
    seen: Observed
    history: Floats
    step_size: float | None
    epoch: Epoch | None
    theta: Floats
    fit: Fit | None
    distance: float | None
    sampling_error: float | None

    @property
    def schedule(self) -> tuple[float, float, float] | None:
        return self.settings.schedule if isinstance(self.settings, SteppedSettings) else None

    @property
    def lag(self) -> float | None:
        """The distance from the fixed point, in sampling errors."""
        if self.distance is None or self.sampling_error is None:
            return None
        return self.distance / max(self.sampling_error, _EXACT)


def status(case: Case) -> Status:
    if _diverging(case):
        return "diverging"
    if case.seen.transitions < _WARM_UP or (case.epoch and not case.epoch.index):
        return "warming_up"
    if case.fit is None or not case.fit.solution.unique or _endless(case):
        return "unknown"
    if case.lag is None or case.seen.transitions < 10 * case.fit.solution.basis.rank:
        return "warming_up"
    return "converged" if case.lag <= 1 else "converging"


def _diverging(case: Case) -> bool:
    """Whether TD errors are on their way up, or far larger than the data can explain."""
    seen, fit = case.seen, case.fit
    # Self-tuned steps cannot be too large, though they may overfit while rows are few.
    trusted = fit if case.schedule is None else None
    enough = 8 * (trusted.solution.basis.rank if trusted else 1)
    if not isinstance(case.settings, SteppedSettings) or seen.transitions < enough:
        return False
    recent = case.history[case.history[:, TRANSITIONS] >= seen.transitions // 2, ERROR_RMS]
    curve = np.append(recent, seen.error_rms)
    rising = (np.diff(curve) >= 0).all() and curve[-1] > 1.25 * curve[0]
    repelled = fit is not None and _curvature(case, fit) < 0
    by_rewards = 2 * seen.largest_reward * seen.horizon
    if rising and (seen.error_rms > by_rewards or (repelled and seen.transitions >= _WARM_UP)):
        return True
    by_start = 2 * np.linalg.norm(case.settings.initial_theta or 0.0) * seen.largest_norm
    if seen.error_rms <= 10 * (by_rewards + by_start):
        return False
    lasting = curve[-1] > curve[0] / 2 and (repelled or trusted is None)
    lost = seen.error_rms > 1000 * (by_rewards + by_start) and (
        case.distance is None or case.distance > 1000
    )
    return bool(lasting or lost)


def _endless(case: Case) -> bool:
    return case.seen.transitions >= _WARM_UP and case.seen.endings == 0


def warnings(case: Case, status: Status) -> list[DiagnosticWarning]:
    found: list[tuple[WarningCode, str]] = []
    if _endless(case):
        found.append(
            (
                "no_episode_ends",
                "The discount is 1 and no episode has ended, so the values have no limit. Mark the "
                "last transition of each episode as terminated, or use a discount below 1.",
            )
        )
    elif status == "diverging":
        found.append(_why_diverging(case))
    elif case.fit and (case.lag or 0) > _FAR and case.seen.transitions >= _FAIR_CHANCE:
        found.append(_why_far(case, case.fit))
    if case.fit and status != "warming_up":
        found += _about_features(case, case.fit, status)
    return [DiagnosticWarning(code=code, message=message) for code, message in found]


def _why_diverging(case: Case) -> tuple[WarningCode, str]:
    if case.schedule and not (case.fit and _curvature(case, case.fit) < 0):
        return "step_too_large", (
            "TD errors are growing, and θ will overflow. Use a smaller step_size, or leave it out. "
            "If that does not help, the transitions do not follow one policy: use lstd."
        )
    return "unstable_data", (
        "TD errors are growing, and no step size will stop it: the next states do not occur among "
        "the observed ones as often as one policy would make them. Send whole trajectories of one "
        "policy, or use lstd."
    )


def _curvature(case: Case, fit: Fit) -> float:
    """The share of the estimate's present error that a unit step removes, on average."""
    error = case.theta[: len(fit.a)] - fit.solution.theta
    error /= np.abs(error).max(initial=0)
    return float(error @ fit.a @ error / (error @ error) / fit.transitions)


def _why_far(case: Case, fit: Fit) -> tuple[WarningCode, str]:
    settings = case.settings
    gap = f"The estimate is {case.lag:,.1f} sampling errors from the data's own fixed point"
    if isinstance(settings, CTDSettings) and settings.radius:
        needed = float(np.linalg.norm(fit.solution.theta))
        if needed > settings.radius:
            return "radius_too_small", (
                f"{gap}, whose norm of {needed:.3g} is outside the radius. Use a larger radius, or "
                "none."
            )
    # How many times over the steps so far could have shrunk the present error by a factor of e.
    chances = _curvature(case, fit) * (case.step_size or 0) * case.seen.transitions
    if case.schedule and chances < 5:
        return "step_too_small", (
            f"{gap}, and its steps are too small to close the gap soon. Use a larger step_size or "
            "a larger c, or leave step_size out."
        )
    if isinstance(settings, CTDSettings) and settings.centering == "epoch":
        return "ctd_floor", (
            f"{gap}: each epoch heads for its own buffer's solution, so more data will not help. "
            'Use centering "pooled", or a larger epoch_length.'
        )
    if case.schedule:
        return "step_too_large", (
            f"{gap}, because its steps keep it moving about. Use a smaller or a shrinking "
            "step_size, or averaged_td with step_size left out."
        )
    if isinstance(settings, TDSettings):
        return "slow_progress", (
            f"{gap}. The last iterate of td stays noisy, and can be slow. Use averaged_td, or for "
            "the best accuracy ctd or lstd."
        )
    remedy = "lstd" if case.epoch else "ctd or lstd"
    return "slow_progress", (
        f"{gap}. Strongly correlated features, a long horizon or rarely seen states slow these "
        f"updates down. Use {remedy}, which they do not hold back, or send more data."
    )


def _about_features(case: Case, fit: Fit, status: Status) -> list[tuple[WarningCode, str]]:
    """Sparse features are left alone: tile codes are always dependent, and rare states small."""
    basis, found = fit.solution.basis, list[tuple[WarningCode, str]]()
    if case.sparse or not basis.rank:
        return found
    if basis.rank < len(case.theta):
        found.append(
            (
                "dependent_features",
                f"Only {basis.rank:,} of the {len(case.theta):,} features are independent. Values "
                "are not affected, but θ is one of many that give them. To read θ itself, drop "
                "features that are always zero, repeated, or sums of others.",
            )
        )
    scales = basis.scale[basis.seen]
    spread = float(scales.max() / scales.min())
    if case.schedule and status != "converged" and spread > 30:
        found.append(
            (
                "badly_scaled_features",
                f"The features' sizes differ by a factor of {spread:.3g}, so no one step suits "
                "them all. Scale them alike, or leave step_size out.",
            )
        )
    return found
