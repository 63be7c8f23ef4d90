import json
import resource
import sys
from contextlib import closing, contextmanager

import psutil
import pytest

from tdserve.storage import Database
from tests.support.postgres import CommitDropper, Postgres
from tests.support.requests import (
    ONE,
    Remote,
    eventually,
    is_listening,
    open_request,
    problem,
    random_batch,
    read_reply,
)

BODY = json.dumps(ONE).encode()


def run_sql(database, *statements):
    with closing(Database(database)) as opened, opened.write() as connection:
        for statement in statements:
            connection.exec_driver_sql(statement)


@contextmanager
def outage(server, begin, end):
    """Writes fail cleanly between `begin` and `end`, and afterwards it is as if they never came."""
    session, twin = (Remote(server.http, name).create() for name in "ab")
    for each in (session, twin):
        each.send(random_batch(40))
    begin()
    for reply in (session.send(random_batch(40, 1), key="k"), session.post("/snapshots")):
        problem(reply, 503, "storage_unavailable")
        assert reply.headers["retry-after"] == "1"
    yield
    end()
    eventually(lambda: server.http.get("/readyz").is_success)
    assert session.theta() == twin.theta()
    for each in (session, twin):
        assert each.send(random_batch(40, 1), key="k").json()["duplicate"] is False
    assert session.theta() == twin.theta()


@pytest.mark.skipif(sys.platform != "linux", reason="limits another process with prlimit")
def test_a_full_disk_gives_503_and_heals(start_server):
    server = start_server()

    def cap_files(size):
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    with outage(server, lambda: cap_files(1), lambda: cap_files(resource.RLIM_INFINITY)):
        assert Remote(server.http, "a").theta()["transitions"] == 40


@pytest.mark.skipif(sys.platform != "linux", reason="limits another process with prlimit")
def test_a_large_write_that_would_fill_the_disk_leaves_it_to_small_ones(start_server):
    server = start_server()
    small = Remote(server.http, "small").create()
    large = Remote(server.http, "large").create(features=1000)
    large.send(random_batch(2, size=1000))
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (10**7, resource.RLIM_INFINITY))
    for _ in range(3):
        assert "full" in problem(large.post("/snapshots"), 503, "storage_unavailable")["detail"]
    assert all(small.send(ONE).is_success for _ in range(300))


def test_a_database_that_goes_away_gives_503_and_heals(start_server):
    with Postgres() as postgres:
        server = start_server(database=postgres.new_database())
        with outage(server, lambda: postgres.stop("immediate"), postgres.start):
            problem(server.http.get("/readyz"), 503, "storage_unavailable")
            problem(Remote(server.http, "b").get("/theta"), 503, "storage_unavailable")
            assert server.http.get("/healthz").is_success


def test_a_commit_whose_reply_is_lost_is_counted_once(start_server, postgres):
    with CommitDropper(postgres.port) as proxy:
        url = postgres.new_database().replace(str(postgres.port), str(proxy.port), 1)
        session = Remote(start_server(database=url).http, "s").create()
        session.send(ONE)
        proxy.armed = True
        problem(session.send(ONE, key="k"), 503, "storage_unavailable")
        assert session.theta()["transitions"] == 2
        retry = session.send(ONE, key="k").json()
        assert (retry["duplicate"], retry["transitions"]) == (True, 2)


def test_a_damaged_session_is_reported_and_can_be_mended(start_server, database):
    damage = {
        "garbled": "UPDATE entries SET data = substr(data, 1, 600) WHERE {}",
        "gap": "DELETE FROM entries WHERE {} AND version = 3",
        "short": "DELETE FROM entries WHERE {} AND version = 4",
        "emptied": "DELETE FROM entries WHERE {}",
    }
    server = start_server(database=database)
    for name in (*damage, "sound"):
        session = Remote(server.http, name).create(features=300)
        session.post("/snapshots")
        for seed in range(3):
            session.send(random_batch(1, seed, size=300))
    server.kill()
    owner = "session_id = (SELECT id FROM sessions WHERE name = '{}')".format
    run_sql(database, *(statement.format(owner(name)) for name, statement in damage.items()))
    run_sql(database, f"UPDATE configs SET config = '{{' WHERE {owner('garbled')}")

    http = server.start().http
    assert http.get("/v1/sessions").json()["total"] == 5
    assert Remote(http, "sound").theta()["transitions"] == 3
    for name in damage:
        for reply in (Remote(http, name).get("/theta"), Remote(http, name).send(ONE)):
            assert "Restore" in problem(reply, 409, "session_damaged")["detail"]
    garbled, gap = Remote(http, "garbled"), Remote(http, "gap")
    snapshot = garbled.get("/snapshots").json()["snapshots"][0]["id"]
    assert garbled.post(f"/snapshots/{snapshot}/restore").json()["config"]["discount"] == 0.9
    gap.upload(Remote(http, "sound").get("/state").content, replace=True)
    assert (garbled.theta()["transitions"], gap.theta()["transitions"]) == (0, 3)
    assert http.delete("/v1/sessions/short").status_code == 204


def test_a_client_that_hangs_up_mid_body_changes_nothing(server, session):
    path = f"{session.path}/transitions"
    with open_request(server, path, f"Content-Length: {len(BODY) + 1}") as connection:
        connection.sendall(BODY)
    eventually(lambda: f'{path}","status":499' in server.output)
    assert session.count() == 0


def test_sigterm_finishes_what_is_in_flight(start_server, database):
    server = start_server(database=database)
    path = f"{Remote(server.http, 's').create().path}/transitions"
    with open_request(server, path, f"Content-Length: {len(BODY)}", "Expect: 100-continue") as c:
        assert c.recv(1024).startswith(b"HTTP/1.1 100")
        server.process.terminate()
        eventually(lambda: not is_listening(server.port))
        c.sendall(BODY)
        assert read_reply(c).json()["accepted"] == 1
    assert server.process.wait(60) == 0
    assert Remote(server.restart().http, "s").theta()["transitions"] == 1


@pytest.mark.skipif(sys.platform != "linux", reason="limits another process with prlimit")
def test_a_read_for_which_there_is_no_memory_gives_429_and_heals(start_server):
    server = start_server()
    session = Remote(server.http, "s").create(features=2500, statistics=True)
    session.send(random_batch(2, size=2500))
    session.get("/history")  # Starts the threads, whose stacks are memory too.
    pid, unlimited = server.process.pid, resource.RLIM_INFINITY
    room = psutil.Process(pid).memory_info().vms + 20 * 2**20
    resource.prlimit(pid, resource.RLIMIT_AS, (room, unlimited))
    problem(session.get("/diagnostics"), 429, "busy")
    resource.prlimit(pid, resource.RLIMIT_AS, (unlimited, unlimited))
    assert session.get("/diagnostics").json()["transitions"] == 2
