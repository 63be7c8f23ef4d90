"""A case's diagnostics: its status, its figures and its warnings."""

import numpy as np

from tdserve.learning.diagnostics.case import Case
from tdserve.learning.diagnostics.history import finite
from tdserve.learning.diagnostics.report import Assumptions, Diagnostics, TDError
from tdserve.learning.diagnostics.status import status_of
from tdserve.learning.diagnostics.warnings import warnings_of

_ROUNDING = 1 + 1e-9  # A row normalised to length 1 may come out a little longer.


def verdict_on(case: Case) -> Diagnostics:
    seen, fit, status = case.seen, case.fit, status_of(case)
    rank = fit.solution.rank if fit else None
    mu = None
    if fit:
        full = rank == len(case.theta)
        mu = finite(fit.solution.smallest_eigenvalue() / fit.mass) if full else 0.0
    return Diagnostics(
        status=status,
        transitions=seen.transitions,
        episodes=seen.episodes,
        effective_transitions=case.effective_rows,
        step_size=case.step_size,
        td_error=TDError(mean=seen.error_mean, rms=seen.error_rms)
        if seen.transitions
        else TDError(mean=None, rms=None),
        theta_norm=finite(float(np.linalg.norm(case.theta))),
        mu=mu,
        rank=rank,
        fixed_point_distance=case.distance,
        sampling_error=case.sampling_error,
        return_gap=case.return_gap,
        open_episodes=case.intake.open_episodes,
        cut_episodes=case.intake.cut_episodes,
        epoch=case.epoch,
        assumptions=Assumptions(
            bounded_rewards=seen.largest_reward <= 1,
            independent_features=None if rank is None else rank == len(case.theta),
            bounded_features=seen.largest_norm <= _ROUNDING,
            max_abs_reward=seen.largest_reward,
            max_feature_norm=seen.largest_norm,
        ),
        warnings=warnings_of(case, status),
    )
