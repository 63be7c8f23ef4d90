import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import httpx
import pytest

from tests.support.requests import (
    ONE,
    Remote,
    eventually,
    is_listening,
    metric,
    problem,
    random_batch,
)
from tests.support.server import Server


@pytest.fixture(scope="module")
def replicas(backend, new_database):
    """Two servers that start together on an empty database."""
    database = new_database(backend)
    servers = [Server(database), Server(database)]
    try:
        with ThreadPoolExecutor() as pool:
            yield list(pool.map(Server.start, servers))
    finally:
        for server in servers:
            server.__exit__()


@pytest.fixture
def pair(replicas, name):
    return [Remote(replica.http, name) for replica in replicas]


@pytest.mark.parametrize("size", [3, 200], ids=["checkpoints", "log entries"])
def test_taking_turns_equals_one_server(pair, size):
    pair[0].create(features=size, algorithm="ctd")
    alone = Remote(pair[0].http, f"{pair[0].name}-alone").create(features=size, algorithm="ctd")
    for turn in range(20):
        for session in (pair[turn % 2], alone):
            session.send(random_batch(9, turn, size))
        assert pair[1 - turn % 2].theta() == alone.theta()


def test_racing_writers_lose_nothing_and_copies_count_once(pair):
    pair[0].create(features="table")

    def send(n):
        row = {"obs": n // 2, "reward": 1, "terminated": True}
        return pair[n % 2].send(row, key=str(n // 2)).raise_for_status().json()

    with ThreadPoolExecutor(8) as pool:
        assert sum(not reply["duplicate"] for reply in pool.map(send, range(600))) == 300
    for session in pair:
        assert [row["visits"] for row in session.get("/values").json()["states"]] == [1] * 300


def test_a_stale_copy_is_never_served(pair):
    here, there = pair
    here.create().send(ONE)
    snapshot = there.post("/snapshots").json()["id"]
    here.send(ONE, key="k")
    there.post(f"/snapshots/{snapshot}/restore")
    receipt = here.send(ONE, key="k").json()
    assert (receipt["transitions"], receipt["duplicate"]) == (2, False)
    there.http.delete(there.path)
    there.create(features="table")
    assert here.send({"obs": "a", "reward": 1, "next_obs": "b"}).json()["transitions"] == 1
    there.http.delete(there.path)
    problem(here.get("/theta"), 404, "session_not_found")


@pytest.mark.only_on("sqlite")
def test_workers_share_sessions_and_metrics_and_stop_with_their_parent(start_server, database):
    server = start_server("--workers", 2, database=database)
    path = Remote(server.http, "s").create().path

    def send(_):
        with httpx.Client(verify=False, trust_env=False, timeout=60) as fresh:
            return fresh.post(f"{server.url}{path}/transitions", json=ONE).json()["transitions"]

    counts = []
    with ThreadPoolExecutor(8) as pool:
        # The session is resident twice once both workers have served it.
        eventually(
            lambda: (
                counts.extend(pool.map(send, range(40)))
                or metric(server.http, "tdserve_resident_sessions") == 2
            )
        )
    assert sorted(counts) == list(range(1, len(counts) + 1))
    assert metric(server.http, "tdserve_transitions_total") == len(counts)
    server.kill()
    eventually(lambda: not is_listening(server.port))


def test_a_database_that_goes_back_in_time_wins_over_memory(start_server, tmp_path):
    def row(label):
        return {"obs": label, "reward": 1, "terminated": True}

    def copy(source, target):
        with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
            old.backup(new)

    first = start_server()
    here, there = Remote(first.http, "s"), Remote(start_server(database=first.database).http, "s")
    here.create(features="table").send(row("early"))
    copy(first.database, tmp_path / "backup")
    here.send(row("lost"))
    copy(tmp_path / "backup", first.database)
    there.send(row("acknowledged"))
    here.send(row("late"))
    assert here.theta()["labels"] == there.theta()["labels"] == ["early", "acknowledged", "late"]
