"""What is under way when the time to stop runs out, and workers that die."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import psutil

from tdserve.api.settings import Settings
from tdserve.storage import Database, Store
from tdserve.storage.backend import LOCK_SECONDS
from tdserve_client import Client
from tests.support.postgres import Postgres
from tests.support.requests import ONE, Remote, eventually, open_request, problem, read_reply

BODY = json.dumps(ONE).encode()
HURRIED = {"TDSERVE_SHUTDOWN_TIMEOUT_SECONDS": 1}


@contextmanager
def held(database, name):
    with closing(Database(database)) as opened, Store(opened, 1).locked(name):
        yield


def test_a_lock_is_given_up_before_the_time_to_stop_runs_out():
    assert Settings.model_fields["shutdown_timeout_seconds"].default > LOCK_SECONDS


def test_writes_that_outlast_the_time_to_stop_are_told_to_retry(start_server, database):
    server = start_server(database=database, env=HURRIED)
    session = Remote(server.http, "s").create()
    length = f"Content-Length: {len(BODY)}"
    with (
        held(database, "s"),
        open_request(server, f"{session.path}/stream", length) as stream,
        open_request(server, f"{session.path}/transitions", length, "Idempotency-Key: k") as batch,
        open_request(server, f"{session.path}/transitions", length) as unsent,
    ):
        stream.sendall(BODY)
        batch.sendall(BODY)
        for _ in range(20):  # The stream's row must have been read before the signal comes.
            session.get()
        server.process.terminate()
        replies = [read_reply(connection) for connection in (stream, batch, unsent)]
        assert server.process.wait(LOCK_SECONDS / 2) == 0
    found = [problem(reply, 503, "shutting_down").get("accepted") for reply in replies]
    assert found == [0, None, None]
    assert {reply.headers["retry-after"] for reply in replies} == {"1"}
    assert "Traceback" not in server.output
    receipt = Remote(server.restart().http, "s").send(content=BODY, key="k").json()
    assert (receipt["duplicate"], receipt["transitions"]) == (False, 1)


def test_the_client_carries_such_a_write_over_a_restart(start_server):
    server = start_server(env=HURRIED)
    with Client(server.url, key="", retries=50) as client, ThreadPoolExecutor(1) as pool:
        session = client.create("s", discount=0.9, features=1)
        with held(server.database, "s"):
            sending = pool.submit(session.send, [[1.0]], [1.0], [[0.0]])
            eventually(lambda: "tdserve_inflight_bytes 0" not in server.http.get("/metrics").text)
            assert server.stop() == 0
        assert '/transitions","status":503' in server.output
        server.start()
        sending.result(120)
        assert session.info().transitions == 1


def workers_of(server):
    children = psutil.Process(server.process.pid).children()
    living = (child for child in children if child.status() != psutil.STATUS_ZOMBIE)
    return [child for child in living if "spawn_main" in " ".join(child.cmdline())]


def test_a_worker_is_replaced_while_the_database_is_away(start_server):
    with Postgres() as postgres:
        server = start_server("--workers", 2, database=postgres.new_database())
        session = Remote(server.http, "s").create()
        postgres.stop("immediate")
        old = workers_of(server)
        for worker in old:
            worker.kill()
        psutil.wait_procs(old, 60)
        problem(server.http.get("/readyz"), 503, "storage_unavailable")
        postgres.start()
        eventually(lambda: server.http.get("/readyz").is_success)
        assert session.send(ONE).json()["transitions"] == 1
        assert server.stop() == 0


def test_a_worker_that_cannot_start_ends_the_server_with_an_error(start_server, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys\n"
        f"if os.path.exists({str(tmp_path / 'broken')!r}):\n"
        "    import tdserve.api.app\n"
        "    tdserve.api.app.Registry = None\n"
    )
    server = start_server("--workers", 2, env={"PYTHONPATH": tmp_path})
    (tmp_path / "broken").touch()
    workers_of(server)[0].kill()
    assert server.process.wait(120) == 1
    assert "could not start" in server.output
