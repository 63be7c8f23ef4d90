"""Each warning is one small function, which gives its message or None. This is their list."""

from collections.abc import Callable

from tdserve.learning.diagnostics.case import Case
from tdserve.learning.diagnostics.report import DiagnosticWarning, Status, WarningCode
from tdserve.learning.diagnostics.warnings import (
    convergence,
    drift,
    faults,
    features,
    omissions,
    weak_overlap,
)

Check = Callable[[Case, Status], str | None]

_WARNINGS: list[list[tuple[WarningCode, Check]]] = [
    [  # Why the estimate is off. Each of these would also set off those after it.
        ("no_episode_ends", convergence.no_episode_ends),
        ("step_too_large", convergence.overflowing_steps),
        ("short_half_life", convergence.short_half_life),
        ("unstable_data", convergence.unstable_data),
        ("unstable_data", convergence.repelled),
        ("radius_too_small", convergence.radius_too_small),
        ("step_too_small", convergence.step_too_small),
        ("ctd_floor", convergence.ctd_floor),
        ("step_too_large", convergence.restless_steps),
        ("slow_progress", convergence.slow_progress),
        ("slow_progress", convergence.lagging_level),
    ],
    [("dead_end_states", faults.dead_end_states), ("dead_end_states", faults.earning_loop)],
    [("similar_labels", faults.similar_labels)],
    [("outliers", faults.outliers)],
    [("coarse_features", features.coarse_features)],
    [("discount_overridden", faults.discount_overridden)],
    [  # A few rows that decide the values would pass for drift.
        ("weak_overlap", weak_overlap.inflated_ratios),
        ("weak_overlap", weak_overlap.dominant_ratios),
        ("weak_overlap", weak_overlap.lacking_actions),
        ("weak_overlap", weak_overlap.deflated_ratios),
        ("drift", drift.drift),
    ],
    [
        ("no_constant", features.no_constant_for_an_action),
        ("no_constant", features.no_constant),
        ("values_differ_from_returns", features.values_differ_from_returns),
    ],
    [("endings_pending", omissions.endings_pending)],
    [("episodes_cut", omissions.episodes_cut)],
    [("no_statistics", omissions.no_statistics)],
    [("statistics_dropped", omissions.statistics_dropped)],
    [("no_fixed_point", convergence.no_fixed_point)],
    [
        ("dependent_features", features.dependent_features),
        ("dependent_features", features.dependent_fields),
    ],
    [("badly_scaled_features", features.badly_scaled_features)],
    [("clipped_observations", features.clipped_observations)],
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
