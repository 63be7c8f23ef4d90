"""What one session's heavy work costs its neighbours, and what many readers cost beside one.

python -m benchmarks.stalls [--postgres] [wide table checkpoint restore]
"""

import argparse
import http.client
import multiprocessing
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import psutil

from benchmarks.report import Report, timed
from benchmarks.servers import fresh_server, peak_bytes, reset_peak
from benchmarks.speed.load import PROBLEM, Body, Connection, as_json, new_session
from tdserve.storage.encoding import decode, encode
from tdserve_client import Client
from tests.support.large_tables import random_graph
from tests.support.postgres import Postgres
from tests.support.requests import Remote
from tests.support.server import Server

READERS = 48
_MOST_SECONDS = 1800


def _poll(port, path, ready, stop, results):
    """In a process of its own: small writes to `path`, or else /healthz, until told to stop."""
    row, times = as_json(PROBLEM.columns(1)), []
    with Connection(port) as connection:
        ready.wait(60)
        deadline = time.monotonic() + _MOST_SECONDS
        while not stop.wait(0.003) and time.monotonic() < deadline:
            start = time.perf_counter()
            if path:
                connection.send(path, row)
            else:
                connection.socket.sendall(b"GET /healthz HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n")
            connection.receive()
            times.append(time.perf_counter() - start)
    results.put(1000 * np.array(times))


class Bench:
    def __init__(self, report, server, client):
        self.report, self.server, self.client = report, server, client
        self._neighbour = new_session(server)

    def _times(self, load):
        """Milliseconds for each write and for each /healthz, and the seconds that the load took."""
        ready, stop = multiprocessing.Barrier(3), multiprocessing.Event()
        queues = {path: multiprocessing.Queue() for path in (self._neighbour, None)}
        pollers = [
            multiprocessing.Process(target=_poll, args=(self.server.port, path, ready, stop, queue))
            for path, queue in queues.items()
        ]
        for poller in pollers:
            poller.start()
        try:
            ready.wait(60)
            time.sleep(0.1)
            seconds = timed(load)()
        finally:
            stop.set()
        times = [queue.get(timeout=120) for queue in queues.values()]
        for poller in pollers:
            poller.join()
        return times, seconds

    def beside(self, label, load):
        """The slowest of each under the load, over its median just before.

        A write waits for the disk, whose own slowest flush shows in the idle figures.
        """
        idle, _ = self._times(lambda: time.sleep(3))
        loaded, seconds = self._times(load)
        self.report.figure(label, seconds, "s")
        for what, calm, times in zip(("write", "/healthz"), idle, loaded, strict=True):
            median = np.median(calm)
            shown = f"{times.max():.0f} ms; idle {median:.2f}, at worst {calm.max():.0f}"
            self.report.ratio(f"  slowest {what} ({shown})", times.max() / median, most=50)

    def get(self, *paths):
        def fetch(path):
            connection = http.client.HTTPConnection("127.0.0.1", self.server.port, _MOST_SECONDS)
            connection.request("GET", path)
            reply, scratch = connection.getresponse(), bytearray(2**20)
            assert reply.status == 200, reply.read()
            while reply.readinto(scratch):
                pass
            connection.close()

        with ThreadPoolExecutor(len(paths)) as pool:
            list(pool.map(fetch, paths))

    def many_over_one(self, label, session, paths):
        """Each from a fresh process that has loaded the session, and has nothing to reuse."""
        costs = []
        for some in paths[:1], paths:
            self.server.restart()
            self.get(f"/v1/sessions/{session}/history")
            reset_peak(self.server)
            before = _spent(self.server)
            self.get(*some)
            costs.append(_spent(self.server) - before)
        (seconds, peak), many = costs
        self.report.figure(f"{label}: CPU for one", seconds, "s")
        self.report.figure(f"{label}: memory for one", peak / 2**20, "MiB")
        for what, ratio in zip(("CPU", "memory"), many / costs[0], strict=True):
            self.report.ratio(f"  {what} for {len(paths)} / one", ratio, most=1.5)


def _spent(server):
    seconds = sum(psutil.Process(server.process.pid).cpu_times()[:2])
    return np.array([seconds, peak_bytes(server)])


def _dense(bench, name, size, rows):
    session = bench.client.create(name, discount=0.9, features=size, statistics=True)
    states = np.random.default_rng(0).random((rows + 1, size))
    session.send(states[:-1], states[:-1, 0], states[1:])
    return lambda: session.send(states[:1], [1.0], states[1:2])


def _table(bench, name, states, visits):
    features = {"kind": "table", "max_states": states}
    session = bench.client.create(name, discount=0.9, features=features)
    stream = random_graph(states).sample(visits * states)
    session.send(obs=stream.state, reward=stream.reward, next_obs=stream.next_state)
    return session


def wide(bench):
    for size in 1024, 4096:
        bench.report.heading(f"Diagnostics of {size:,} features")
        name = f"wide-{size}"
        write, paths = _dense(bench, name, size, 2 * size), [f"/v1/sessions/{name}/diagnostics"]

        def reads_among_writes(write=write, paths=paths):
            with ThreadPoolExecutor(READERS) as pool:
                reads = []
                for _ in range(READERS):
                    write()
                    reads.append(pool.submit(bench.get, *paths))
                for read in reads:
                    read.result()

        bench.beside(f"{READERS} reads at once", lambda paths=paths: bench.get(*paths * READERS))
        bench.beside(f"{READERS} reads, each after a write", reads_among_writes)
        bench.many_over_one("diagnostics", name, paths * READERS)
        bench.client.session(name).delete()


def table(bench):
    bench.report.heading("A table of a million states")
    session, path = _table(bench, "million", 10**6, 5), "/v1/sessions/million/values"
    pages = [f"{path}?offset={20_000 * page}" for page in range(READERS)]
    bench.beside("the first page", lambda: bench.get(pages[0]))
    bench.beside("another page", lambda: bench.get(pages[1]))
    bench.beside("the CSV export", lambda: bench.get(f"{path}?format=csv"))
    session.send(obs=[0], reward=[1.0], next_obs=[1])
    bench.beside(f"{READERS} pages at once, after a write", lambda: bench.get(*pages))
    bench.many_over_one("pages", "million", pages)
    bench.many_over_one("exports", "million", [f"{path}?format=csv"] * READERS)
    session.delete()


def checkpoint(bench):
    for size in 1024, 2048, 4096:
        name, states = f"heavy-{size}", np.random.default_rng(0).random((2 * size + 1, size))
        session = bench.client.create(name, discount=0.9, features=size, statistics=True)
        session.send(states[:32], states[:32, 0], states[1:33])
        bench.report.heading(f"A session of {len(session.download()) / 2**20:.0f} MiB")

        def write(session=session, states=states):
            """More than the log may weigh, so there is a checkpoint among them."""
            for _ in range(4096 // states.shape[1]):
                session.send(states[:-1], states[:-1, 0], states[1:])

        bench.beside("writes, with their checkpoints", write)
        bench.beside("a snapshot", session.snapshot)
        bench.beside("its deletion", session.delete)


def restore(bench):
    bench.report.heading("100,000 idempotency keys")
    session = Remote(bench.server.http, "keyed").create()
    file = decode(session.get("/state").content)
    keys = np.random.default_rng(0).integers(256, size=(100_000, 2, 16), dtype=np.uint8)
    data = encode(file._replace(arrays=file.arrays | {"keys": keys}))
    bench.beside("an upload", lambda: session.upload(data, replace=True).raise_for_status())
    path = f"{session.path}/snapshots/{session.post('/snapshots').json()['id']}/restore"
    with Connection(bench.server.port) as connection:
        bench.beside("a restore", lambda: connection.post(path, Body(b"")))
    bench.beside("the deletion", lambda: session.http.delete(session.path).raise_for_status())


def main():
    cases = {case.__name__: case for case in (wide, table, checkpoint, restore)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--postgres", action="store_true")
    parser.add_argument("cases", nargs="*", help=", ".join(cases))
    options, report = parser.parse_args(), Report()
    for name in options.cases or cases:
        with ExitStack() as stack:
            postgres = options.postgres and stack.enter_context(Postgres())
            server = stack.enter_context(
                Server(postgres.new_database()) if postgres else fresh_server()
            )
            client = stack.enter_context(Client(server.url, key="", timeout=_MOST_SECONDS))
            cases[name](Bench(report, server, client))
    return report.verdict()


if __name__ == "__main__":
    sys.exit(main())
