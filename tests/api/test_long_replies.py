"""Replies that are made in pieces, and clients that are slow to take them."""

import csv
import io
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import numpy as np
import psutil
import pytest

from tdserve.sessions.replies import Prediction, Theta, ValuePage
from tests.support.requests import ONE, Remote, eventually, metric, problem
from tests.support.server import ForkedServer

STATES = 30_000
LABELS = [f"é{'x' * 200}{n}" for n in np.random.default_rng(0).permutation(STATES)]
NUMBERS = [int(re.sub(r"\D", "", label)) for label in LABELS]


@pytest.fixture(scope="module")
def server(new_database):
    with ForkedServer(new_database()) as running:
        yield running


def numbered(http, name):
    """Each state ends its episode, so it is worth its reward, which is its number."""
    session = Remote(http, name).create(features={"kind": "table", "max_states": 2 * STATES})
    session.send({"obs": LABELS, "reward": NUMBERS, "terminated": [True] * STATES})
    return session


@contextmanager
def stalled_on(server, path):
    with socket.socket() as stalled:
        stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        stalled.connect(("127.0.0.1", server.port))
        stalled.sendall(f"GET {path} HTTP/1.1\r\n\r\n".encode())
        stalled.recv(1)
        yield stalled


def test_long_replies_are_whole_and_of_the_documented_form(http, name):
    session = numbered(http, name)
    theta = Theta.model_validate_json(session.get("/theta").content, strict=True)
    assert (theta.labels, theta.theta) == (LABELS, pytest.approx(NUMBERS))
    reply = session.post("/predict", {"obs": [*LABELS, "unseen"]})
    predicted = Prediction.model_validate_json(reply.content, strict=True)
    assert (predicted.values[:-1], predicted.values[-1]) == (pytest.approx(NUMBERS), None)
    reply = session.get("/values", limit=STATES, sort="-value")
    page = ValuePage.model_validate_json(reply.content, strict=True)
    assert [state.value for state in page.states] == pytest.approx(range(STATES)[::-1])
    rows = csv.DictReader(
        io.StringIO(session.get("/values", format="csv").content.decode("utf-8-sig"))
    )
    assert [float(row["value"]) for row in rows] == pytest.approx(range(STATES))


def test_readers_among_writers_see_every_write_acknowledged_before_them(http, name):
    session = numbered(http, name)

    def write_then_read(n):
        row = {"obs": f"new{n}", "reward": -n, "terminated": True}
        written = session.send(row).json()["transitions"]
        assert session.get("/diagnostics").json()["transitions"] >= written
        assert session.get("/values", limit=5).json()["total"] >= written
        return session.post("/predict", {"obs": [f"new{n}"]}).json()["values"][0]

    with ThreadPoolExecutor(12) as pool:
        assert list(pool.map(write_then_read, range(36))) == pytest.approx(range(0, -36, -1))


def test_a_client_that_takes_nothing_holds_up_only_large_reads_and_is_dropped(start_server):
    limits = {"TDSERVE_MEMORY_BUDGET_BYTES": "1MiB", "TDSERVE_BODY_TIMEOUT_SECONDS": 16}
    server = start_server(env=limits)
    large, small = numbered(server.http, "large"), Remote(server.http, "small").create()
    with stalled_on(server, f"{large.path}/values?limit=100000") as stalled:
        assert small.send(ONE).is_success
        assert small.get("/diagnostics").is_success
        assert metric(server.http, "tdserve_read_bytes") > 200 * STATES
        refused = large.get("/state")
        assert "TDSERVE_MEMORY_BUDGET_BYTES" in problem(refused, 429, "busy")["detail"]
        assert refused.headers["retry-after"] == "1"
        eventually(lambda: large.get("/values", format="csv").is_success)
        own = psutil.Process(server.process.pid).net_connections()
        assert stalled.getsockname() not in [tuple(connection.raddr) for connection in own]


@pytest.mark.parametrize("stored", [False, True])
def test_downloads_of_one_file_share_it(server, name, stored):
    session = numbered(server.http, name)
    route = f"/snapshots/{session.post('/snapshots').json()['id']}" if stored else "/state"
    size = len(session.get(route).content)
    with ExitStack() as stack:
        for _ in range(6):
            stack.enter_context(stalled_on(server, session.path + route))
        assert session.get(route).content == session.get("/state").content
        eventually(lambda: metric(server.http, "tdserve_read_bytes") == size)
        session.send({"obs": "new", "reward": 1, "terminated": True})
        assert (session.get(route).content == session.get("/state").content) != stored
