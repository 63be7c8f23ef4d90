"""A SQLite file, which the threads of any number of processes write in turn."""

import errno
import os
import shutil
import sqlite3
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy import URL, Connection, event, select

from tdserve.storage.backend import LOCK_SECONDS, Backend, new_engine
from tdserve.storage.schema import sessions

if sys.platform != "win32":
    import fcntl
    import resource

_POLL_SECONDS = 0.001
"""How often a process asks for the turn that another has."""
_STINT_SECONDS = 0.02
"""How long a long job goes on before it lets any such process in."""
_PAGE_BYTES = 2**14
"""Of a new file. Each page costs system calls, and a small commit writes several whole."""
_LOG_BYTES = 16 * 2**20
"""Of the disk, kept free for the write-ahead log, which is copied back at half this size."""

_PAGES = "SELECT * FROM pragma_page_size, pragma_page_count, pragma_freelist_count"
_PRAGMAS = (
    "synchronous = FULL",  # In WAL mode anything less lets a power cut undo a commit.
    "fullfsync = ON",  # macOS does not flush the drive without it.
    "foreign_keys = ON",
    "secure_delete = OFF",  # Some builds zero each superseded checkpoint, doubling the writes.
    f"journal_size_limit = {64 * 2**20}",
)


class SQLite(Backend):
    one_writer = True
    begin_snapshot = "BEGIN"
    begin_write = "BEGIN IMMEDIATE"

    def __init__(self, location: str) -> None:
        self.place = str(Path(location).expanduser().absolute())
        url = URL.create("sqlite", database=self.place)
        self.engine = new_engine(url, "named", timeout=LOCK_SECONDS)
        event.listen(self.engine, "connect", _configure)
        self._threads = threading.Lock()
        self._waiting: set[int] = set()
        """The threads that want the turn."""
        self._gave_way = time.monotonic()
        self._lock_file: int | None = None

    def prepare(self) -> None:
        Path(self.place).parent.mkdir(parents=True, exist_ok=True)

    @contextmanager
    def turn(self) -> Iterator[None]:
        """SQLite's own lock ends before the commit copies its log back into the file.

        Before 3.51.3, another process's commit at that moment can corrupt the database
        (https://sqlite.org/wal.html#walresetbug). This lock covers both.
        """
        deadline = time.monotonic() + LOCK_SECONDS
        self._waiting.add(threading.get_ident())
        acquired = self._threads.acquire(timeout=LOCK_SECONDS)
        self._waiting.discard(threading.get_ident())
        if not acquired:
            raise TimeoutError("database is locked")
        try:
            with self._among_processes(deadline):
                yield
        finally:
            self._threads.release()

    def give_way(self) -> None:
        """At once to a thread. Another process cannot be seen waiting, so to that now and then."""
        if self._waiting or time.monotonic() > self._gave_way + _STINT_SECONDS:
            time.sleep(2 * _POLL_SECONDS)
            self._gave_way = time.monotonic()

    @contextmanager
    def _among_processes(self, deadline: float) -> Iterator[None]:
        if sys.platform == "win32":  # There the server has one worker.
            yield
            return
        if self._lock_file is None:
            # Not the database's own file: to close that would drop SQLite's locks on it.
            path = f"{os.path.realpath(self.place)}-lock"
            self._lock_file = os.open(path, os.O_RDONLY | os.O_CREAT, 0o644)
        while True:
            try:
                fcntl.flock(self._lock_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise TimeoutError("database is locked") from None
                time.sleep(_POLL_SECONDS)
        try:
            yield
        finally:
            fcntl.flock(self._lock_file, fcntl.LOCK_UN)

    def check_writable(self, connection: Connection) -> None:
        connection.execute(select(sessions.c.id).limit(1)).first()
        if not os.access(self.place, os.W_OK):
            raise PermissionError("its file is read-only, or gone")

    def check_room(self, connection: Connection, size: int) -> None:
        """Parts that are committed and then do not fit the file would block the log for all."""
        page, pages, free_pages = connection.exec_driver_sql(_PAGES).one()
        room = shutil.disk_usage(self.place).free - _LOG_BYTES
        if sys.platform != "win32":
            longest = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
            room = room if longest == resource.RLIM_INFINITY else min(room, longest - page * pages)
        if size > max(room, 0) + page * free_pages:
            raise OSError(errno.ENOSPC, "database or disk is full")

    def close(self) -> None:
        super().close()
        if self._lock_file is not None:
            os.close(self._lock_file)
            self._lock_file = None


def _configure(connection: sqlite3.Connection, _: object) -> None:
    connection.execute(f"PRAGMA page_size = {_PAGE_BYTES}")
    _enter_wal_mode(connection)
    for pragma in _PRAGMAS:
        connection.execute(f"PRAGMA {pragma}")
    (page,) = connection.execute("PRAGMA page_size").fetchone()
    connection.execute(f"PRAGMA wal_autocheckpoint = {_LOG_BYTES // 2 // page}")


def _enter_wal_mode(connection: sqlite3.Connection) -> None:
    """Two processes that switch a new file at once get SQLITE_BUSY without the usual wait."""
    deadline = time.monotonic() + LOCK_SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.01)
        else:
            return
