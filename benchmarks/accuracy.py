"""How near the self-tuned algorithms come to LSTD, and whether their reports can be trusted.

    python -m benchmarks.accuracy [--seeds 300] [--only suite|more|held_out|stability|baseball]

It runs in process and is seeded, so its figures do not depend on the machine's load.
"""

import argparse
import csv
import sys

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import DATA
from tests.support import problems
from tests.support.accuracy import FORMS, diverged, first_alarm, measure
from tests.support.held_out import HELD_OUT
from tests.support.learners import SELF_TUNED, batch_of, trained
from tests.support.more_problems import MORE, random_problem

TRANSITIONS = 100_000
RANDOM_PROBLEMS = 200
SEVEN = problems.SUITE | {"baseball": lambda: problems.baseball(DATA)}


def table(named_problems, seeds):
    """Print the scores on problems that come each with its length, and yield their checks."""
    print(f"{seeds} seeds. LSTD's error and its intervals' coverage. For each other form, its")
    print("error over LSTD's, and its runs: far off / of those, unwarned / warned though near")
    others = list(FORMS)[1:]
    print(f"{'':28}{'LSTD':>8}{'covered':>8}", *(f"{form:>18}" for form in others))
    for name, (make, count) in named_problems.items():
        scores = measure(make(), list(FORMS), count, range(seeds))
        best = scores["lstd"]
        cells = (
            f"{s.error / best.error:#.3g} {s.far}/{s.silent_misses}/{s.false_alarms}".rjust(18)
            for s in map(scores.get, others)
        )
        print(f"{name:28}{best.error:8.2g}{best.coverage:8.1%}", *cells, flush=True)
        yield (
            f"{name}: the default within 1.15 × LSTD",
            scores["default"].error <= 1.15 * best.error,
        )
        if name not in HELD_OUT:
            yield f"{name}: ctd within 1.1 × LSTD", scores["ctd"].error <= 1.1 * best.error
        if name in SEVEN:
            yield f"{name}: lstd covers 92 to 98%", 0.92 <= best.coverage <= 0.98
            least = np.nanmin([score.coverage for score in scores.values()])
            yield f"{name}: all cover 92% or more", least >= 0.92
        # Without statistics only a lag of the common level shows, and every run is warned of that.
        del scores["no statistics"]
        for form, score in scores.items():
            yield f"{name}: where {form} is far off, it names the cause", not score.silent_misses


def suite(seeds):
    return table({name: (make, TRANSITIONS) for name, make in SEVEN.items()}, seeds)


def more(seeds):
    return table({name: (make, TRANSITIONS) for name, make in MORE.items()}, max(seeds // 10, 2))


def held_out(seeds):
    return table(HELD_OUT, max(seeds // 10, 2))


def stability(_seeds):
    forms = [{"algorithm": a} for a in SELF_TUNED] + [{"algorithm": "ctd", "statistics": False}]
    for config in forms:
        failed = [
            s for s in range(RANDOM_PROBLEMS) if diverged(random_problem(s), 20_000, **config)
        ]
        alarm, overflow = first_alarm(**config)
        print(f"{config}: diverged on {len(failed)} of {RANDOM_PROBLEMS} problems", *failed)
        print(f"  the divergent example: reported at {alarm}, overflows at {overflow}")
        yield f"{config} never diverges on policy", not failed
        yield f"{config} reports divergence early", alarm and 10 * alarm <= (overflow or np.inf)


def baseball(_seeds):
    season = problems.baseball(DATA)
    with (DATA / "baseball-2016" / "reference.csv").open() as file:
        fixed = {r["state"]: float(r["computed_td0_fixed_point"]) for r in csv.DictReader(file)}
    batch = batch_of(season, season.recorded)
    for algorithm, allowed in ("lstd", 1e-6), ("ctd", 0.1), ("averaged_td", 0.03):
        theta = trained(season, batch, algorithm=algorithm).theta()
        gap = np.abs(theta - [fixed[label] for label in season.labels]).max()
        print(f"{algorithm} on the 2016 season: at most {gap:.2g} from the reference's fixed point")
        yield f"{algorithm} within {allowed} of the reference", gap <= allowed


def main():
    parts = {part.__name__: part for part in (suite, more, held_out, stability, baseball)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=300)
    parser.add_argument("--only", choices=parts)
    options = parser.parse_args()
    if not DATA.is_dir() and options.only not in ("more", "held_out", "stability"):
        parser.error(f"the baseball data is not in {DATA}; try --only more, or --only stability")
    checks = []
    with threadpool_limits(1):
        for part in [parts[options.only]] if options.only else parts.values():
            checks += part(options.seeds)
            print()
    missed = [claim for claim, held in checks if not held]
    print(*(f"MISSED  {claim}" for claim in missed), sep="\n")
    print(f"{len(checks) - len(missed)} of {len(checks)} targets held")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
