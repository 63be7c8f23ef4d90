"""Connections and transactions: all that differs between SQLite and PostgreSQL."""

import logging
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from sqlalchemy import URL, Connection, Engine, create_engine, event, exc, make_url

from tdserve.errors import StorageUnavailable
from tdserve.storage.migrations import upgrade

MAX_CONNECTIONS = 16
_LOCK_SECONDS = 30

_SQLITE_PRAGMAS = (
    "synchronous = FULL",  # In WAL mode anything less lets a power cut undo a commit.
    "fullfsync = ON",  # macOS does not flush the drive without it.
    "foreign_keys = ON",
    "secure_delete = OFF",  # Some builds zero each superseded checkpoint, doubling the writes.
    f"journal_size_limit = {64 * 2**20}",
)

# So that a database that has gone silent gives an error and not a hang. The URL can override them.
_POSTGRES_DEFAULTS = {
    "application_name": "tdserve",
    "connect_timeout": "5",
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "keepalives_count": "3",
    "tcp_user_timeout": "15000",
    "options": f"-c lock_timeout={_LOCK_SECONDS}s -c idle_in_transaction_session_timeout=120s",
}

log = logging.getLogger(__name__)


def describe_location(location: str) -> str:
    """Where the data lives, without a password."""
    url = _parse(location)
    if url.get_backend_name() == "sqlite":
        return str(url.database)
    return url.set(drivername="postgresql", query={}).render_as_string(hide_password=True)


class Database:
    """A SQLite file or a `postgresql://` URL, with its tables brought up to date on opening."""

    def __init__(self, location: str) -> None:
        url = _parse(location)
        self.is_sqlite = url.get_backend_name() == "sqlite"
        self._engine = _open_sqlite(url) if self.is_sqlite else _open_postgres(url)
        # Whatever the server's default: the loser of a race must see what the winner wrote.
        self._begin = (
            "BEGIN IMMEDIATE" if self.is_sqlite else "BEGIN ISOLATION LEVEL READ COMMITTED"
        )
        # SQLite has one writer at a time, and would make the others poll for their turn.
        self._turn: AbstractContextManager[object] = (
            threading.Lock() if self.is_sqlite else nullcontext()
        )
        try:
            with self.write() as connection:
                self.is_new = upgrade(connection)
        except StorageUnavailable as error:
            self.close()
            cause = _first_line(error.__cause__) if error.__cause__ else error.detail
            raise StorageUnavailable(
                f"Cannot open {describe_location(location)}: {cause}"
            ) from None

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """A connection on which each statement sees all that was committed before it."""
        try:
            with self._engine.connect() as connection:
                yield connection
        except (exc.IntegrityError, exc.ProgrammingError):
            raise  # A fault of the statement, not of the database.
        except (exc.DBAPIError, exc.TimeoutError) as error:
            log.warning("The database failed: %s", _first_line(error))
            raise StorageUnavailable(
                f"The database is unavailable ({_reason(error)}). "
                "Retry later, with the same Idempotency-Key if the request had one."
            ) from error

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """A transaction that is on disk when the block ends."""
        with self._turn, self.read() as connection:
            # Leaving early returns the connection to the pool, which rolls it back.
            connection.exec_driver_sql(self._begin)
            yield connection
            connection.commit()

    def close(self) -> None:
        self._engine.dispose()


def _parse(location: str) -> URL:
    scheme, separator, _ = location.partition("://")
    if not separator and location not in ("", ":memory:"):
        return URL.create("sqlite", database=str(Path(location).expanduser().absolute()))
    if scheme in ("postgresql", "postgres", "postgresql+psycopg"):
        try:
            return make_url(location).set(drivername="postgresql+psycopg")
        except (exc.ArgumentError, ValueError):
            pass
    raise StorageUnavailable(
        "The database must be a SQLite file's path, or postgresql://USER:PASSWORD@HOST:PORT/NAME."
    )


def _create_engine(url: URL, **connect_args: object) -> Engine:
    return create_engine(
        url,
        connect_args=connect_args,
        isolation_level="AUTOCOMMIT",  # A read is one statement, and `write` says BEGIN itself.
        paramstyle="named" if url.get_backend_name() == "sqlite" else None,
        pool_size=MAX_CONNECTIONS,
        max_overflow=0,
        pool_use_lifo=True,
        hide_parameters=True,
    )


def _open_postgres(url: URL) -> Engine:
    defaults = {name: value for name, value in _POSTGRES_DEFAULTS.items() if name not in url.query}
    return _create_engine(url, **defaults)


def _open_sqlite(url: URL) -> Engine:
    Path(str(url.database)).parent.mkdir(parents=True, exist_ok=True)
    engine = _create_engine(url, timeout=_LOCK_SECONDS)

    @event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _: object) -> None:
        _enter_wal_mode(connection)
        for pragma in _SQLITE_PRAGMAS:
            connection.execute(f"PRAGMA {pragma}")

    return engine


def _enter_wal_mode(connection: sqlite3.Connection) -> None:
    """Two processes that switch a new file at once get SQLITE_BUSY without the usual wait."""
    deadline = time.monotonic() + _LOCK_SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.01)
        else:
            return


def _first_line(error: BaseException) -> str:
    return str(getattr(error, "orig", error)).partition("\n")[0]


def _reason(error: BaseException) -> str:
    """The cause as a client may see it: PostgreSQL's own words can name hosts and users."""
    driver_error = getattr(error, "orig", error)
    if isinstance(driver_error, sqlite3.Error):
        return str(driver_error)
    return type(driver_error).__name__
