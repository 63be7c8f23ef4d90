import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from tests.cli.program import complaint, output, run
from tests.conftest import ROOT
from tests.support.requests import ONE, Remote, random_batch

RELEASED = ROOT / "tests" / "fixtures" / "v1" / "sessions.sqlite"


def execute(file, statement):
    with closing(sqlite3.connect(file)) as connection, connection:
        return connection.execute(statement).fetchall()


@pytest.fixture
def folder(tmp_path):
    """With a database of the first release in it."""
    shutil.copy(RELEASED, tmp_path / "tdserve.db")
    return tmp_path


def test_a_backup_among_writes_is_of_one_moment(start_server, new_database, backend, tmp_path):
    server = start_server(database=new_database(backend))
    wide, busy = Remote(server.http, "wide").create(features=400), Remote(server.http, "s").create()
    wide.send(random_batch(500, size=400))
    snapshot = wide.post("/snapshots").json()["id"]
    busy.send(ONE, key="1")
    with ThreadPoolExecutor(1) as pool:
        backing = pool.submit(run, "backup", tmp_path / "b.db", TDSERVE_DATABASE=server.database)
        for sent in range(2, 100_000):
            busy.send(ONE, key=str(sent))
            if backing.done():
                break
    assert "2 sessions" in output(backing.result())
    assert [path.name for path in tmp_path.iterdir()] == ["b.db"]

    http = start_server(database=tmp_path / "b.db").http
    for route in "/state", f"/snapshots/{snapshot}":
        assert Remote(http, "wide").get(route).content == wide.get(route).content
    restored = Remote(http, "s")
    kept = restored.count()
    assert [restored.send(ONE, key=str(n)).json()["duplicate"] for n in (kept, kept + 1)] == [
        True,
        False,
    ]


def test_an_earlier_releases_database_is_copied_as_it_is(folder):
    assert "9 sessions, 918 transitions" in output(run("backup", "b.db", cwd=folder, afresh=True))
    assert (folder / "tdserve.db").read_bytes() == RELEASED.read_bytes()
    assert execute(folder / "b.db", "SELECT * FROM tdserve_schema") == [("0001",)]


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "no database at"), (b"", "no tables of"), (b"words " * 99, "not a database")],
)
def test_what_is_no_database_gives_no_backup(tmp_path, content, cause):
    if content is not None:
        (tmp_path / "tdserve.db").write_bytes(content)
    before = list(tmp_path.iterdir())
    assert cause in complaint(run("backup", "b.db", cwd=tmp_path))
    assert list(tmp_path.iterdir()) == before


def test_a_file_is_overwritten_only_on_request_and_by_a_good_copy(folder):
    (file := folder / "b.db").write_text("earlier")
    (folder / "crashed.db-wal").touch()
    for arguments, cause in {
        ("b.db",): "--replace",
        ("b.db", "--replace", "--database", "typo.db"): "no database at",
        ("tdserve.db", "--replace"): "itself",
        (".", "--replace"): "not a file",
        ("crashed.db",): "would corrupt",
        ("absent/b.db",): "no folder",
    }.items():
        assert cause in complaint(run("backup", *arguments, cwd=folder))
    assert file.read_text() == "earlier"
    output(run("backup", "b.db", "--replace", cwd=folder))
    assert execute(file, "SELECT count(*) FROM sessions") == [(9,)]


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE entries SET data = substr(data, 1, 500)",
        "UPDATE snapshots SET data = substr(data, 1, 500)",
        "UPDATE entries SET version = version + 50",
        "DELETE FROM entries",
    ],
)
def test_a_damaged_session_is_named_and_the_rest_are_kept(folder, damage):
    owner = "session_id = (SELECT id FROM sessions WHERE name = 'td-tiles')"
    execute(folder / "tdserve.db", f"{damage} WHERE {owner}")
    assert "1 session in it cannot be read whole: td-tiles." in complaint(
        run("backup", "b.db", cwd=folder)
    )
    assert execute(folder / "b.db", "SELECT count(*) FROM sessions") == [(9,)]
    (folder / "b.db").write_text("earlier")
    assert "b.db.damaged" in complaint(run("backup", "b.db", "--replace", cwd=folder))
    assert (folder / "b.db").read_text() == "earlier"
