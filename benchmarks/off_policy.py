"""Whether another policy's values are right, or say why they may not be.

    python -m benchmarks.off_policy [--seeds 300] [--only problems|lake]

It runs in process and is seeded, so its figures do not depend on the machine's load.
"""

import sys

import numpy as np

from benchmarks.report import seeded_parts
from tests.support import decisions

FIRST_SEED = 10_000
"""Earlier seeds were in view when the warning's thresholds were chosen."""
CASES = {
    "tables": ({}, 5000, {}),
    "dense features": ({"dense": True}, 5000, {}),
    "λ = 0.8": ({}, 5000, {"trace_decay": 0.8}),
    "half-life 2,000": ({}, 10_000, {"half_life": 2000}),
    "lopsided policies": ({"skew": 0.4}, 5000, {}),
}


def _judge(report, name, runs, route, count, settings):
    covered, warned, errors = [[], []], [], []
    for seed, problem in runs:
        learner = problem.trained(problem.log(count, seed), route, **settings)
        analysis, (values, lower, upper) = learner.analysis(), problem.answers(learner, route)
        warned.append(any(w.code == "weak_overlap" for w in analysis.diagnostics().warnings))
        held = (lower - 1e-7 <= problem.values) & (problem.values <= upper + 1e-7)
        covered[warned[-1]].append([held.mean(), np.isfinite(lower).mean()])
        if not warned[-1]:
            best = problem.trained(problem.log(count, seed), route, algorithm="lstd", **settings)
            both = np.array([values, problem.answers(best, route)[0]]) - problem.values
            errors.append(np.nanmean(both**2, axis=1) / np.mean(problem.values**2))
    report.figure(f"{name}, warned", 100 * np.mean(warned), "%")
    held, given = np.mean(covered[False], axis=0)
    report.share(f"{name}, covered", held / given, 0.92, 0.98)
    report.figure(f"{name}, with an interval", 100 * given, "%")
    default, lstd = np.sqrt(np.mean(errors, axis=0))
    report.figure(f"{name}, LSTD's error", lstd)
    report.ratio(f"{name}, default", default / lstd, most=1.25)


def problems(report, seeds):
    for route in "actions", "ratios":
        report.heading(f"Random problems, by {route}; all but the first figure omit warned runs")
        for name, (kind, count, settings) in CASES.items():
            chosen = range(FIRST_SEED, FIRST_SEED + seeds)
            runs = ((seed, decisions.random_problem(seed, **kind)) for seed in chosen)
            _judge(report, name, runs, route, count, settings)


def lake(report, seeds):
    report.heading("FrozenLake's best policy, from 100,000 random steps")
    problem, _ = decisions.frozen_lake()
    for route in "actions", "ratios":
        runs = ((FIRST_SEED + seed, problem) for seed in range(seeds))
        _judge(report, route, runs, route, 100_000, {})


if __name__ == "__main__":
    sys.exit(seeded_parts(__doc__, problems, lake))
