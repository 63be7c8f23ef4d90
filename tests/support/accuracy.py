"""The measurements behind the accuracy targets. The benchmark runs them large, the tests small."""

from typing import NamedTuple

import numpy as np

from tdserve.errors import Diverged
from tests.support.learners import batch_of, dense_batch, new_learner, rows_of, trained
from tests.support.problems import divergent_columns

FAR_OFF = 3
"""In units of LSTD's root-mean-square error."""
FORMS = {
    "lstd": {"algorithm": "lstd"},
    "default": {},
    "ctd": {"algorithm": "ctd"},
    "td": {"algorithm": "td"},
    "unanchored": {"anchored": False},
    "no statistics": {"statistics": False},
}


class Score(NamedTuple):
    error: float
    """The root-mean-square over seeds of the normalised value difference."""
    gap: float
    """The same of the difference from LSTD's answer, which varies far less from seed to seed."""
    coverage: float
    """The share of 95% intervals that held the true value, over seeds and states."""
    far: int
    """Runs that ended `FAR_OFF` from LSTD's answer."""
    silent_misses: int
    """Those of them that said `converged`, or gave no warning other than `no_statistics`."""
    false_alarms: int
    """Runs that said `slow_progress` within one of LSTD's errors of its answer."""


class _Run(NamedTuple):
    error: float
    gap: float
    held: int
    given: int
    silent: bool
    slow: bool


def measure(problem, forms, count, seeds):
    """Score each of some `FORMS` on the same streams. The first is `lstd`."""
    rows = rows_of(problem, np.arange(problem.states))
    runs = {form: [] for form in forms}
    for seed in seeds:
        batch, best = batch_of(problem, problem.sample(count, seed)), None
        for form, results in runs.items():
            learner = trained(problem, batch, **FORMS[form])
            values, report = learner.values(rows), learner.analysis().diagnostics()
            best = values if best is None else best
            lower, upper = learner.analysis().intervals(rows, values, 0.95)
            codes = {warning.code for warning in report.warnings} - {"no_statistics"}
            run = _Run(
                error=problem.error(learner.theta()),
                gap=problem.relative_norm(values - best),
                held=np.sum((lower <= problem.values) & (problem.values <= upper)),
                given=np.sum(~np.isnan(lower)),
                silent=report.status == "converged" or not codes,
                slow="slow_progress" in codes,
            )
            results.append(run)
    unit = _rms([run.error for run in runs[forms[0]]])
    return {
        form: _score(_Run(*map(np.array, zip(*r, strict=True))), unit) for form, r in runs.items()
    }


def _score(runs, unit):
    far = runs.gap > FAR_OFF * unit
    coverage = runs.held.sum() / runs.given.sum() if runs.given.any() else np.nan
    counts = far.sum(), np.sum(far & runs.silent), np.sum(runs.slow & (runs.gap < unit))
    return Score(_rms(runs.error), _rms(runs.gap), coverage, *map(int, counts))


def _rms(numbers):
    return np.sqrt(np.mean(np.square(numbers)))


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
