"""Whether traces are accurate, intervals hold where rows have ids, and the check warns truly.

    python -m benchmarks.episodes [--seeds 300] [--only traces|panels|interleaving|check]

It runs in process and is seeded, so its figures do not depend on the machine's load.
"""

import sys
from dataclasses import replace

import numpy as np

from benchmarks import DATA
from benchmarks.accuracy import SEVEN
from benchmarks.report import seeded_parts
from tests.support import problems
from tests.support.accuracy import FORMS
from tests.support.honesty import alarms, coverage
from tests.support.learners import batch_of, trained
from tests.support.panels import (
    FUNNEL,
    four_states,
    funnel,
    merged_ring,
    panel,
    rare_jackpot,
    shuffled,
    walkers,
)

TRANSITIONS = 32_000
TABLES = {
    "gridworld": problems.gridworld,
    "walk of 19": lambda: problems.random_walk(19),
    "slow ring": lambda: replace(problems.slow_ring(), basis=None),
    "100 noisy states": lambda: replace(problems.example_2(), basis=None, noise=3.0),
    "rare jackpot": rare_jackpot,
    "baseball": lambda: problems.baseball(DATA),
}


def traces(report, seeds):
    forms = ["lstd", "default", "ctd", "td", "unanchored", "no statistics"]
    for decay in 0.8, 1:
        report.heading(f"Error over LSTD(λ)'s at λ = {decay}, as 4 walkers of 25,000 rows")
        for name, make in SEVEN.items():
            problem, errors = make().at(decay), []
            for seed in range(max(seeds // 15, 2)):
                stream, ids = walkers(problem, 100_000, 4, seed)
                batch = batch_of(problem, stream)
                learners = (
                    trained(problem, batch, ids, **FORMS[f], trace_decay=decay) for f in forms
                )
                errors.append([problem.error(learner.theta()) for learner in learners])
            best, *others = np.linalg.norm(errors, axis=0)
            for form, error in zip(forms[1:], others, strict=True):
                if form in ("default", "ctd"):
                    report.ratio(f"{name}, {form}", error / best, most=1.25)
                else:  # These lag at λ = 0 too, and say so.
                    report.figure(f"{name}, {form}", error / best, "×")


def _covers(report, label, problem, streams, **config):
    shares = coverage(problem, streams, **config)
    for kind, share in zip(("values", "differences"), shares, strict=True):
        report.share(f"{label}, {kind}", share, 0.92, 0.98)


def panels(report, seeds):
    report.heading("Coverage where each id's rewards have a hidden scale")
    problem = four_states()
    for ids, steps in (20, 2000), (200, 200), (5000, 8):
        streams = (panel(problem, ids, steps, seed) for seed in range(seeds))
        _covers(report, f"{ids:,} ids of {steps:,} steps", problem, streams)
    streams = (panel(problem, 200, 200, seed) for seed in range(seeds))
    _covers(report, "200 ids at λ = 0.8", problem, streams, trace_decay=0.8)
    streams = ((panel(problem, 200, 200, seed)[0], ()) for seed in range(seeds // 3))
    report.figure("200 ids, sent without them", 100 * coverage(problem, streams)[0], "%")


def interleaving(report, seeds):
    report.heading(f"Coverage on the suite, with {TRANSITIONS:,} rows among some walkers")
    for name, make in SEVEN.items():
        problem = make()
        for count in 1, 4, 64:
            streams = (walkers(problem, TRANSITIONS, count, seed) for seed in range(seeds))
            _covers(report, f"{name} as {count}", problem, streams)


def check(report, seeds):
    report.heading("Runs on Markov tables in which the values are said to differ from the returns")
    for name, make in TABLES.items():
        problem = make()
        orders = {
            "in order": lambda n, seed, p=problem: (p.sample(n, seed), ()),
            "as 16 walkers": lambda n, seed, p=problem: walkers(p, n, 16, seed),
            "shuffled": lambda n, seed, p=problem: (shuffled(p.sample(n, seed), seed), ()),
        }
        for order, sample in orders.items():
            streams = (sample([500, 3000, 20_000][seed % 3], seed) for seed in range(seeds))
            report.share(f"{name}, {order}", alarms(problem, streams), 0, 0.02)

    report.heading("The same where the state hides something")
    for visitors in 200, 1000, 20_000:
        streams = (funnel(visitors, seed=seed) for seed in range(seeds // 10))
        report.figure(f"the funnel, {visitors:,} visitors", 100 * alarms(FUNNEL, streams), "%")
    ring = merged_ring()
    streams = ((ring.sample(TRANSITIONS, seed), ()) for seed in range(seeds // 10))
    report.figure("a ring whose states are merged in pairs", 100 * alarms(ring, streams), "%")


if __name__ == "__main__":
    sys.exit(seeded_parts(__doc__, traces, panels, interleaving, check))
