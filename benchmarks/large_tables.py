"""Tables of up to a million states: accuracy, intervals, and cost beside SciPy's.

python -m benchmarks.large_tables [--seeds 3] [--only accuracy|cost|million]
"""

import sys
import time
import tracemalloc

import numpy as np

from benchmarks.report import seeded_parts
from benchmarks.servers import fresh_server
from tdserve_client import Client
from tests.support.large_tables import LARGE, random_graph, read, table_batch, table_learner
from tests.support.problems import sorted_by_state

VISITS = 100
STATES = 100_000


def accuracy(report, seeds):
    for name, make in LARGE.items():
        table = make(STATES)
        for order, arrange in {
            "as it happened": lambda s: s,
            "sorted by state": sorted_by_state,
        }.items():
            report.heading(f"{name}, {table.states:,} states, {order}")
            runs = [_scores(table, arrange(table.sample(VISITS * STATES, s))) for s in range(seeds)]
            ours, best, given, held = np.mean(runs, axis=0)
            report.figure("LSTD's error, by SciPy", best**0.5)
            report.ratio("the default's error / LSTD's", (ours / best) ** 0.5, most=1.25)
            report.figure("states with an interval", 100 * given, "%")
            report.share("95% intervals that hold the true value", held / given, 0.91, 0.98)


def _scores(table, stream):
    values, lower, upper = read(table_learner(table, table_batch(stream, table.discount)), table)
    held = (lower <= table.values) & (table.values <= upper)
    errors = table.error(values) ** 2, table.error(table.lstd(stream)) ** 2
    return *errors, np.mean(~np.isnan(lower)), held.mean()


def cost(report, _seeds):
    for name, make in LARGE.items():
        report.heading(f"{name}, {VISITS} transitions a state")
        tables = [make(STATES // 10), make(STATES)]
        streams = [table.sample(VISITS * table.states) for table in tables]
        rounds = [list(map(_seconds, tables, streams)) for _ in range(4)][1:]
        (write, first, _), (large_write, large_first, scipy) = np.median(rounds, axis=0)
        small, large = map(_peak_bytes, tables, streams)
        report.figure("100,000 states: a transition", large_write / VISITS / STATES * 1e9, "ns")
        report.figure("100,000 states: the first read, with intervals", large_first, "s")
        report.figure("100,000 states: peak memory for a state", large / STATES, "bytes")
        report.ratio("the first read / SciPy's solves", large_first / scipy, most=3)
        growth = (large_write + large_first) / (write + first) / 10
        report.ratio("time for a state, 100,000 / 10,000", growth, most=1.5)
        report.ratio("memory for a state, 100,000 / 10,000", large / small / 10, most=1.5)


def _seconds(table, stream):
    """For the write, for the first read, and for SciPy's one exact solve and 24 rough ones."""
    batch, (a, b) = table_batch(stream, table.discount), table.equations(stream)
    noises = np.random.default_rng(0).normal(size=(24, table.states))
    marks = [time.perf_counter()]
    learner = table_learner(table, batch)
    marks.append(time.perf_counter())
    read(learner, table)
    marks.append(time.perf_counter())
    solve = table.solver(a)
    for right, tolerance in (b, 1e-10), *((noise, 1e-3) for noise in noises):
        solve(right, tolerance)
    return np.diff([*marks, time.perf_counter()])


def _peak_bytes(table, stream):
    batch = table_batch(stream, table.discount)
    tracemalloc.start()
    read(table_learner(table, batch), table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def million(report, _seeds):
    report.heading("A million states with 20 transitions each, over HTTP, with default limits")
    table = random_graph(10**6)
    stream = table.sample(20 * table.states)
    with fresh_server() as server, Client(server.url, timeout=600) as client:
        features = {"kind": "table", "max_states": table.states}
        session = client.create("million", discount=table.discount, features=features)
        start = time.perf_counter()
        session.send(obs=stream.state, reward=stream.reward, next_obs=stream.next_state)
        report.figure("the write", time.perf_counter() - start, "s")
        start = time.perf_counter()
        values = np.nan_to_num(session.predict(np.arange(table.states)).values)
        report.figure("the first read, of every state", time.perf_counter() - start, "s")
        report.figure("a snapshot", len(session.download()) / 2**20, "MiB")
        print("  warnings:", *(notice.code for notice in session.diagnostics().warnings))
    ratio = table.error(values) / table.error(table.lstd(stream))
    report.ratio("the default's error / LSTD's", ratio, most=1.25)


if __name__ == "__main__":
    sys.exit(seeded_parts(__doc__, accuracy, cost, million, seeds=3))
