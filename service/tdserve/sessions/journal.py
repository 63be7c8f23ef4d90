"""Keep one session's copy in memory in step with the database, which is the truth.

There is no undo. While a copy is ahead of the database the journal lets go of it, so any failure,
even a commit whose outcome is unknown, leaves the next call to load what was really stored.
"""

import logging
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

from tdserve.arrays import Columns, Events
from tdserve.episodes import Tally
from tdserve.errors import InvalidSnapshot, LimitExceeded, Problem, SessionDamaged
from tdserve.limits import Limits
from tdserve.sessions import bookmarks, records
from tdserve.sessions.session import Session
from tdserve.state import require
from tdserve.storage import Append, Blob, Conflict, Entry, Head, Key, Store
from tdserve.storage.encoding import Document, decode

T = TypeVar("T")

# A checkpoint is due when replaying the log would take longer than loading one, by these figures.
_REPLAY_ALLOWANCE_SECONDS = 0.1
_LOAD_BYTES_PER_SECOND = 100e6
# A session's log may outweigh it so many times, up to this size. Each checkpoint adds to what
# the database must write and then clear away.
_LOG_STATES, _LOG_BYTES = 4, 128 * 2**20
# The header and row of a log entry.
_ENTRY_BYTES = 500
# A batch this large is worth a thread, to learn it while it is being stored.
_BESIDE_BYTES = 2 * 2**20
# After losing a race for a session, take its lock first for this long.
_CONTENDED_SECONDS = 10

log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Copy:
    session: Session
    head: Head
    log_bytes: int = 0
    replay_seconds: float = 0.0

    @property
    def room(self) -> int:
        """The size from which a batch is better stored as a checkpoint."""
        saved = self.session.saved_bytes
        if self.replay_seconds > _REPLAY_ALLOWANCE_SECONDS + saved / _LOAD_BYTES_PER_SECOND:
            return 0
        longest_log = max(saved, min(_LOG_STATES * saved, _LOG_BYTES))
        return min(saved, longest_log - self.log_bytes) - _ENTRY_BYTES

    def timed(self, work: Callable[..., T], *arguments: object) -> T:
        """Do what a replay would have to do again."""
        started = time.thread_time()
        result = work(*arguments)
        self.replay_seconds += time.thread_time() - started
        return result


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
        update = copy.timed(copy.session.stage, batch)
        self._copy = None
        # Along a path, the log holds only half of a batch.
        if batch.nbytes > _BESIDE_BYTES and batch.nbytes // 2 < copy.room:
            return self._append_beside(store, copy, batch, update, keys)
        tally = copy.timed(update)
        logged = records.write_batch(batch) if batch.nbytes < copy.room else None
        self._save(store.append, copy, logged, keys, time.time())
        return tally

    def _append_beside(
        self,
        store: Store,
        copy: _Copy,
        batch: Columns | Events,
        update: Callable[[], Tally | None],
        keys: Sequence[Key],
    ) -> Tally | None:
        """Store the entry's bulk while another thread learns. Nothing sees it before the commit."""
        with ThreadPoolExecutor(1, thread_name_prefix="learning") as beside:
            room, learning = copy.room, beside.submit(copy.timed, update)
            logged = records.write_batch(batch)
            if len(logged) < room:
                with store.appending(logged) as commit:
                    tally = learning.result()
                    if len(logged) < copy.room:  # Unless it took too long to be learnt again.
                        self._save(commit, copy, logged, keys, time.time())
                        return tally
        tally = learning.result()
        self._save(store.append, copy, None, keys, time.time())
        return tally

    def mark(self, store: Store, values: dict[str, str]) -> None:
        """Set bookmarks on top of `current`."""
        copy, self._copy = self._copy, None
        assert copy is not None
        copy.session.bookmarks.update(values)
        logged = records.write_bookmarks(values)
        self._save(store.append, copy, logged if len(logged) < copy.room else None, (), None)

    def checkpoint(self) -> None:
        """Fold the log into a checkpoint, unless another process has written since."""
        copy, self._copy = self._copy, None
        if copy and copy.log_bytes:
            try:
                self._save(self.store.append, copy, None, (), None)
            except Conflict:
                return

    def _save(
        self,
        commit: Callable[[Append], None],
        copy: _Copy,
        logged: Blob | None,
        keys: Sequence[Key],
        updated_at: float | None,
    ) -> None:
        """Store an entry for the log or, with none, a checkpoint."""
        if logged is None:
            data: Blob = records.write_checkpoint(copy.session)
            copy.log_bytes, copy.replay_seconds = 0, 0.0
        else:
            data = logged
            copy.log_bytes += len(data)
        entry = Append(copy.head, data, logged is None, copy.session.transitions, updated_at, keys)
        commit(entry)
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
        copy.timed(_apply, copy.session, document)
        copy.head = reached
        copy.log_bytes += len(entry.data)
        return copy


def _apply(session: Session, document: Document) -> None:
    if document.kind == records.BOOKMARKS:
        session.bookmarks.update(bookmarks.unpack(document.arrays))
    else:
        shape, policy = session.config.features.shape, session.policy
        update = session.stage(records.read_batch(document, shape, policy))
        update()
