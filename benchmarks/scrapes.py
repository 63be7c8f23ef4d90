"""What counting sessions by warning costs: a scrape's time, the processor, and others' latency.

python -m benchmarks.scrapes
"""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil

from benchmarks.report import Report
from benchmarks.servers import fresh_server
from benchmarks.speed.load import PROBLEM, as_arrow, new_session, one_after_another
from tdserve_client import Client
from tests.support.requests import ONE, Remote, metric

SESSIONS, STATES = 10_000, 1_000_000
SCRAPES, INTERVAL = 6, 15


def many_sessions(server):
    body = as_arrow(PROBLEM.columns(500))
    one_after_another(server.port, [(new_session(server), body) for _ in range(SESSIONS)])


def large_table(server):
    random = np.random.default_rng(0)
    with Client(server.url, key="") as client:
        features = {"kind": "table", "max_states": STATES}
        session = client.create("large", discount=0.9, features=features)
        for _ in range(3):
            session.send(np.arange(STATES), random.random(STATES), random.permutation(STATES))


def scrape(server):
    """For each scrape, its seconds and the sessions that it left unexamined."""
    results = []
    for _ in range(SCRAPES):
        started = time.perf_counter()
        left = metric(server.http, "tdserve_unexamined_sessions")
        results.append((seconds := time.perf_counter() - started, left))
        time.sleep(INTERVAL - seconds)
    return np.array(results).T


def measure(report, server):
    session, process = Remote(server.http, "probe").create(), psutil.Process(server.process.pid)
    probes = {"a write": lambda: session.send(ONE), "/readyz": lambda: server.http.get("/readyz")}
    for phase, job in ("unscraped", lambda _: time.sleep(30)), ("scraped", scrape):
        waits = {name: [] for name in probes}
        started, spent = time.perf_counter(), sum(process.cpu_times()[:2])
        memory = [process.memory_info().rss]
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(job, server)
            while not running.done():
                for name, probe in probes.items():
                    waits[name].append(probe().raise_for_status().elapsed.total_seconds())
                memory.append(process.memory_info().rss)
                time.sleep(0.1)
        share = (sum(process.cpu_times()[:2]) - spent) / (time.perf_counter() - started)
        report.figure(f"{phase}: the server's share of a core", 100 * share, "%")
        report.figure(f"{phase}: its peak growth", (max(memory) - memory[0]) / 2**20, "MiB")
        for name, seconds in waits.items():
            for label, rank in ("median", 50), ("99th percentile", 99), ("worst", 100):
                report.figure(f"{phase}: {name}, {label}", 1e3 * np.percentile(seconds, rank), "ms")
    seconds, left = running.result()
    report.figure("the quickest scrape", 1e3 * seconds.min(), "ms")
    report.figure("the slowest scrape", 1e3 * seconds.max(), "ms")
    report.figure(f"sessions examined by the last of {SCRAPES}", int(left[0] - left[-1]))


def main():
    report = Report()
    cases = {f"{SESSIONS:,} sessions": many_sessions, f"{STATES:,} states": large_table}
    for title, fill in cases.items():
        report.heading(f"{title}, none examined, with a scrape every {INTERVAL} s")
        with fresh_server() as server:
            fill(server)
            measure(report, server)


if __name__ == "__main__":
    main()
