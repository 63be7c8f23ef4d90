"""How often intervals hold and the check warns. The benchmark runs these large, the tests small."""

import numpy as np

from tests.support.learners import batch_of, rows_of, trained

DIFFERS = "values_differ_from_returns"


def coverage(problem, streams, **config):
    """The shares of 95% intervals that hold: for each state's value, and for differences.

    `streams` gives a stream and its ids for each run. A difference is of neighbours by number.
    """
    states, held = np.arange(problem.states), ([], [])
    rows = rows_of(problem, states)
    pairs = [(s, s + 1) for s in states[:-1][:: max(len(states) // 6, 1)]]
    pairs = [(rows_of(problem, np.array(p)), problem.values[list(p)] @ _DIFFERENCE) for p in pairs]
    for stream, ids in streams:
        analysis = trained(problem, batch_of(problem, stream), ids, **config).analysis()
        lower, upper = analysis.intervals(rows, analysis.values(rows), 0.95)
        held[0].extend(((lower <= problem.values) & (problem.values <= upper))[~np.isnan(lower)])
        for pair, truth in pairs:
            value = analysis.values(pair) @ _DIFFERENCE
            lower, upper, _ = analysis.combined(pair, _DIFFERENCE, value, 0.95)
            held[1].extend([] if np.isnan(lower) else [lower <= truth <= upper])
    return tuple(map(np.mean, held))


_DIFFERENCE = np.array([1.0, -1.0])


def alarms(problem, streams, **config):
    """The share of runs in which the values are said to differ from the returns."""
    learners = (trained(problem, batch_of(problem, s), ids, **config) for s, ids in streams)
    return np.mean([DIFFERS in warning_codes(learner) for learner in learners])


def warning_codes(learner):
    return [warning.code for warning in learner.analysis().diagnostics().warnings]
