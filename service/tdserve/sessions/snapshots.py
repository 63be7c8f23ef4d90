"""Whole sessions as files: take, list, restore and upload."""

import secrets
import time

import xxhash

from tdserve.errors import LimitExceeded, SessionExists
from tdserve.formats import Body
from tdserve.sessions import catalogue, records
from tdserve.sessions.journal import Journal
from tdserve.sessions.replies import SessionInfo, SnapshotInfo, SnapshotList, moment
from tdserve.storage import HASH_BYTES, Conflict, SnapshotRow, Store

_ID_BYTES = 8


def outline(journal: Journal) -> tuple[int, int]:
    """The present version's stamp, and about what its export would weigh."""
    session, head = journal.current()
    keys = min(head.key_count, journal.limits.max_idempotency_keys)
    return head.stamp, session.saved_bytes + 2 * HASH_BYTES * keys


def export(journal: Journal) -> bytes:
    return journal.transact(lambda store: _capture(journal, store)[0])


def take(journal: Journal, key: bytes | None) -> SnapshotInfo:
    """A key decides the snapshot's id, so a retry finds the snapshot that it took."""
    snapshot = (key or secrets.token_bytes())[:_ID_BYTES].hex()
    data, transitions = journal.transact(lambda store: _capture(journal, store))
    row = SnapshotRow(snapshot, transitions, len(data), time.time())
    rows = journal.store.add_snapshot(journal.name, row, data, journal.limits.max_snapshots)
    if snapshot not in rows:
        raise LimitExceeded(
            f"The session has {len(rows):,} snapshots, which is the limit "
            "(TDSERVE_MAX_SNAPSHOTS). Delete some."
        )
    return _info(rows[snapshot])


def list_all(store: Store, name: str) -> SnapshotList:
    with store.snapshots(name) as shelf:
        return SnapshotList(snapshots=[_info(row) for row in shelf.rows()])


def download(store: Store, name: str, snapshot: str) -> bytes:
    with store.snapshots(name) as shelf:
        return shelf.read(snapshot)


def find(store: Store, name: str, snapshot: str) -> SnapshotRow:
    with store.snapshots(name) as shelf:
        return shelf.find(snapshot)


def restore(journal: Journal, snapshot: str, key: bytes | None) -> SessionInfo:
    """Reads nothing of the session's present state, so it also mends a damaged one."""
    store, name = journal.store, journal.name
    data = download(store, name, snapshot)
    contents = records.read_snapshot(data, journal.limits)
    journal.forget()
    store.replace(name, contents, _request(key, data))
    return catalogue.describe(store, name)


def upload(
    journal: Journal, body: Body, replace: bool, key: bytes | None
) -> tuple[SessionInfo, bool]:
    """The session, and whether it is new."""
    store, name = journal.store, journal.name
    contents = records.read_snapshot(bytes(body), journal.limits)
    request = _request(key, body)
    journal.forget()
    if not (created := store.create(name, contents, request)):
        if replace:
            store.replace(name, contents, request)
        elif not store.installed_by(name, request):
            raise SessionExists(
                f"Session {name!r} exists. Use another name, or add ?replace=true to overwrite it."
            )
    return catalogue.describe(store, name), created


def _capture(journal: Journal, store: Store) -> tuple[bytes, int]:
    session, head = journal.current(store)
    keys = store.keys(head)
    if store.head(journal.name) != head:
        raise Conflict  # The keys may be of a later moment than the state.
    return records.write_snapshot(session, keys), session.transitions


def _request(key: bytes | None, file: Body) -> bytes | None:
    """What makes an upload or a restore a retry: the same key for the same file."""
    return key and key + xxhash.xxh3_128_digest(file)


def _info(row: SnapshotRow) -> SnapshotInfo:
    return SnapshotInfo(
        id=row.id, transitions=row.transitions, bytes=row.size, created_at=moment(row.created_at)
    )
