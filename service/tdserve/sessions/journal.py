"""Keep one session's copy in memory in step with the database, which is the truth.

There is no undo. While a copy is ahead of the database the journal lets go of it, so any failure,
even a commit whose outcome is unknown, leaves the next call to load what was really stored.
"""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from tdserve.arrays import Columns, Events
from tdserve.episodes import Tally
from tdserve.errors import InvalidSnapshot, LimitExceeded, Problem, SessionDamaged
from tdserve.limits import Limits
from tdserve.sessions import bookmarks, records
from tdserve.sessions.session import Session
from tdserve.state import require
from tdserve.storage import Append, Conflict, Entry, Head, Key, Store
from tdserve.storage.encoding import decode

T = TypeVar("T")

# A checkpoint is due when replaying the log would take longer than loading one, by these figures.
_REPLAY_ALLOWANCE_SECONDS = 0.1
_LOAD_BYTES_PER_SECOND = 100e6
# A small session's log may outweigh it so many times, up to this size. Each checkpoint adds to what
# the database must write and then clear away.
_LOG_STATES, _LOG_BYTES = 4, 8 * 2**20
# The header and row of a log entry.
_ENTRY_BYTES = 500
# After losing a race for a session, take its lock first for this long.
_CONTENDED_SECONDS = 10

log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Copy:
    session: Session
    head: Head
    log_bytes: int = 0
    replay_seconds: float = 0.0

    def wants_checkpoint(self, batch_bytes: int) -> bool:
        saved, entry = self.session.saved_bytes, batch_bytes + _ENTRY_BYTES
        return (
            entry >= saved
            or self.log_bytes + entry >= max(saved, min(_LOG_STATES * saved, _LOG_BYTES))
            or self.replay_seconds > _REPLAY_ALLOWANCE_SECONDS + saved / _LOAD_BYTES_PER_SECOND
        )


class Journal:
    """Its methods block, and one thread at a time may call them."""

    def __init__(self, store: Store, name: str, limits: Limits) -> None:
        self.name = name
        self.store = store
        self.limits = limits
        self._copy: _Copy | None = None
        self._contended_until = 0.0

    @property
    def nbytes(self) -> int:
        return self._copy.session.nbytes if self._copy else 0

    def forget(self) -> None:
        self._copy = None

    def current(self, store: Store | None = None) -> tuple[Session, Head]:
        """The session with every write that any process has acknowledged."""
        store = store or self.store
        copy, self._copy = self._copy, None
        head, entries = store.log(self.name, since=copy.head if copy else None)
        if copy is None or copy.head != head:
            copy = self._replay(copy, entries, head)
        self._copy = copy
        return copy.session, head

    def transact(self, action: Callable[[Store], T]) -> T:
        """Run an action that may raise `Conflict`: at first without a lock, then with one."""
        if time.monotonic() > self._contended_until:
            try:
                return action(self.store)
            except Conflict:
                self._contended_until = time.monotonic() + _CONTENDED_SECONDS
        with self.store.locked(self.name) as store:
            result = action(store)
            uncommitted, self._copy = self._copy, None
        self._copy = uncommitted
        return result

    def append(self, store: Store, batch: Columns | Events, keys: Sequence[Key]) -> Tally | None:
        """Learn a batch on top of `current`, and store it or the new state, whichever is less."""
        copy = self._copy
        assert copy is not None
        started = time.thread_time()
        update = copy.session.stage(batch)
        self._copy = None
        tally = update()
        copy.replay_seconds += time.thread_time() - started
        logged = None if copy.wants_checkpoint(batch.nbytes) else records.write_batch(batch)
        self._save(store, copy, logged, keys, time.time())
        return tally

    def mark(self, store: Store, values: dict[str, str]) -> None:
        """Set bookmarks on top of `current`."""
        copy, self._copy = self._copy, None
        assert copy is not None
        copy.session.bookmarks.update(values)
        logged = records.write_bookmarks(values)
        self._save(store, copy, None if copy.wants_checkpoint(len(logged)) else logged, (), None)

    def checkpoint(self) -> None:
        """Fold the log into a checkpoint, unless another process has written since."""
        copy, self._copy = self._copy, None
        if copy and copy.log_bytes:
            try:
                self._save(self.store, copy, None, (), None)
            except Conflict:
                return

    def _save(
        self,
        store: Store,
        copy: _Copy,
        logged: bytes | None,
        keys: Sequence[Key],
        updated_at: float | None,
    ) -> None:
        """Store an entry for the log or, with none, a checkpoint."""
        if logged is None:
            data = records.write_checkpoint(copy.session)
            copy.log_bytes, copy.replay_seconds = 0, 0.0
        else:
            data = logged
            copy.log_bytes += len(data)
        entry = Append(copy.head, data, logged is None, copy.session.transitions, updated_at, keys)
        store.append(entry)
        copy.head = entry.next_head
        self._copy = copy

    def _replay(self, copy: _Copy | None, entries: list[Entry], head: Head) -> _Copy:
        try:
            for entry in entries:
                copy = self._replay_entry(copy, entry, head)
            if copy is None or copy.head != head:
                raise InvalidSnapshot("The end of its log is missing.")
        except LimitExceeded:
            raise  # The limits were lowered. The data is sound.
        except Problem as error:
            log.error("Session %s is damaged: %s", self.name, error.detail)
            raise SessionDamaged(
                f"The stored state of {self.name!r} cannot be read. {error.detail} "
                "Restore a snapshot, upload one with ?replace=true, or delete the session."
            ) from None
        return copy

    def _replay_entry(self, copy: _Copy | None, entry: Entry, head: Head) -> _Copy:
        document, reached = decode(entry.data), head._replace(version=entry.version)
        if document.kind == records.CHECKPOINT:
            return _Copy(records.read_session(document, self.limits), reached)
        require(copy and entry.version == copy.head.version + 1, "its log has a gap")
        assert copy is not None
        session, started = copy.session, time.thread_time()
        if document.kind == records.BOOKMARKS:
            session.bookmarks.update(bookmarks.unpack(document.arrays))
        else:
            shape, policy = session.config.features.shape, session.events.rules.policy
            update = session.stage(records.read_batch(document, shape, policy))
            update()
        copy.head = reached
        copy.log_bytes += len(entry.data)
        copy.replay_seconds += time.thread_time() - started
        return copy
