"""Whether a half-life follows a change, and `drift` reports one.

    python -m benchmarks.drift [--seeds 300] [--only following|detection|temperature]

It runs in process and is seeded, so its figures do not depend on the machine's load.
"""

import sys

import numpy as np

from benchmarks import DATA
from benchmarks.accuracy import SEVEN
from benchmarks.report import seeded_parts
from tests.support.accuracy import FORMS
from tests.support.changes import Step, forecast_error, rise_for, track, weighted_error
from tests.support.held_out import HELD_OUT

HALF_LIFE, TRANSITIONS = 2000, 50_000
FIRST_SEED = 10_000
"""Earlier seeds were in view when the test's thresholds were chosen."""


def _seeds(count):
    return range(FIRST_SEED, FIRST_SEED + count)


def following(report, seeds):
    report.heading(f"Ten half-lives of {HALF_LIFE:,} after the values change by a fifth")
    count, few = 16 * HALF_LIFE, _seeds(max(seeds // 10, 2))
    for name, make in SEVEN.items():
        problem = make()
        step = Step(rise_for(problem, 0.2), 10 * HALF_LIFE)
        found = track(problem, step, count, _seeds(seeds), half_life=HALF_LIFE)
        best = weighted_error(problem, step, count, _seeds(seeds), HALF_LIFE)
        report.figure(f"{name}, weighted LSTD's error", best)
        report.share(f"{name}, covered", found.coverage, 0.92, 0.98)
        report.share(f"{name}, still warned", found.alarms, 0, 0.02)
        report.ratio(f"{name}, default", found.error / best, most=1.25)
        best = weighted_error(problem, step, count, few, HALF_LIFE)
        for form in "ctd", "td", "no statistics":
            error = track(problem, step, count, few, half_life=HALF_LIFE, **FORMS[form]).error
            report.figure(f"{name}, {form}", error / best, "×")


def detection(report, seeds):
    report.heading(f"Runs of {TRANSITIONS:,} that end with the warning")
    for name, make in SEVEN.items():
        problem = make()
        steady = track(problem, Step(0, 0), TRANSITIONS, _seeds(seeds), algorithm="lstd")
        report.share(f"{name}, steady", steady.alarms, 0, 0.02)
        # Half-way through, a change of 10 sampling errors leaves the estimate 5 from the present.
        for errors, after in (5, 1 / 2), (10, 1 / 2), (15, 1 / 4):
            step = Step(rise_for(problem, errors * steady.error), int(after * TRANSITIONS))
            runs = _seeds(seeds if errors == 10 else seeds // 3)
            alarms = track(problem, step, TRANSITIONS, runs, algorithm="lstd").alarms
            report.share(f"{name}, {errors} errors for the last {after:.0%}", alarms, 0.9, 1)
    for name, (make, count) in HELD_OUT.items():
        steady = track(make(), Step(0, 0), count, _seeds(seeds // 3), algorithm="lstd")
        report.share(f"{name}, steady", steady.alarms, 0, 0.02)


def temperature(report, _):
    report.heading("A machine's temperature: the error of each return, predicted beforehand")
    file = DATA / "machine-temperature" / "readings.csv"
    readings = np.loadtxt(file, delimiter=",", skiprows=1, usecols=1)
    for discount in 0.9, 0.99:
        for half_life in None, 2016, 288:  # a week and a day
            error = forecast_error(readings, discount, half_life=half_life)
            report.figure(f"discount {discount}, half-life {half_life}", error, "degrees")


if __name__ == "__main__":
    sys.exit(seeded_parts(__doc__, following, detection, temperature))
