"""What the shipped nginx configuration does to requests."""

import json
import socketserver
import threading
import time

import numpy as np
import pytest

from tdserve_client import Client
from tests.support.postgres import free_port
from tests.support.requests import ONE, Remote, eventually, open_request, problem, read_reply
from tests.support.server import ForkedServer


@pytest.fixture(scope="module")
def replicas(new_database):
    database = new_database("postgres")
    with ForkedServer(database) as first, ForkedServer(database) as second:
        yield first, second


@pytest.fixture
def nginx(start_nginx, replicas):
    return start_nginx(*(replica.port for replica in replicas))


@pytest.fixture
def session(nginx, name):
    return Remote(nginx.http, name).create()


class HangUp(socketserver.TCPServer):
    """Stands for a replica that dies after it has a request and before it answers."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), None)
        self.port = self.server_address[1]
        self.requests = 0
        threading.Thread(target=self.serve_forever, args=[0.01]).start()

    def finish_request(self, client, _):
        client.recv(2**16)
        self.requests += 1

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


def test_a_session_keeps_to_one_replica_and_sessions_spread(nginx, replicas, name):
    paths = [Remote(nginx.http, f"{name}-{n}").create().path for n in range(24)]
    for path in paths:
        nginx.http.post(f"{path}/transitions", json=ONE)
        nginx.http.get(f"{path}/theta")
        nginx.http.get(f"{path}?unused=1")

    def served():
        outputs = [replica.output for replica in replicas]
        return [tuple(o.count(f'{path}"') + o.count(f"{path}/") for o in outputs) for path in paths]

    eventually(lambda: sum(map(sum, served())) == 4 * len(paths))
    assert set(served()) == {(4, 0), (0, 4)}


def test_a_stream_is_applied_while_it_is_open(nginx, session):
    line = json.dumps(ONE).encode() + b"\n"
    with open_request(nginx, f"{session.path}/stream", "Transfer-Encoding: chunked") as stream:
        for sent in (1, 2, 3):
            stream.sendall(b"%x\r\n%s\r\n" % (len(line), line))
            eventually(lambda sent=sent: session.count() == sent)
        stream.sendall(b"0\r\n\r\n")
        assert read_reply(stream).json()["accepted"] == 3


def test_a_bad_row_ends_an_open_stream_with_the_count_applied(nginx, session):
    lines = json.dumps(ONE).encode() + b"\n{}\n"
    with open_request(nginx, f"{session.path}/stream", "Transfer-Encoding: chunked") as stream:
        stream.sendall(b"%x\r\n%s\r\n" % (len(lines), lines))
        assert problem(read_reply(stream), 422, "invalid_data")["accepted"] == 1


def test_a_sender_that_never_looks_for_a_reply_is_cut_off_soon(nginx, session):
    line = json.dumps(ONE).encode() + b"\n"

    def rows():
        yield line + b"{}\n"
        for _ in range(400):  # Twenty seconds, all of which nginx would by default wait for.
            time.sleep(0.05)
            yield line

    source = rows()
    assert problem(session.post("/stream", content=source), 422, "invalid_data")["accepted"] == 1
    assert next(source, None) == line


def test_large_bodies_pass_both_ways(nginx, replicas, name):
    rows, size = 4, 500_000
    states = np.random.default_rng(0).random((rows + 1, size))
    with (
        Client(nginx.url, key="", retries=0, max_batch_bytes=2**26) as proxied,
        Client(replicas[0].url, key="") as direct,
    ):
        sessions = [
            client.create(f"{name}-{n}", discount=0.9, features=size)
            for n, client in enumerate((proxied, direct))
        ]
        for session in sessions:
            session.send(states[:-1], np.ones(rows), states[1:])  # 32 MB
        copy = proxied.upload(name, sessions[0].download())
        assert copy.theta().tolist() == sessions[1].theta().tolist()
        assert copy.theta().any()


def test_the_limit_on_a_body_is_the_servers_own(session):
    problem(session.send(content=bytes(65 * 2**20)), 413, "too_large")
    assert session.send(ONE).json()["transitions"] == 1


def test_the_servers_own_page_may_write_and_another_site_may_not(nginx, session):
    assert session.send(ONE, headers={"Origin": nginx.url}).status_code == 200
    problem(session.send(ONE, headers={"Origin": "http://127.0.0.1"}), 403, "foreign_origin")
    problem(session.send(ONE, headers={"Host": "tdserve.example"}), 403, "foreign_origin")


@pytest.mark.parametrize("given", ["trace-17", "not an id", ""])
def test_one_request_id_is_in_the_reply_and_both_logs(nginx, replicas, given):
    used = nginx.http.get("/v1/sessions", headers={"X-Request-Id": given}).headers["x-request-id"]
    assert (used == given) == (given == "trace-17")
    eventually(lambda: any(f'"request_id":"{used}"' in replica.output for replica in replicas))
    assert json.loads(eventually(lambda: nginx.access_log))["request_id"] == used


def test_a_query_reaches_the_replica_with_a_put(session):
    file = session.get("/state").content
    problem(session.upload(file), 409, "session_exists")
    assert session.upload(file, replace=True).status_code == 200


def test_metrics_are_not_served_from_a_replica_at_random(nginx):
    assert nginx.http.get("/metrics").status_code == 404


@pytest.mark.parametrize(("method", "tries"), [("GET", 2), ("POST", 1), ("PUT", 1), ("DELETE", 1)])
def test_only_a_read_is_repeated_when_its_reply_is_lost(start_nginx, method, tries):
    with HangUp() as first, HangUp() as second:
        reply = start_nginx(first.port, second.port).http.request(method, "/v1/sessions/s")
    assert (reply.status_code, first.requests + second.requests) == (502, tries)


def test_a_batch_moves_on_from_a_replica_that_is_down(start_nginx, replicas, name):
    up, down = replicas[0].port, free_port()
    Remote(replicas[0].http, name).create()
    # In one of the two orders, the name hashes to the replica that is down.
    for sent, ports in enumerate([(up, down), (down, up)], start=1):
        assert Remote(start_nginx(*ports).http, name).send(ONE).json()["transitions"] == sent
