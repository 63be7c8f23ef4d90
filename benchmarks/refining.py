"""Predictions between single writes, beside those of a solve: their values, widths and coverage."""

import sys
from contextlib import suppress

import numpy as np

from benchmarks.report import seeded_parts
from tdserve.learning import Outdated
from tests.support.large_tables import LARGE, one_hot, random_graph, table_batch, table_learner
from tests.support.learners import batch_of, trained
from tests.support.problems import random_chain

_STEPS = 20


def _bounds(prediction, rows):
    values, analysis, shift = prediction
    return values, *analysis.intervals(rows, values, 0.95, shift)


def _compare(report, name, runs):
    """Each run has a learner that lacks some rows, those rows, the states and their true values."""
    found = []
    for learner, rest, rows, truth in runs:
        _bounds(learner.predict(rows)(), rows)
        with suppress(Outdated):
            for part in np.array_split(np.arange(len(rest.reward)), _STEPS):
                learner.update(rest.part(part[0], part[-1] + 1))
                refined = _bounds(learner.refine(rows)(), rows)
            found.append([*refined, *_bounds(learner.predict(rows)(), rows), truth])
    columns = np.concatenate(found, axis=1)
    values, lower, upper, solved, low, high, truth = columns[:, np.isfinite(columns).all(axis=0)]
    report.heading(f"{name}: {len(found)} runs that needed no solve")
    report.figure(
        "largest gap, in standard errors", (abs(values - solved) * 4 / (high - low)).max()
    )
    for share, ratio in zip(
        (1, 50, 99), np.percentile((upper - lower) / (high - low), (1, 50, 99)), strict=True
    ):
        report.figure(f"width over a solve's, percentile {share}", ratio, "×")
    covered = np.mean((low <= truth) & (truth <= high))
    report.figure("a solve's intervals cover", 100 * covered, "%")
    held = np.mean((lower <= truth) & (truth <= upper))
    report.share(f"refined ones ({name})", held, round(covered - 0.01, 3), round(covered + 0.02, 3))


def dense(report, seeds):
    problem = random_chain(500, 100, 0.9)

    def run(seed):
        batch = batch_of(problem, problem.sample(10_120, seed))
        learner = trained(problem, batch.part(0, 10_000))
        return learner, batch.part(10_000, 10_120), problem.features, problem.values

    _compare(report, "100 dense features", map(run, range(seeds)))


def tables(report, seeds):
    def run(table, seed):
        count = 100 * table.states
        batch = table_batch(table.sample(count * 103 // 100, seed), table.discount)
        learner, states = table_learner(table, batch.part(0, count)), np.arange(0, 500, 5)
        return learner, batch.part(count, len(batch.reward)), one_hot(states), table.values[states]

    cases = {f"{name} of 4,000": graph(4000) for name, graph in LARGE.items()}
    for name, table in ({"random graph of 500": random_graph(500)} | cases).items():
        _compare(report, name, (run(table, seed) for seed in range(seeds)))


if __name__ == "__main__":
    sys.exit(seeded_parts(__doc__, dense, tables))
