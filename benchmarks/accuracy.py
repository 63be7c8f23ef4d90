"""How near the self-tuned algorithms come to LSTD, and whether their reports can be trusted.

    python -m benchmarks.accuracy [--seeds 300] [--only suite|more|stability|baseball]

It runs in process and is seeded, so its figures do not depend on the machine's load.
"""

import argparse
import csv
import sys
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from tests.support import problems
from tests.support.accuracy import diverged, first_alarm, measure
from tests.support.learners import SELF_TUNED, batch_of, trained
from tests.support.more_problems import MORE, random_problem

DATA = Path("../shared/data")
TRANSITIONS = 100_000
RANDOM_PROBLEMS = 200


def table(named_problems, seeds):
    """Print errors and coverage for each problem, and yield its name and scores."""
    print(f"{seeds} seeds of {TRANSITIONS:,} transitions: error over LSTD's, and 95% intervals")
    print(f"{'':28}{'LSTD error':>11}{'covered':>9}", *(f"{name:>19}" for name in SELF_TUNED))
    for name, make in named_problems.items():
        scores = measure(make(), ["lstd", *SELF_TUNED], TRANSITIONS, range(seeds))
        best = scores["lstd"]
        cells = [
            f"{scores[a].error / best.error:.2f} × {scores[a].coverage:6.1%}" for a in SELF_TUNED
        ]
        print(
            f"{name:28}{best.error:11.2g}{best.coverage:9.1%}",
            *(f"{c:>19}" for c in cells),
            flush=True,
        )
        yield name, scores


def honest(name, scores):
    for algorithm, score in scores.items():
        claim = f"{name}: where {algorithm} is far off, it is not converged and names a remedy"
        yield claim, score.silent_misses == 0


def suite(seeds):
    seven = problems.SUITE | {"baseball": lambda: problems.baseball(DATA)}
    for name, scores in table(seven, seeds):
        best = scores["lstd"]
        yield f"{name}: ctd within 1.1 × LSTD", scores["ctd"].error <= 1.1 * best.error
        if name != "offset":
            yield f"{name}: averaged_td within 2 ×", scores["averaged_td"].error <= 2 * best.error
        yield f"{name}: lstd covers 92 to 98%", 0.92 <= best.coverage <= 0.98
        yield f"{name}: all cover 92% or more", min(s.coverage for s in scores.values()) >= 0.92
        yield from honest(name, scores)


def more(seeds):
    for name, scores in table(MORE, max(seeds // 10, 2)):
        yield f"{name}: ctd within 1.1 × LSTD", scores["ctd"].error <= 1.1 * scores["lstd"].error
        yield from honest(name, scores)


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
    for algorithm, allowed in ("lstd", 1e-6), ("ctd", 0.1), ("averaged_td", 0.1):
        theta = trained(season, batch, algorithm=algorithm).theta()
        gap = np.abs(theta - [fixed[label] for label in season.labels]).max()
        print(f"{algorithm} on the 2016 season: at most {gap:.2g} from the reference's fixed point")
        yield f"{algorithm} within {allowed} of the reference", gap <= allowed


def main():
    parts = {part.__name__: part for part in (suite, more, stability, baseball)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=300)
    parser.add_argument("--only", choices=parts)
    options = parser.parse_args()
    if not DATA.is_dir() and options.only not in ("more", "stability"):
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
