"""The loop of an online user: write one row, and ask for the value of where it led."""

import time
import uuid
from itertools import count

import numpy as np

from benchmarks.report import interleave
from benchmarks.speed.load import TILES, walk, wandering
from tdserve_client import Client
from tests.support.large_tables import LARGE, random_graph

STEPS, ROUNDS = 128, 8
"""Together they take in their share of the solves and the checkpoints."""
_SPARE = STEPS * (1 + ROUNDS)


def _vectors(size, rows, **config):
    rng = np.random.default_rng(0)
    places = rng.normal(size=(rows + _SPARE + 1, size))
    reward = places[:-1, 0] + rng.normal(size=rows + _SPARE)
    return {"features": size, "discount": 0.9, **config}, walk(places, reward)


def _tiles(rows):
    rng = np.random.default_rng(0)
    places = wandering(rng, rows + _SPARE + 1)
    reward = places[:-1, 0] + rng.normal(size=rows + _SPARE)
    return {"features": TILES, "discount": 0.9}, walk(places, reward)


def _table(problem, rows, offset=0.0):
    stream = problem.sample(rows + _SPARE, 0)
    columns = {"obs": stream.state, "reward": stream.reward + offset}
    columns |= {"next_obs": stream.next_state, "terminated": stream.terminated}
    features = {"kind": "table", "max_states": problem.states}
    return {"features": features, "discount": problem.discount}, columns


class _Loop:
    """A contender. Its session has had all but the spare rows."""

    def __init__(self, client, config, columns):
        self.session, self.columns = client.create(uuid.uuid4().hex, **config), columns
        first = len(columns["reward"]) - _SPARE
        self.session.send(**{name: column[:first] for name, column in columns.items()})
        self.rows, self.seconds, self.intervals = count(first), [], []

    def __call__(self):
        for _ in range(STEPS):
            at = next(self.rows)
            row = {name: column[at : at + 1] for name, column in self.columns.items()}
            start = time.perf_counter()
            self.session.send(**row)
            answer = self.session.predict(row["obs" if row.get("terminated") else "next_obs"])
            self.seconds.append(time.perf_counter() - start)
            self.intervals.append(np.isfinite(answer.lower[0]))
        return np.median(self.seconds[-STEPS:])

    @property
    def mean(self):
        return np.mean(self.seconds[STEPS:])


def _race(report, rig, cases, most):
    with Client(rig.server().url) as client:
        loops = {"16 features, no statistics": _Loop(client, *_vectors(16, 1000, statistics=False))}
        loops |= {name: _Loop(client, *case()) for name, case in cases.items()}
        medians = interleave(loops, ROUNDS)
    plain, *others = loops
    report.figure(plain, 1000 * medians[plain], "ms")
    for name in others:
        loop = loops[name]
        report.figure(name, 1000 * medians[name], "ms")
        report.figure("  the slowest step", 1000 * max(loop.seconds[STEPS:]), "ms")
        report.figure("  answers with an interval", 100 * np.mean(loop.intervals), "%")
        report.ratio(f"  median ({name})", medians[name] / medians[plain], most=most)
        report.ratio(f"  mean ({name})", loop.mean / loops[plain].mean, most=most)


def online(report, rig):
    report.heading("Write one row, then predict with its interval, through the SDK")
    cases = {
        "1,024 dense features": lambda: _vectors(1024, 30_000),
        "648 tiles": lambda: _tiles(50_000),
        "a table of 1,000": lambda: _table(random_graph(1000), 100_000),
    }
    _race(report, rig, cases, most=3)


def online_large(report, rig):
    report.heading("The same on tables of 100,000 states, with 50 rows for each")
    cases = {name: lambda g=graph: _table(g(100_000), 5_000_000) for name, graph in LARGE.items()}
    # Values near 0 must be worked out to more places.
    cases["random graph, mean reward 0"] = lambda: _table(random_graph(100_000), 5_000_000, -0.5)
    _race(report, rig, cases, most=10)
