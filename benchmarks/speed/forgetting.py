"""Ingestion with a half-life, beside that without one."""

from functools import partial

import numpy as np
import pyarrow as pa

from benchmarks.report import interleave
from benchmarks.speed.load import FEATURES, PROBLEM, ROWS, as_arrow, new_session, one_after_another
from tests.support.problems import gridworld

HALF_LIVES = 1000, 10_000, 100_000
TILES = {"kind": "tiles", "low": [0, 0], "high": [1, 1]}


def _walk(places, rng):
    return {"obs": places[:-1], "reward": rng.random(len(places) - 1), "next_obs": places[1:]}


def forgetting(report, rig):
    report.heading(f"Speed with a half-life over that without, {ROWS:,} rows a request")
    server, rng = rig.server(), np.random.default_rng(0)
    wandering = abs(rng.normal(0, 0.05, (ROWS + 1, 2)).cumsum(axis=0) % 2 - 1)
    cases = {
        f"{FEATURES} features": ({}, PROBLEM.columns(ROWS)),
        "the same, no statistics": ({"statistics": False}, PROBLEM.columns(ROWS)),
        "the same, ctd": ({"algorithm": "ctd"}, PROBLEM.columns(ROWS)),
        "a table of 25": ({"features": "table"}, gridworld().columns(ROWS)),
        "648 tiles": ({"features": TILES}, _walk(wandering, rng)),
    }
    for case, (config, columns) in cases.items():
        body, paths = as_arrow(columns), {}
        for half_life in None, *HALF_LIVES:
            paths[half_life] = new_session(server, half_life=half_life, **config)
        plans = {key: [(path, body)] * 31 for key, path in paths.items()}
        times = interleave(
            {k: partial(one_after_another, server.port, p) for k, p in plans.items()}
        )
        for half_life in HALF_LIVES:
            report.ratio(f"{case}, {half_life:,}", times[None] / times[half_life], least=0.85)


def forgetting_sparse(report, rig):
    report.heading("100 rows a request, with a half-life of 1,000: time at 2^20 features over 2^12")
    server, rng = rig.server(), np.random.default_rng(0)

    def sparse_rows(size):
        indices = rng.integers(size // 32, size=(101, 32)) + np.arange(32) * (size // 32)
        return _walk(pa.StructArray.from_arrays([pa.array(list(indices))], ["indices"]), rng)

    def contender(kind, size, half_life):
        if kind == "sparse":
            config = {"features": {"kind": kind, "size": size}, "statistics": False}
        else:
            config = {"features": {"kind": kind, "max_states": size}}
        path = new_session(server, half_life=half_life, **config)
        rows = sparse_rows if kind == "sparse" else lambda n: _walk(rng.integers(n, size=101), rng)
        return partial(
            one_after_another, server.port, [(path, as_arrow(rows(size))) for _ in range(600)]
        )

    for kind in "sparse", "table":
        keys = [(size, half_life) for size in (2**12, 2**20) for half_life in (None, 1000)]
        times = interleave({key: contender(kind, *key) for key in keys}, rounds=5)
        report.figure(f"{kind}, without a half-life", times[2**20, None] / times[2**12, None], "×")
        report.ratio(f"{kind}, with it", times[2**20, 1000] / times[2**12, 1000], most=3)
