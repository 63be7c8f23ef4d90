"""Replicas on PostgreSQL behind nginx, while their parts fail."""

import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

from tdserve_client import Client
from tests.support.postgres import Postgres
from tests.support.requests import Remote, eventually, metric

ROWS, MOST_BATCHES = 5, 10_000


@contextmanager
def writing(url, acknowledged):
    """Two retrying writers a session, which make progress both before the block and after it.

    Each batch visits a state of its own, so `visits` shows any that is lost or repeated.
    """
    stop = threading.Event()

    def write(name):
        with Client(url, key="", retries=30) as client:
            for _ in range(MOST_BATCHES):
                if stop.is_set():
                    return
                states = [uuid.uuid4().hex] * ROWS
                client.session(name).send(states, np.ones(ROWS), states, np.ones(ROWS, bool))
                acknowledged[name].append(states[0])

    def make_progress():
        goals = {name: len(states) + 20 for name, states in acknowledged.items()}
        eventually(
            lambda: (
                any(writer.done() for writer in writers)
                or all(len(acknowledged[name]) >= goal for name, goal in goals.items())
            )
        )

    with ThreadPoolExecutor(2 * len(acknowledged)) as pool:
        writers = [pool.submit(write, name) for name in 2 * list(acknowledged)]
        try:
            make_progress()
            yield
            make_progress()
        finally:
            stop.set()
    for writer in writers:
        writer.result()


@pytest.fixture
def own_postgres():
    with Postgres() as running:
        yield running


def test_every_transition_counts_once_through_crashes(start_nginx, own_postgres, start_server):
    database = own_postgres.new_database()
    replicas = [start_server(database=database) for _ in range(2)]
    nginx = start_nginx(*(replica.port for replica in replicas))
    acknowledged = {f"run-{n}": [] for n in range(3)}
    for name in acknowledged:
        Remote(nginx.http, name).create(features={"kind": "table", "max_states": 100_000})

    for replica in replicas:
        with writing(nginx.url, acknowledged):
            assert metric(replica.http, "tdserve_transitions_total") > 0
            replica.kill()
        replica.start()

    with writing(nginx.url, acknowledged):
        own_postgres.stop("immediate")
        eventually(lambda: '"status":503' in nginx.access_log)
        assert [replica.http.get("/readyz").status_code for replica in replicas] == [503, 503]
        own_postgres.start()

    for replica in replicas:
        eventually(lambda replica=replica: replica.http.get("/readyz").is_success)
        for name, states in acknowledged.items():
            session = Remote(replica.http, name)
            listed = session.get("/values", limit=100_000).json()["states"]
            assert {row["state"]: row["visits"] for row in listed} == dict.fromkeys(states, ROWS)
            assert session.count() == ROWS * len(states)
