"""Many sessions inside a memory budget, and a session that stays the same size as it learns."""

import sys

import psutil

from benchmarks.report import Report
from benchmarks.servers import fresh_server
from benchmarks.speed.load import PROBLEM, as_arrow, new_session, one_after_another
from tests.support.requests import metric

MIB = 2**20
BUDGET = 256 * MIB
SESSIONS = 10_000


def resident(server):
    return psutil.Process(server.process.pid).memory_info().rss


def on_disk(server):
    """The database with its write-ahead log."""
    return sum(file.stat().st_size for file in server.database.parent.iterdir())


def many_sessions(report, server):
    report.heading(f"{SESSIONS:,} sessions of 16 features, 2 batches of 500 rows each")
    body, before = as_arrow(PROBLEM.columns(500)), resident(server)
    paths = [new_session(server) for _ in range(SESSIONS)]
    for visit in ("first", "second"):
        seconds = one_after_another(server.port, [(path, body) for path in paths])
        report.figure(f"a request on the {visit} visit", seconds * 1000, "ms")
    assert metric(server.http, "tdserve_transitions_total") == SESSIONS * 1000
    report.figure("sessions in memory", int(metric(server.http, "tdserve_resident_sessions")))
    report.figure("the process with no session", before / MIB, "MiB")
    report.figure("its growth", (resident(server) - before) / MIB, "MiB")
    report.figure("the database", on_disk(server) / MIB, "MiB")
    report.ratio("growth / the budget of 256 MiB", (resident(server) - before) / BUDGET, most=1)


def long_life(report, server):
    report.heading("One session of 16 features, in batches of 10,000 rows with idempotency keys")
    request, sizes = (new_session(server), as_arrow(PROBLEM.columns(10_000))), []
    for millions, requests in (1, 100), (10, 900):
        one_after_another(server.port, [request] * requests)
        sizes.append({"memory": resident(server), "database": on_disk(server)})
        for name, size in sizes[-1].items():
            report.figure(f"{name} at {millions} million transitions", size / MIB, "MiB")
    for name in sizes[0]:
        report.ratio(f"{name}, 10 million / 1 million", sizes[1][name] / sizes[0][name], most=1.1)


def main():
    report = Report()
    for case in (many_sessions, long_life):
        with fresh_server(env={"TDSERVE_MEMORY_BUDGET_BYTES": BUDGET}) as server:
            case(report, server)
    sys.exit(report.verdict())


if __name__ == "__main__":
    main()
