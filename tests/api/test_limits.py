import gzip
import json
import time

import pytest

from tests.support.requests import (
    ONE,
    Remote,
    eventually,
    metric,
    open_request,
    problem,
    random_batch,
    read_reply,
)
from tests.support.server import ForkedServer

LIMITS = {
    "TDSERVE_MAX_BODY_BYTES": "1MiB",
    "TDSERVE_MAX_INFLIGHT_BYTES": "1.5MiB",
    "TDSERVE_MAX_EXPANDED_BYTES": "2MiB",
    "TDSERVE_MAX_SESSION_BYTES": "4MiB",
    "TDSERVE_MAX_SNAPSHOT_BYTES": "5MiB",
    "TDSERVE_MAX_SNAPSHOTS": 2,
    "TDSERVE_MEMORY_BUDGET_BYTES": "200KiB",
    "TDSERVE_BODY_TIMEOUT_SECONDS": 3,
}
PADDED = json.dumps(ONE).encode().ljust(2**20)


@pytest.fixture(scope="module")
def server(new_database):
    with ForkedServer(new_database(), env=LIMITS) as running:
        yield running


def test_a_body_may_reach_the_limit_but_not_pass_it(session):
    assert session.send(content=PADDED).is_success
    bomb = gzip.compress(PADDED * 100)
    for body in (PADDED + b" ", iter([PADDED, b" "]), bomb):
        detail = problem(session.send(content=body), 413, "too_large")["detail"]
        assert "TDSERVE_MAX_BODY_BYTES" in detail
        assert ("decompressed" in detail) == (body is bomb)
    assert session.count() == 1


def test_a_declared_size_is_refused_before_the_body_is_sent(server, session):
    with open_request(server, f"{session.path}/transitions", "Content-Length: 9999999999") as c:
        problem(read_reply(c), 413, "too_large")


def test_a_stream_may_pass_the_body_limit_but_a_line_may_not(session):
    line = PADDED[:1023] + b"\n"
    reply = session.post("/stream", content=line * 3000 + PADDED + b" \n")
    assert problem(reply, 413, "too_large")["accepted"] == 3000


def test_bytes_in_flight_are_limited_until_a_silent_client_times_out(server, session):
    with open_request(server, f"{session.path}/transitions", f"Content-Length: {2**20}") as silent:
        eventually(lambda: metric(server.http, "tdserve_inflight_bytes") == 2**20)
        busy = session.send(content=PADDED, key="k")
        problem(busy, 429, "busy")
        assert busy.headers["retry-after"] == "1"
        problem(read_reply(silent), 408, "body_timeout")
    assert session.send(content=PADDED, key="k").json()["transitions"] == 1


def test_only_silence_times_a_long_body_out(start_server):
    server = start_server(env={"TDSERVE_BODY_TIMEOUT_SECONDS": 1})
    path, length = f"{Remote(server.http, 's').create().path}/transitions", 2**20
    with open_request(server, path, f"Content-Length: {length}") as slow:
        for start in range(0, length, length // 8):
            slow.sendall(PADDED[start : start + length // 8])
            time.sleep(0.2)
        assert read_reply(slow).json()["transitions"] == 1
    with open_request(server, path, f"Content-Length: {length}") as silent:
        silent.sendall(PADDED[: length // 2])
        problem(read_reply(silent), 408, "body_timeout")


def test_a_streams_unfinished_line_counts_as_in_flight(server, session):
    with open_request(server, f"{session.path}/stream", f"Content-Length: {2**20}") as stream:
        stream.sendall(PADDED[:-1])
        eventually(lambda: metric(server.http, "tdserve_inflight_bytes") == 2**20 - 1)
        problem(session.send(content=PADDED, key="k"), 429, "busy")
    eventually(lambda: session.send(content=PADDED, key="k").is_success)
    assert session.count() == 1


@pytest.mark.parametrize(
    ("config", "limit"),
    [
        ({"features": 2**22 + 1}, "TDSERVE_MAX_FEATURES"),
        ({"features": 2**20}, "TDSERVE_MAX_SESSION_BYTES"),
        ({"algorithm": "ctd", "step_size": 0.1, "epoch_length": 10**9}, "TDSERVE_MAX_EPOCH_BYTES"),
    ],
)
def test_settings_past_a_limit_name_it(http, remote, config, limit):
    reply = http.put(remote.path, json={"discount": 0.9, "features": 3} | config)
    assert limit in problem(reply, 422, "limit_exceeded")["detail"]


def test_what_a_batch_expands_to_is_limited(remote):
    remote.create(features={"kind": "fourier", "low": [0] * 3, "high": [1] * 3, "order": 3})
    batch = random_batch(5000)
    problem(remote.send(batch), 413, "too_large")
    problem(remote.post("/predict", {"obs": batch["obs"]}), 413, "too_large")
    assert remote.send(random_batch(1000)).json()["transitions"] == 1000


def test_a_table_stops_growing_at_the_session_limit(remote):
    remote.create(features={"kind": "table", "max_states": 10**6})
    for n in range(20):
        labels = [f"{n}-{i}".ljust(250, "x") for i in range(3000)]
        reply = remote.send({"obs": labels, "reward": [0] * 3000, "terminated": [True] * 3000})
        if reply.is_error:
            break
    problem(reply, 422, "limit_exceeded")
    assert remote.theta()["size"] == remote.count() == 3000 * n


def test_nesting_and_labels_are_limited(remote):
    remote.create(features="table")
    for body in (b"[" * 100_000, json.dumps({"obs": "x" * 257, "reward": 0, "terminated": True})):
        problem(remote.send(content=body), 422, "limit_exceeded")


def test_snapshots_are_limited(session):
    assert [session.post("/snapshots").status_code for _ in range(3)] == [201, 201, 422]


def test_idle_sessions_leave_memory_and_come_back_whole(http, name):
    sessions = [Remote(http, f"{name}{n}").create() for n in range(40)]
    for seed in range(2):
        for session in sessions:
            session.send(random_batch(5, seed))
    assert 0 < metric(http, "tdserve_resident_sessions") < 40
    assert metric(http, "tdserve_resident_session_bytes") <= 200 * 1024
    resident = Remote(http, name).create()
    for seed in range(2):
        resident.send(random_batch(5, seed))
    assert [session.theta() for session in sessions] == [resident.theta()] * 40


def test_an_initial_theta_is_kept_out_of_a_files_header_which_it_could_overfill(remote):
    size, weight = 2**14, -1.2345678901234567e-100
    remote.create(features={"kind": "sparse", "size": size}, initial_theta=[weight] * size)
    file = remote.get("/state").content
    assert int.from_bytes(file[:8], "little") < size
    assert remote.upload(file, replace=True).json()["config"]["initial_theta"] == [weight] * size
