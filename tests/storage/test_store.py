from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from tdserve.errors import SessionNotFound, StorageUnavailable
from tdserve.storage import Append, Conflict, Contents, Database, Key, Store, describe_location
from tdserve.storage.migrations import VERSION_TABLE
from tdserve.storage.schema import metadata


@pytest.fixture
def location(backend, new_database):
    return new_database(backend)


@pytest.fixture
def database(location):
    with closing(Database(location)) as opened:
        yield opened


@pytest.fixture
def store(database):
    store = Store(database, max_keys=2)
    store.create("s", Contents("{}", b"first"))
    return store


def append(store, data, *keys, name="s", head=None, is_checkpoint=False):
    keys = [Key(key.ljust(16), bytes(16)) for key in keys]
    store.append(Append(head or store.head(name), data, is_checkpoint, 0, keys=keys))


def log(store, since=None, name="s"):
    return [entry.data for entry in store.log(name, since)[1]]


def test_a_checkpoint_supersedes_the_log(store):
    append(store, b"a")
    seen = store.head("s")
    append(store, b"b")
    assert (log(store), log(store, seen)) == ([b"first", b"a", b"b"], [b"b"])
    append(store, b"second", is_checkpoint=True)
    assert log(store) == log(store, seen) == [b"second"]


def test_a_reader_from_another_past_gets_the_whole_log(store):
    head = store.head("s")
    assert log(store, head) == []
    append(store, b"kept")
    for lost_version in (1, 2, 9):  # As after a failover to a standby that was behind.
        assert log(store, head._replace(version=lost_version, stamp=7)) == [b"first", b"kept"]
    with pytest.raises(Conflict):
        append(store, b"on top of a lost write", head=store.head("s")._replace(stamp=7))
    store.delete("s")
    store.create("s", Contents("{}", b"reborn"))
    assert log(store, head) == [b"reborn"]


def test_a_stale_write_stores_neither_its_entry_nor_its_key(store):
    head = store.head("s")
    append(store, b"won")
    with pytest.raises(Conflict):
        append(store, b"lost", b"key", head=head)
    assert (log(store), list(store.keys(head))) == ([b"first", b"won"], [])


def test_only_the_newest_keys_are_kept(store):
    append(store, b"", b"z")
    append(store, b"", b"y", b"x")
    assert [key.key.strip() for key in store.keys(store.head("s"))] == [b"y", b"x"]


def test_a_locked_block_that_fails_stores_nothing(store):
    def fail_halfway():
        with store.locked("s") as locked:
            append(locked, b"half", b"key")
            locked.head("absent")

    with pytest.raises(SessionNotFound):
        fail_halfway()
    assert log(store) == [b"first"]


def test_writers_of_many_sessions_each_get_their_own_outcome(store):
    def write(name):
        store.create(name, Contents("{}", b"0"))
        stale = store.head(name)
        for n in range(1, 10):
            append(store, b"%d" % n, name=name)
            with pytest.raises(Conflict):
                append(store, b"stale", head=stale)
        return b"".join(log(store, name=name))

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(write, "abcdefgh")) == {b"0123456789"}


def test_the_migrations_build_the_declared_schema(database):
    with database.read() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
        assert compare_metadata(context, metadata) == []


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        (f"UPDATE {VERSION_TABLE} SET version_num = '9999'", "newer release"),
        (f"DROP TABLE {VERSION_TABLE}", "did not make"),
    ],
)
def test_a_newer_or_foreign_database_is_refused(database, location, statement, cause):
    with database.write() as connection:
        connection.exec_driver_sql(statement)
    with pytest.raises(StorageUnavailable, match=cause):
        Database(location)


def test_a_file_that_is_no_database_is_refused_and_left_alone(tmp_path):
    (file := tmp_path / "notes.txt").write_text("words " * 100)
    with pytest.raises(StorageUnavailable, match="not a database"):
        Database(str(file))
    assert file.read_text() == "words " * 100


def test_a_location_is_shown_without_its_password():
    shown = describe_location("postgres://me:secret@127.0.0.1/td?password=secret")
    assert shown == "postgresql://me:***@127.0.0.1/td"
