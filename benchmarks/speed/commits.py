"""What storage adds to a write when the session is large."""

import json
from functools import partial

import numpy as np

from benchmarks.speed.load import (
    FEATURES,
    TILES,
    Body,
    as_arrow,
    new_session,
    one_after_another,
    walk,
)

ROUNDS, WRITES = 6, 1000
"""Enough to take in their share of the checkpoints, which a median would leave out."""


def _points(size):
    return lambda rng, count: rng.random((count, size))


def _states(count):
    return lambda rng, rows: rng.integers(count, size=rows)


# Each session's features, its observations, and the rows that bring it to its full size.
SESSIONS = {
    f"{FEATURES} features": (FEATURES, _points(FEATURES), 20_000),
    "1,024 features": (1024, _points(1024), 3000),
    "648 tiles": (TILES, _points(2), 50_000),
    "a table of 1,000": ("table", _states(1000), 50_000),
    "a table of 100,000": ({"kind": "table", "max_states": 10**5}, _states(10**5), 500_000),
}


def path_of(draw, rows, seed=0):
    rng = np.random.default_rng(seed)
    return walk(draw(rng, rows + 1), rng.random(rows))


def single_rows(columns):
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [Body(json.dumps(dict(zip(columns, row, strict=True))).encode()) for row in rows]


def commits(report, rig):
    report.heading("One row a request, one after another, with the checkpoints that they cause")
    server, contenders = rig.server(), {}
    for name, (features, draw, rows) in SESSIONS.items():
        path = new_session(server, features=features)
        one_after_another(server.port, [(path, as_arrow(path_of(draw, rows)))])
        requests = [(path, body) for body in single_rows(path_of(draw, WRITES, seed=1))]
        contenders[name] = partial(one_after_another, server.port, requests)
    rounds = [{name: run() for name, run in contenders.items()} for _ in range(ROUNDS)]
    times = {name: np.mean([each[name] for each in rounds]) for name in contenders}
    for name in times:
        report.figure(name, times[name] * 1000, "ms a request")
    small, *large = times
    for name in large:
        report.ratio(f"{name} / {small}", times[name] / times[small], most=2)
