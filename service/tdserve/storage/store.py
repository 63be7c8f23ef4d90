"""Sessions as a log of opaque entries, with their idempotency keys and snapshots."""

import copy
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Self

from sqlalchemy import ColumnElement, Connection, delete, exc, func, insert, select, update

from tdserve.errors import SessionNotFound
from tdserve.storage import log
from tdserve.storage.database import Database
from tdserve.storage.group_commit import GroupCommit
from tdserve.storage.rows import Append, Contents, Entry, Head, Key, SessionRow, random_id
from tdserve.storage.schema import configs, sessions
from tdserve.storage.shelf import Shelf

Connect = Callable[[], AbstractContextManager[Connection]]

_ROWS = select(
    sessions.c.name,
    configs.c.config,
    sessions.c.transitions,
    sessions.c.created_at,
    sessions.c.updated_at,
).join_from(sessions, configs, isouter=True)


class Conflict(Exception):
    """Another process wrote the session first. Nothing was stored."""


class Store:
    def __init__(self, database: Database, max_keys: int) -> None:
        self._read: Connect = database.read
        self._write: Connect = database.write
        self._max_keys = max_keys
        # PostgreSQL groups concurrent commits itself.
        self._shared_commit = GroupCommit(self._append_all) if database.is_sqlite else None

    def ping(self) -> None:
        with self._read() as connection:
            connection.execute(select(sessions.c.id).limit(1)).first()

    def head(self, name: str) -> Head:
        with self._read() as connection:
            return _found(log.head(connection, name), name)

    def describe(self, name: str) -> SessionRow:
        with self._read() as connection:
            row = connection.execute(_ROWS.where(sessions.c.name == name)).first()
        if row is None:
            raise _missing(name)
        return SessionRow(*row)

    def page(self, after: str, limit: int, search: str) -> tuple[list[SessionRow], int]:
        """The sessions past `after` whose names hold `search`, and how many match in all."""
        matches: ColumnElement[bool] = sessions.c.name.icontains(search, autoescape=True)
        page = _ROWS.where(matches, sessions.c.name > after).order_by(sessions.c.name).limit(limit)
        with self._read() as connection:
            rows = [SessionRow(*row) for row in connection.execute(page)]
            return rows, connection.execute(select(func.count()).where(matches)).scalar_one()

    def log(self, name: str, since: Head | None) -> tuple[Head, list[Entry]]:
        """The head, and the entries that lead to it from `since` or else from a checkpoint."""
        with self._read() as connection:
            head, entries = log.read(connection, name, since)
        return _found(head, name), entries

    def keys(self, session: int) -> list[Key]:
        """Every remembered key, oldest first."""
        with self._read() as connection:
            return log.all_keys(connection, session)

    def find_keys(self, session: int, wanted: Sequence[bytes]) -> dict[bytes, bytes]:
        """The body's digest for each wanted key that the session remembers."""
        if not wanted:
            return {}
        with self._read() as connection:
            return log.find_keys(connection, session, wanted)

    def append(self, entry: Append) -> None:
        stored = self._shared_commit(entry) if self._shared_commit else self._append_all([entry])[0]
        if not stored:
            raise Conflict

    @contextmanager
    def locked(self, name: str) -> Iterator[Self]:
        """A store whose calls share one transaction, during which nobody else writes `name`."""
        with self._write() as connection:
            _found(log.head(connection, name, lock=True), name)
            bound = copy.copy(self)
            bound._read = bound._write = lambda: nullcontext(connection)
            bound._shared_commit = None
            yield bound

    def create(self, name: str, contents: Contents, request: bytes | None = None) -> bool:
        """Store a new session. False where the name is taken."""
        head, now = Head(id=random_id(), version=0, stamp=0, key_count=0), time.time()
        row = {**head._asdict(), "name": name, "transitions": 0}
        try:
            with self._write() as connection:
                connection.execute(insert(sessions), {**row, "created_at": now, "updated_at": now})
                self._install(connection, head, contents, request)
        except exc.IntegrityError:
            return False
        return True

    def replace(self, name: str, contents: Contents, request: bytes | None) -> None:
        """Swap all of a session but its snapshots, unless this same request already did."""
        with self.locked(name) as store, store._write() as connection:
            if not store.installed_by(name, request):
                self._install(connection, store.head(name), contents, request)

    def installed_by(self, name: str, request: bytes | None) -> bool:
        """Whether `request` is the upload or restore that the session last started from."""
        if request is None:
            return False
        query = select(sessions.c.installed_by).where(sessions.c.name == name)
        with self._read() as connection:
            return bool(connection.scalar(query) == request)

    def delete(self, name: str) -> None:
        with self._write() as connection:
            if not connection.execute(delete(sessions).where(sessions.c.name == name)).rowcount:
                raise _missing(name)

    @contextmanager
    def snapshots(self, name: str) -> Iterator[Shelf]:
        """The session's snapshots. To change them, ask a `locked` store."""
        with self._read() as connection:
            yield Shelf(connection, _found(log.head(connection, name), name).id)

    def _append_all(self, entries: Sequence[Append]) -> list[bool]:
        with self._write() as connection:
            return [log.append(connection, entry, self._max_keys) for entry in entries]

    def _install(
        self, connection: Connection, head: Head, contents: Contents, request: bytes | None
    ) -> None:
        connection.execute(delete(configs).where(configs.c.session_id == head.id))
        connection.execute(insert(configs), {"session_id": head.id, "config": contents.config})
        connection.execute(
            update(sessions).where(sessions.c.id == head.id), {"installed_by": request}
        )
        log.forget_keys(connection, head.id, before=head.key_count)
        entry = Append(
            head._replace(key_count=0),
            contents.checkpoint,
            is_checkpoint=True,
            transitions=contents.transitions,
            updated_at=time.time(),
            keys=contents.keys[-self._max_keys :],
        )
        log.append(connection, entry, self._max_keys)


def _missing(name: str) -> SessionNotFound:
    return SessionNotFound(f"No session is named {name!r}. Create it with PUT /v1/sessions/{name}.")


def _found(head: Head | None, name: str) -> Head:
    if head is None:
        raise _missing(name)
    return head
