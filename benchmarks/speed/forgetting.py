"""Ingestion with a half-life, beside that without one."""

from functools import partial

import numpy as np

from benchmarks.report import interleave
from benchmarks.speed.load import (
    FEATURES,
    PROBLEM,
    ROWS,
    TILES,
    as_arrow,
    new_session,
    one_after_another,
    repeat,
    sparse_rows,
    walk,
    wandering,
)
from tests.support.problems import gridworld

HALF_LIVES = 1000, 10_000, 100_000


def forgetting(report, rig):
    report.heading(f"Speed with a half-life over that without, {ROWS:,} rows a request")
    server, rng = rig.server(), np.random.default_rng(0)
    cases = {
        f"{FEATURES} features": ({}, PROBLEM.columns(ROWS)),
        "the same, no statistics": ({"statistics": False}, PROBLEM.columns(ROWS)),
        "the same, ctd": ({"algorithm": "ctd"}, PROBLEM.columns(ROWS)),
        "a table of 25": ({"features": "table"}, gridworld().columns(ROWS)),
        "648 tiles": ({"features": TILES}, walk(wandering(rng, ROWS + 1), rng.random(ROWS))),
    }
    for case, (config, columns) in cases.items():
        body = as_arrow(columns)
        paths = {h: new_session(server, half_life=h, **config) for h in (None, *HALF_LIVES)}
        times = interleave({h: repeat(server.port, path, body, 31) for h, path in paths.items()})
        for half_life in HALF_LIVES:
            report.ratio(f"{case}, {half_life:,}", times[None] / times[half_life], least=0.85)


def forgetting_sparse(report, rig):
    report.heading("100 rows a request, with a half-life of 1,000: time at 2^20 features over 2^12")
    server, rng = rig.server(), np.random.default_rng(0)

    def body(kind, size):
        places = sparse_rows(rng, 101, size) if kind == "sparse" else rng.integers(size, size=101)
        return as_arrow(walk(places, rng.random(100)))

    def contender(kind, size, half_life):
        if kind == "sparse":
            config = {"features": {"kind": kind, "size": size}, "statistics": False}
        else:
            config = {"features": {"kind": kind, "max_states": size}}
        path = new_session(server, half_life=half_life, **config)
        requests = [(path, body(kind, size)) for _ in range(600)]
        return partial(one_after_another, server.port, requests)

    for kind in "sparse", "table":
        keys = [(size, half_life) for size in (2**12, 2**20) for half_life in (None, 1000)]
        times = interleave({key: contender(kind, *key) for key in keys}, rounds=5)
        report.figure(f"{kind}, without a half-life", times[2**20, None] / times[2**12, None], "×")
        report.ratio(f"{kind}, with it", times[2**20, 1000] / times[2**12, 1000], most=3)
