"""Large values and many keys go in and out a little at a time, and still all at once."""

import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest
from sqlalchemy import event

from tdserve.errors import StorageUnavailable
from tdserve.storage import (
    Append,
    Conflict,
    Contents,
    Database,
    Key,
    SnapshotRow,
    Store,
    bundles,
    log,
)
from tdserve.storage.bundles import KEYS_AT_ONCE, PART_BYTES
from tdserve.storage.statements import run

TABLES = ("parts", "idempotency_keys", "loose_bundles")


@pytest.fixture
def database(backend, new_database):
    with closing(Database(new_database(backend))) as opened:
        yield opened


@pytest.fixture
def store(database):
    store = Store(database, max_keys=10_000)
    store.create("s", Contents("{}", blob(2.5), keys=keys(1200)))
    return store


def blob(parts, seed=0):
    return random.Random(seed).randbytes(int(parts * PART_BYTES))


def keys(count, seed=0):
    draw = random.Random(seed).randbytes
    return [Key(draw(16), draw(16)) for _ in range(count)]


def counts(database):
    with database.read() as connection:
        return [connection.exec_driver_sql(f"SELECT count(*) FROM {t}").scalar() for t in TABLES]


def contents(store):
    head, entries = store.log("s", None)
    return [entry.data for entry in entries], list(store.keys(head))


def snapshot(store, data, id="a", most=5):
    return store.add_snapshot("s", SnapshotRow(id, 0, len(data), 1.0), data, most)


@pytest.mark.parametrize("extra", [-1, 0, 1])
def test_a_value_comes_back_whole_at_any_length(store, extra):
    for parts in 1, 2:
        data = blob(3, seed=parts)[: parts * PART_BYTES + extra]
        store.append(Append(store.head("s"), data, False, 0))
        snapshot(store, data, id=str(parts))
        with store.snapshots("s") as shelf:
            assert shelf.read(str(parts)) == contents(store)[0][-1] == data


def test_nothing_is_left_of_what_is_superseded_refused_or_deleted(store, database):
    stale = store.head("s")
    store.append(Append(stale, blob(3.5), False, 0))
    assert counts(database) == [3 + 4, 1200, 0]
    with store.locked("s") as locked:
        locked.append(Append(locked.head("s"), blob(1.5), True, 0))
    assert counts(database) == [2, 1200, 0]
    with pytest.raises(Conflict):
        store.append(Append(stale, blob(2.5), True, 0))
    assert not store.create("s", Contents("{}", blob(2.5), keys=keys(900)))
    for _ in range(2):
        store.replace("s", Contents("{}", blob(2.5, seed=1), keys=keys(700, seed=1)), b"request")
        snapshot(store, blob(1.5))
    snapshot(store, blob(1.5), id="too many", most=1)
    assert counts(database) == [3 + 2, 700, 0]
    assert contents(store) == ([blob(2.5, seed=1)], keys(700, seed=1))
    snapshot(store, blob(1.5), id="b")
    store.delete_snapshot("s", "a")
    assert counts(database) == [3 + 2, 700, 0]
    store.delete("s")
    assert counts(database) == [0, 0, 0]


def test_an_entry_that_is_not_committed_is_never_seen_and_leaves_nothing(store, database):
    before = contents(store)
    with store.appending(blob(1.5)):
        assert counts(database) == [3 + 2, 1200, 1]
        assert contents(store) == before
    assert (counts(database), contents(store)) == ([3, 1200, 0], before)


def test_restored_keys_are_forgotten_oldest_first(database):
    store = Store(database, max_keys=1000)
    store.create("s", Contents("{}", b"state", keys=keys(1200)))
    store.append(Append(store.head("s"), b"batch", False, 0, keys=keys(3, seed=1)))
    assert contents(store)[1] == keys(1200)[203:] + keys(3, seed=1)


def test_a_restore_that_fails_at_any_commit_is_whole_or_absent(store, database):
    old, new = contents(store), Contents("{}", blob(2.5, seed=1), keys=keys(600, seed=1))
    budget = [0]

    def commit(_):
        budget[0] -= 1
        if budget[0] < 0:
            raise StorageUnavailable("The power is off.")

    outcomes = []
    for commits in range(10):
        budget[0] = commits
        event.listen(database.backend.engine, "commit", commit)
        with suppress(StorageUnavailable):
            store.replace("s", new, None)
        event.remove(database.backend.engine, "commit", commit)
        store._bundles.sweep()
        outcomes.append([old, ([new.checkpoint], new.keys)].index(contents(store)))
    assert outcomes == [0] * 7 + [1] * 3  # Three steps of keys, three of parts, and the swap.
    store.delete("s")
    assert counts(database) == [0, 0, 0]


def test_a_bundle_that_was_swept_while_it_waited_is_never_attached(store, database, monkeypatch):
    staging = bundles.Bundles(database.write, database.backend)
    with staging.value(blob(9.5)) as value:
        staging.sweep()
        assert counts(database) == [3 + 10, 1200, 1]
        monkeypatch.setattr(bundles, "_ABANDONED_SECONDS", -1)
        with database.write() as connection:
            bundles._sweep_some(connection)
        with (
            pytest.raises(StorageUnavailable, match="cleared away"),
            database.write() as connection,
        ):
            bundles.attach(connection, value.bundle)


def test_no_transaction_carries_more_than_a_step(store, database, monkeypatch):
    steps = [[0, 0]]

    def counted(connection, statement, *rows):
        steps[-1][0] += sum("digest" in row for row in rows)
        steps[-1][1] += sum(len(row.get("data", b"")) for row in rows)
        return run(connection, statement, *rows)

    for module in bundles, log:
        monkeypatch.setattr(module, "run", counted)
    event.listen(database.backend.engine, "commit", lambda _: steps.append([0, 0]))
    store.replace("s", Contents("{}", blob(5.5), keys=keys(3000)), None)
    snapshot(store, blob(5.5))
    assert [max(column) for column in zip(*steps, strict=True)] == [KEYS_AT_ONCE, PART_BYTES]


def test_a_reader_never_sees_half_a_checkpoint(store):
    versions = [blob(2.5, seed) for seed in range(4)]

    def write():
        for data in versions * 4:
            store.append(Append(store.head("s"), data, True, 0))

    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(write)
        while not writing.done():
            assert store.log("s", None)[1][0].data in versions
        writing.result()


def test_a_sqlite_writer_keeps_other_processes_out_until_its_commit_has_returned(new_database):
    location = new_database()
    other = (
        "import sys; from tdserve.storage import sqlite; sqlite.LOCK_SECONDS = 0.05\n"
        "with sqlite.SQLite(sys.argv[1]).turn(): pass"
    )

    def others_turn():
        return subprocess.run([sys.executable, "-c", other, location], capture_output=True).stderr

    with closing(Database(location)) as database:
        refusals = []
        event.listen(database.backend.engine, "checkin", lambda *_: refusals.append(others_turn()))
        with database.write() as connection:
            connection.exec_driver_sql("DELETE FROM parts")
        assert b"database is locked" in refusals[0]
        assert others_turn() == b""


def test_a_connection_lost_under_a_lock_is_reported_as_that(postgres):
    with closing(Database(postgres.new_database())) as database:
        store = Store(database, 1)
        store.create("s", Contents("{}", b"first"))

        def write():
            with store.locked("s") as locked, locked._write() as connection:
                head = locked.head("s")
                connection.connection.driver_connection.pgconn.finish()
                locked.append(Append(head, blob(2.5), True, 0))

        with pytest.raises(StorageUnavailable):
            write()
        assert contents(store)[0] == [b"first"]
