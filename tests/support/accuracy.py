"""The measurements behind the accuracy targets. The benchmark runs them large, the tests small."""

from typing import NamedTuple

import numpy as np

from tdserve.errors import Diverged
from tests.support.learners import batch_of, dense_batch, new_learner, rows_of, trained
from tests.support.problems import divergent_columns

FAR_OFF = 5
"""In units of LSTD's root-mean-square error."""


class Score(NamedTuple):
    error: float
    """The root-mean-square over seeds of the normalised value difference."""
    gap: float
    """The same of the difference from LSTD's answer, which varies far less from seed to seed."""
    coverage: float
    """The share of 95% intervals that held the true value, over seeds and states."""
    silent_misses: int
    """Runs that ended far from LSTD's answer, yet said `converged` or gave no warning."""


def measure(problem, algorithms, count, seeds):
    """Score each algorithm, with default settings, on the same streams. The first is `lstd`."""
    rows = rows_of(problem, np.arange(problem.states))
    runs = {algorithm: [] for algorithm in algorithms}
    for seed in seeds:
        batch, best = batch_of(problem, problem.sample(count, seed)), None
        for algorithm, results in runs.items():
            learner = trained(problem, batch, algorithm=algorithm)
            values, report = learner.values(rows), learner.analysis().diagnostics()
            best = values if best is None else best
            lower, upper = learner.analysis().intervals(rows, values, 0.95)
            results.append(
                (
                    problem.error(learner.theta()),
                    np.sum((lower <= problem.values) & (problem.values <= upper)),
                    np.sum(~np.isnan(lower)),
                    problem.relative_norm(values - best),
                    report.status == "converged" or not report.warnings,
                )
            )
    scores = {}
    for algorithm, results in runs.items():
        errors, held, given, gaps, silent = map(np.array, zip(*results, strict=True))
        error = np.sqrt(np.mean(errors**2))
        far = gaps > FAR_OFF * (scores[algorithms[0]].error if scores else error)
        gap = np.sqrt(np.mean(gaps**2))
        scores[algorithm] = Score(error, gap, held.sum() / given.sum(), int(np.sum(far & silent)))
    return scores


def diverged(problem, count, **config):
    """Whether a session ever overflows or says `diverging`, or ends with absurd values."""
    batch = batch_of(problem, problem.sample(count), sparse=False)
    learner = new_learner(problem.features.shape[1], **config)
    for stop in np.geomspace(10, count, 6).round().astype(int).tolist():
        try:
            learner.update(batch.part(learner.transitions, stop))
        except Diverged:
            return True
        if learner.analysis().diagnostics().status == "diverging":
            return True
    largest_return = np.abs(problem.reward).max() / (1 - problem.discount)
    return np.sqrt(np.mean(learner.values(batch.obs) ** 2)) > 3 * largest_return


def first_alarm(limit=20_000, **config):
    """On the divergent example, the counts at which `diverging` shows and at which θ overflows."""
    learner = new_learner(1, initial_theta=[1.0], **config)
    batch, alarm = dense_batch(**divergent_columns(4), discount=0.99), None
    while learner.transitions < limit:
        try:
            learner.update(batch)
        except Diverged:
            return alarm, learner.transitions
        if alarm is None and learner.analysis().diagnostics().status == "diverging":
            alarm = learner.transitions
    return alarm, None
