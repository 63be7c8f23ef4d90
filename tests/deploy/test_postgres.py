"""PostgreSQL as it is found: pooled, restricted, oddly encoded, read-only, frozen or one of two."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psycopg
import pytest

from tdserve.errors import StorageUnavailable
from tdserve.storage import Append, Contents, Database, Store, describe_location
from tdserve.storage import postgres as backend
from tests.cli.program import complaint, run
from tests.support.pgbouncer import PROGRAM, pgbouncer
from tests.support.postgres import Postgres, free_port
from tests.support.requests import ONE, Remote, eventually, problem, random_batch


def sql(url, *statements):
    with psycopg.connect(url, autocommit=True) as connection:
        cursors = [connection.execute(statement) for statement in statements]
        return cursors[-1].fetchall() if cursors[-1].description else None


def name_of(url):
    return url.rpartition("/")[2]


def exercise(server, name="s"):
    session = Remote(server.http, name).create(features="table")
    row = {"obs": "é→", "reward": 1, "terminated": True}
    for n in range(12):  # psycopg prepares a statement on its sixth use.
        assert session.send(row, key=str(n)).json()["transitions"] == n + 1
    snapshot = session.post("/snapshots").json()["id"]
    assert session.post(f"/snapshots/{snapshot}/restore").json()["transitions"] == 12
    assert session.send(row, key="0").json()["duplicate"]
    assert session.theta()["labels"] == ["é→"]
    assert server.http.get("/v1/sessions", params={"search": name}).json()["total"] == 1
    assert server.http.get("/v1/sessions", params={"search": "→"}).json()["total"] == 0
    problem(session.get("/snapshots/→"), 404, "snapshot_not_found")
    assert server.http.delete(session.path).status_code == 204


@pytest.mark.skipif(PROGRAM is None, reason="PgBouncer is not installed")
def test_two_replicas_work_through_pgbouncer(start_server, postgres, tmp_path):
    with pgbouncer(postgres.port) as port:
        url = postgres.new_database().replace(str(postgres.port), str(port), 1)
        servers = [start_server(database=url) for _ in range(2)]
        shared = [Remote(server.http, "shared") for server in servers]
        shared[0].create(features=300)

        def work(n):
            exercise(servers[n % 2], f"s{n}")
            for seed in range(5):
                shared[n % 2].send(random_batch(100, seed, 300)).raise_for_status()

        with ThreadPoolExecutor(6) as pool:
            list(pool.map(work, range(6)))
        assert shared[0].theta() == shared[1].theta()
        assert "3,000 transitions" in run("backup", tmp_path / "b.db", "--database", url).stdout
        assert [server.stop() for server in servers] == [0, 0]


def test_a_direct_connection_prepares_statements_and_the_urls_options_hold(postgres):
    url = f"{postgres.new_database()}?options=-c%20lock_timeout%3D7s"
    with closing(Database(url)) as database, database.write() as connection:
        assert connection.connection.driver_connection.prepare_threshold is not None
        shown = ("lock_timeout", "idle_in_transaction_session_timeout")
        assert [connection.exec_driver_sql(f"SHOW {s}").scalar() for s in shown] == ["7s", "2min"]


@pytest.mark.parametrize("encoding", ["SQL_ASCII", "LATIN1"])
def test_the_databases_encoding_does_not_matter(start_server, postgres, name, encoding):
    sql(postgres.url("postgres"), f"CREATE DATABASE {name} ENCODING {encoding} TEMPLATE template0")
    exercise(start_server(database=postgres.url(name)))


def test_a_role_is_told_which_rights_it_lacks_and_needs_no_more(start_server, postgres, name):
    owner = postgres.new_database()
    sql(owner, f"CREATE ROLE {name} LOGIN PASSWORD 'secret'")
    url = owner.replace("postgres@", f"{name}:secret@")
    ended = run("serve", "--port", 0, "--database", url)
    assert (ended.returncode, "Traceback" in ended.stderr) == (1, False)
    last = ended.stderr.splitlines()[-1]
    assert ("permission denied" in last, "owner" in last, "secret" in last) == (True, True, False)

    Database(owner).close()
    sql(owner, f"GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO {name}")
    server = start_server(database=url)
    exercise(server)
    sql(owner, f"REVOKE INSERT, UPDATE ON ALL TABLES IN SCHEMA public FROM {name}")
    problem(server.http.get("/readyz"), 503, "storage_unavailable")
    created = server.http.put("/v1/sessions/t", json={"discount": 0.9, "features": 3})
    problem(created, 503, "storage_unavailable")


def set_read_only(postgres, url, state):
    sql(
        postgres.url("postgres"),
        f"ALTER DATABASE {name_of(url)} SET default_transaction_read_only = {state}",
    )


def hang_up(postgres, url):
    ending = "SELECT pg_terminate_backend(pid, 9000) FROM pg_stat_activity WHERE datname = '{}'"
    sql(postgres.url("postgres"), ending.format(name_of(url)))


def test_a_read_only_database_is_not_ready_and_heals(start_server, postgres):
    server = start_server(database=postgres.new_database())
    session = Remote(server.http, "s").create()
    set_read_only(postgres, server.database, "on")
    hang_up(postgres, server.database)
    eventually(lambda: session.get("/theta").is_success)
    for reply in server.http.get("/readyz"), session.send(ONE):
        assert "ReadOnly" in problem(reply, 503, "storage_unavailable")["detail"]
    set_read_only(postgres, server.database, "off")
    assert server.http.get("/readyz").is_success
    assert session.send(ONE).json()["transitions"] == 1


def test_a_frozen_database_gives_errors_and_not_a_hang(start_server, monkeypatch):
    monkeypatch.setattr(backend._Impatient, "patience", 1)
    with Postgres() as postgres, closing(Database(url := postgres.new_database())) as database:
        server = start_server(database=url)
        session = Remote(server.http, "s").create()
        with postgres.frozen():
            detail = problem(server.http.get("/readyz"), 503, "storage_unavailable")["detail"]
            assert "not answered" in detail
            assert server.http.get("/healthz").is_success
            with pytest.raises(StorageUnavailable):
                Store(database, 1).delete("s")
        eventually(lambda: server.http.get("/readyz").is_success)
        assert session.send(ONE).json()["transitions"] == 1
        assert Store(database, 1).describe("s").transitions == 1


def test_of_several_hosts_the_one_that_takes_writes_is_used(start_server, postgres):
    url = postgres.new_database()
    with Postgres() as standby:
        sql(standby.url("postgres"), f"CREATE DATABASE {name_of(url)}")
        set_read_only(standby, url, "on")
        hosts = ",".join(f"127.0.0.1:{port}" for port in (free_port(), standby.port, postgres.port))
        server = start_server(database=f"postgresql://postgres:secret@{hosts}/{name_of(url)}")
        exercise(server)
        assert (hosts in server.output, "secret" in server.output) == (True, False)


@pytest.mark.parametrize(
    ("url", "hosts", "ports"),
    [
        ("postgresql://me:p%40ss@a,b:6432/td", "a,b", "5432,6432"),
        ("postgres://me:p%40ss@[::1]:1,b/td?sslmode=require", "::1,b", "1,5432"),
        ("postgresql://me:p%40ss@%2Frun%2Fpg/td", "/run/pg", "5432"),
        ("postgresql://me:p%40ss@a,b/td?port=7", "a,b", "7,7"),
        ("postgresql://me:p%40ss@/td?host=a,b&port=7", "a,b", "7,7"),
        ("postgresql://me:p%40ss@a:1/td", "a", "1"),
        ("postgresql://me:p%40ss@/td?host=a:1&host=b:2", "a,b", "1,2"),
    ],
)
def test_a_url_is_read_as_libpq_reads_it(url, hosts, ports):
    engine = backend.Postgres(url).engine
    _, given = engine.dialect.create_connect_args(engine.url)
    assert (given["host"], str(given["port"]), given["password"]) == (hosts, ports, "p@ss")
    assert "ss" not in describe_location(url)


@pytest.mark.parametrize("query", ["y", "port=1,2,3"])
def test_a_url_that_cannot_be_read_is_not_quoted(query):
    url = f"postgresql://me:secret@127.0.0.1,127.0.0.1/x?{query}"
    line = complaint(run("serve", "--port", 0, "--database", url))
    assert ("postgresql://USER" in line, "secret" in line) == (True, False)


def test_superseded_checkpoints_give_their_space_to_the_next():
    with Postgres() as postgres, closing(Database(url := postgres.new_database())) as database:
        sql(url, "ALTER SYSTEM SET autovacuum = off", "SELECT pg_reload_conf()")
        store, checkpoint = Store(database, 1), bytes(2**19)
        store.create("s", Contents("{}", checkpoint))
        for _ in range(400):
            store.append(Append(store.head("s"), checkpoint, True, 0))
            with database.backend._vacuuming:  # So that the machine's speed does not matter.
                pass
        [[size]] = sql(url, "SELECT pg_total_relation_size('entries')")
        assert size < 400 * len(checkpoint) / 4
