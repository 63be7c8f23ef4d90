"""Events beside transitions, and with few open episodes beside many."""

from functools import partial

import numpy as np
import pyarrow as pa

from benchmarks.report import interleave
from benchmarks.speed.load import FEATURES, PROBLEM, ROWS, as_arrow, new_session, one_after_another

FEW, MANY = 1000, 1_000_000
# A round names each of the many episodes about twice, so it has its share of the checkpoints.
BODIES, LAPS = 62, 2


def spelt(numbers, kind):
    return pa.array([f"user-{n:07}" for n in numbers.tolist()]) if kind == "text" else numbers


def observations(features, rng):
    if features == "table":
        return rng.integers(100, size=ROWS)  # Few enough that every contender meets every pair.
    return PROBLEM.columns(ROWS)["obs"][rng.permutation(ROWS)]


def contender(server, features, kind, episodes, route):
    """Episodes take turns at random. All are opened first, and none ends."""
    rng = np.random.default_rng(0)
    path = new_session(server, features=features).replace("transitions", route)
    columns = {"obs": observations(features, rng), "reward": rng.random(ROWS)}
    if route == "transitions":
        columns["next_obs"] = observations(features, rng)

    def plan(ids):
        return [(path, as_arrow(columns | {"episode": spelt(row, kind)})) for row in ids]

    one_after_another(server.port, plan(np.arange(BODIES * ROWS).reshape(-1, ROWS) % episodes))
    return partial(
        one_after_another, server.port, LAPS * plan(rng.integers(episodes, size=(BODIES, ROWS)))
    )


def events(report, rig):
    for features, title in ("table", "A table of 100 states"), (FEATURES, f"{FEATURES} features"):
        for kind in ("integer", "text"):
            report.heading(f"{title}, {kind} ids, {ROWS:,} rows a request")
            server = rig.server()
            racer = partial(contender, server, features, kind)
            times = interleave(
                {
                    f"transitions of {FEW:,} episodes": racer(FEW, "transitions"),
                    f"events, {FEW:,} open episodes": racer(FEW, "events"),
                    f"events, {MANY:,} open episodes": racer(MANY, "events"),
                },
                rounds=3,
            )
            server.kill()
            for name, seconds in times.items():
                report.figure(name, ROWS / seconds, "rows/s")
            transitions, few, many = times.values()
            case = f"({features}, {kind})"
            report.ratio(f"events / transitions {case}", transitions / few, least=0.5)
            report.ratio(f"time with many / with few {case}", many / few, most=1.5)
