"""Sessions as a log of opaque entries, with their idempotency keys and snapshots."""

import copy
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Self

from sqlalchemy import ColumnElement, Connection, delete, exc, func, insert, select, update

from tdserve.errors import SessionNotFound
from tdserve.storage import bundles, log
from tdserve.storage.bundles import Bundles, BundlesWithin, Connect
from tdserve.storage.database import Database
from tdserve.storage.findings import UNEXAMINED
from tdserve.storage.group_commit import GroupCommit
from tdserve.storage.log import Outcome
from tdserve.storage.rows import (
    Append,
    Blob,
    Contents,
    Entry,
    Head,
    PackedKeys,
    SessionRow,
    SnapshotRow,
    Value,
    random_id,
)
from tdserve.storage.schema import configs, sessions
from tdserve.storage.shelf import Shelf

_ROW_BYTES = 300
"""About what a write adds for its entry's row, and for each key's."""

_ROWS = select(
    sessions.c.name,
    configs.c.config,
    sessions.c.transitions,
    sessions.c.created_at,
    sessions.c.updated_at,
).join_from(sessions, configs, isouter=True)


class Conflict(Exception):
    """Another process wrote the session first. Nothing was stored."""


class _Done(Exception):
    """There turned out to be nothing to change. Leaving so discards what was staged."""


class Store:
    def __init__(self, database: Database, max_keys: int) -> None:
        self._read: Connect = database.read
        self._write: Connect = database.write
        self._backend = backend = database.backend
        self._max_keys = max_keys
        self._bundles = Bundles(database.write, backend)
        # PostgreSQL groups concurrent commits itself.
        self._shared_commit = GroupCommit(self._append_all) if backend.one_writer else None

    def head(self, name: str) -> Head:
        with self._read() as connection:
            return _head(connection, name)

    def describe(self, name: str) -> SessionRow:
        with self._read() as connection:
            row = connection.execute(_ROWS.where(sessions.c.name == name)).first()
        if row is None:
            raise _missing(name)
        return SessionRow(*row)

    def page(self, after: str, limit: int, search: str) -> tuple[list[SessionRow], int]:
        """The sessions past `after` whose names hold `search`, and how many match in all."""
        if not search.isascii():  # Names are, and the database's encoding may allow no more.
            return [], 0
        matches: ColumnElement[bool] = sessions.c.name.icontains(search, autoescape=True)
        page = _ROWS.where(matches, sessions.c.name > after).order_by(sessions.c.name).limit(limit)
        with self._read() as connection:
            rows = [SessionRow(*row) for row in connection.execute(page)]
            return rows, connection.execute(select(func.count()).where(matches)).scalar_one()

    def log(self, name: str, since: Head | None) -> tuple[Head, list[Entry]]:
        """The head, and the entries that lead to it from `since` or else from a checkpoint."""
        with self._read() as connection:
            head, entries = log.read(connection, name, since)
        if head is None:
            raise _missing(name)
        return head, entries

    def keys(self, head: Head) -> PackedKeys:
        """Every remembered key, oldest first."""
        with self._read() as connection:
            return log.all_keys(connection, head.keyring)

    def find_keys(self, head: Head, wanted: Sequence[bytes]) -> dict[bytes, bytes]:
        """The body's digest for each wanted key that the session remembers."""
        if not wanted:
            return {}
        with self._read() as connection:
            return log.find_keys(connection, head.keyring, wanted)

    def append(self, entry: Append) -> None:
        with self.appending(entry.data) as commit:
            commit(entry)

    @contextmanager
    def appending(self, data: Blob) -> Iterator[Callable[[Append], None]]:
        """Store the bulk of an entry's data. It is discarded unless the block commits the entry."""
        outcome = None

        def commit(entry: Append) -> None:
            nonlocal outcome
            item, shared = (entry, value), self._shared_commit
            outcome = shared(item) if shared else self._append_all([item])[0]
            if outcome is Outcome.CONFLICT:
                raise Conflict
            self._backend.wrote(len(data) + _ROW_BYTES * (1 + len(entry.keys)))

        with suppress(_Done), self._bundles.value(data) as value:
            yield commit
            if outcome is None:
                raise _Done
        if outcome is Outcome.SUPERSEDED:
            self._bundles.sweep()

    @contextmanager
    def locked(self, name: str) -> Iterator[Self]:
        """A store whose calls share one transaction, during which nobody else writes `name`."""
        with self._write() as connection:
            _head(connection, name, lock=True)
            bound = copy.copy(self)
            bound._read = bound._write = lambda: nullcontext(connection)
            bound._bundles = within = BundlesWithin(connection, self._backend)
            bound._shared_commit = None
            yield bound
        if within.sweep_is_due:
            self._bundles.sweep()

    def create(self, name: str, contents: Contents, request: bytes | None = None) -> bool:
        """Store a new session. False where the name is taken."""
        with self._read() as connection:
            if log.head(connection, name):
                return False
        head, now = Head(random_id(), version=0, stamp=0, key_count=0, keyring=0), time.time()
        row = {**head._asdict(), "name": name, "transitions": 0}
        try:
            with self._staged(contents) as install, self._write() as connection:
                connection.execute(insert(sessions), {**row, "created_at": now, "updated_at": now})
                install(connection, head, request)
        except exc.IntegrityError:
            return False
        return True

    def replace(self, name: str, contents: Contents, request: bytes | None) -> None:
        """Swap all of a session but its snapshots, unless this same request already did."""
        with (
            suppress(_Done),
            self._staged(contents) as install,
            self._changing(name) as (connection, head),
        ):
            if _installed_by(connection, name, request):
                raise _Done
            log.let_keys_loose(connection, head.id)
            install(connection, head, request)

    def installed_by(self, name: str, request: bytes | None) -> bool:
        """Whether `request` is the upload or restore that the session last started from."""
        with self._read() as connection:
            return _installed_by(connection, name, request)

    def delete(self, name: str) -> None:
        with self._changing(name) as (connection, head):
            log.let_keys_loose(connection, head.id)
            log.drop_entries(connection, head.id)
            Shelf(connection, head.id).clear()
            connection.execute(delete(sessions).where(sessions.c.id == head.id))

    @contextmanager
    def snapshots(self, name: str) -> Iterator[Shelf]:
        """The session's snapshots, to be read."""
        with self._read() as connection:
            yield Shelf(connection, _head(connection, name).id)

    def add_snapshot(
        self, name: str, row: SnapshotRow, data: bytes, most: int
    ) -> dict[str, SnapshotRow]:
        """Unless the session has `most` already, or one of this id. Returns those that it has."""
        with (
            suppress(_Done),
            self._bundles.value(data) as value,
            self._changing(name) as (connection, head),
        ):
            shelf = Shelf(connection, head.id)
            rows = {stored.id: stored for stored in shelf.rows()}
            if row.id in rows or len(rows) >= most:
                raise _Done
            shelf.add(rows.setdefault(row.id, row), value)
            self._backend.wrote(len(data))
        return rows

    def delete_snapshot(self, name: str, snapshot: str) -> None:
        with self._changing(name) as (connection, head):
            Shelf(connection, head.id).delete(snapshot)

    @contextmanager
    def _changing(self, name: str) -> Iterator[tuple[Connection, Head]]:
        """A transaction with the session locked, and then a sweep of what it let loose."""
        with self._write() as connection:
            yield connection, _head(connection, name, lock=True)
        self._bundles.sweep()

    def _append_all(self, items: Sequence[tuple[Append, Value]]) -> list[Outcome]:
        with self._write() as connection:
            return [log.append(connection, *item, self._max_keys) for item in items]

    @contextmanager
    def _staged(
        self, contents: Contents
    ) -> Iterator[Callable[[Connection, Head, bytes | None], None]]:
        """Store the bulk of a session, and give the short step that makes it the session's."""
        keys = contents.keys[-self._max_keys :]

        def install(connection: Connection, head: Head, request: bytes | None) -> None:
            connection.execute(delete(configs).where(configs.c.session_id == head.id))
            connection.execute(insert(configs), {"session_id": head.id, "config": contents.config})
            bundles.attach(connection, keyring)
            own = {"installed_by": request, "keyring": keyring or random_id()}
            own |= UNEXAMINED
            connection.execute(update(sessions).where(sessions.c.id == head.id), own)
            entry = Append(
                head._replace(key_count=len(keys)),
                contents.checkpoint,
                is_checkpoint=True,
                transitions=contents.transitions,
                updated_at=time.time(),
            )
            log.append(connection, entry, value, self._max_keys)

        with (
            self._bundles.keyring(keys) as keyring,
            self._bundles.value(contents.checkpoint) as value,
        ):
            yield install
        self._backend.wrote(len(contents.checkpoint) + _ROW_BYTES * len(keys))


def _installed_by(connection: Connection, name: str, request: bytes | None) -> bool:
    query = select(sessions.c.installed_by).where(sessions.c.name == name)
    return request is not None and connection.scalar(query) == request


def _missing(name: str) -> SessionNotFound:
    return SessionNotFound(f"No session is named {name!r}. Create it with PUT /v1/sessions/{name}.")


def _head(connection: Connection, name: str, *, lock: bool = False) -> Head:
    if (head := log.head(connection, name, lock=lock)) is None:
        raise _missing(name)
    return head
