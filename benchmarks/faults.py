"""Whether the warnings about the data stay silent on clean streams, and find faults that are there.

    python -m benchmarks.faults [--seeds 300] [--only suite|more|held_out|shapes|spikes]

It runs in process and is seeded, so its figures do not depend on the machine's load.
"""

import sys

import numpy as np

from benchmarks.accuracy import SEVEN
from benchmarks.report import seeded_parts
from tests.support.faults import SHAPES, false_alarms, faults_of, fed, readings, spiked
from tests.support.held_out import HELD_OUT
from tests.support.more_problems import MORE

LENGTHS = [150, 600, 3000, 20_000, 100_000]
FORMS = {
    "default": {},
    "no statistics": {"statistics": False},
    "half-life of 2,000": {"half_life": 2000},
}


def _clean(report, seeds, named_problems):
    """Each problem comes with the lengths of its streams. The default has most of the runs."""
    for form, config in FORMS.items():
        runs = max(seeds // 3, 1) if config else seeds
        report.heading(f"Of {runs} clean runs each, those with a warning about the data: {form}")
        for name, (make, lengths) in named_problems.items():
            raised = false_alarms(make(), lengths, runs, **config)
            report.share(name, raised.pop("any", 0) / runs, 0, 0.02)
            for code, count in raised.items():
                report.figure(f"    {code}", count, "runs")


def suite(report, seeds):
    _clean(report, seeds, {name: (make, LENGTHS) for name, make in SEVEN.items()})


def more(report, seeds):
    _clean(report, seeds, {name: (make, LENGTHS) for name, make in MORE.items()})


def held_out(report, seeds):
    cut = {name: (make, [n // 10, n // 3, n]) for name, (make, n) in HELD_OUT.items()}
    _clean(report, seeds, cut)


def _outliers_in(streams):
    features = {"kind": "vector", "size": 1, "bias": True}
    return np.mean(["outliers" in faults_of(fed(s, features=features)) for s in streams])


def shapes(report, seeds):
    report.heading("Runs that report outliers, where a feature and the reward are drawn so")
    for shape in SHAPES:
        streams = (readings(shape, LENGTHS[seed % len(LENGTHS)], seed) for seed in range(seeds))
        report.share(shape, _outliers_in(streams), 0, 0.02)


def spikes(report, seeds):
    report.heading("The same among 50,000 uniform readings, with spikes at random rows")
    for count, size in (1, 300), (1, 1e3), (1, 1e6), (5, 1e3), (5, 1e6), (100, -9999):
        rngs = map(np.random.default_rng, range(max(seeds // 5, 1)))
        streams = (
            spiked(readings("uniform", 50_000, rng), "obs", rng.integers(50_000, size=count), size)
            for rng in rngs
        )
        report.figure(f"{count} of {size:,.0f}", 100 * _outliers_in(streams), "%")


if __name__ == "__main__":
    sys.exit(seeded_parts(__doc__, suite, more, held_out, shapes, spikes))
