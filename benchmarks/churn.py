"""The size of PostgreSQL's tables under steady writes.

python -m benchmarks.churn [--minutes 10]
"""

import argparse
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psycopg

from benchmarks.report import Report
from benchmarks.speed.load import Connection, as_arrow, new_session
from tests.support.postgres import Postgres
from tests.support.server import Server

# Features and rows a request: a log of batches, a checkpoint at each write, parts, and keys alone.
WRITERS = [(40, 200), (40, 2000), (300, 1000), (3, 1)]
SIZES = """
SELECT sum(pg_total_relation_size(relid))::float, pg_current_wal_lsn() - '0/0',
    (SELECT sum(key_count) FROM sessions)
FROM pg_stat_user_tables
"""


def write(server, size, rows, until):
    states = np.random.default_rng(0).random((rows, size))
    ahead = np.roll(states, -1, axis=0)  # A closed path, which can be sent again and again.
    body = as_arrow({"obs": states, "reward": states[:, 0].copy(), "next_obs": ahead})
    path = new_session(server, features=size)
    with Connection(server.port) as connection:
        while time.monotonic() < until:
            connection.post(path, body)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=10)
    seconds, report, samples = 60 * parser.parse_args().minutes, Report(), []
    # Keys stop growing at their limit, which by default the slowest writer would not reach in time.
    env = {"TDSERVE_MAX_IDEMPOTENCY_KEYS": 1000}
    with (
        Postgres() as postgres,
        Server(postgres.new_database(), env=env) as server,
        psycopg.connect(server.database, autocommit=True) as watcher,
        ThreadPoolExecutor(len(WRITERS)) as pool,
    ):
        until = time.monotonic() + seconds
        writers = [pool.submit(write, server, *shape, until) for shape in WRITERS]
        while time.monotonic() < until:
            samples.append(watcher.execute(SIZES).fetchone())
            time.sleep(1)
        for writer in writers:
            writer.result()
    sizes, written, writes = np.array(samples, float).T
    report.heading(f"{len(WRITERS)} steady writers, for {seconds:.0f} s")
    report.figure("writes", writes[-1])
    report.figure("PostgreSQL's own log took", (written[-1] - written[0]) / 2**20, "MiB")
    peaks = [part.max() for part in np.array_split(sizes, 10)]
    for tenth, peak in enumerate(peaks, 1):
        report.figure(f"the tables at their largest, in tenth {tenth}", peak / 2**20, "MiB")
    report.ratio("the second half / the first", max(peaks[5:]) / max(peaks[:5]), most=1.25)
    return report.verdict()


if __name__ == "__main__":
    sys.exit(main())
