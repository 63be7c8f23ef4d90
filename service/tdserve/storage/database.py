"""Connections and transactions, and every failure of them as one error."""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sqlalchemy import Connection, exc

from tdserve.errors import StorageUnavailable
from tdserve.storage.backend import Backend
from tdserve.storage.migrations import upgrade
from tdserve.storage.sqlite import SQLite

_POSTGRES_SCHEMES = ("postgresql", "postgres", "postgresql+psycopg")
_NO_RIGHT = "42501"  # PostgreSQL's insufficient_privilege

log = logging.getLogger(__name__)


def describe_location(location: str) -> str:
    """Where the data lives, without a password."""
    return _backend(location).place


class Database:
    """A SQLite file or a `postgresql://` URL."""

    def __init__(self, location: str, *, migrate: bool = True) -> None:
        """Unless it is to `migrate` the tables, it connects only when first used."""
        self.backend = _backend(location)
        self.is_new = migrate and self._migrate()

    def _migrate(self) -> bool:
        self.backend.prepare()
        try:
            with self.explained(), self.write() as connection:
                return upgrade(connection)
        except StorageUnavailable:
            self.close()
            raise

    @contextmanager
    def explained(self) -> Iterator[None]:
        """For the operator, who may see the database's own words."""
        try:
            yield
        except StorageUnavailable as error:
            cause = _first_line(error.__cause__) if error.__cause__ else error.detail
            if _lacks_right(error.__cause__):
                cause += (
                    ". The role must be able to create and own tdserve's tables. Make it the "
                    "database's owner, or run `tdserve serve` once as the owner and then grant it "
                    "SELECT, INSERT, UPDATE and DELETE on them."
                )
            raise StorageUnavailable(f"Cannot use {self.backend.place}: {cause}") from None

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """A connection on which each statement sees all that was committed before it."""
        with _refusing(), self.backend.engine.connect() as connection:
            yield connection

    @contextmanager
    def snapshot(self) -> Iterator[Connection]:
        """A connection that sees one moment throughout, and holds up no writer."""
        with self.read() as connection:
            connection.exec_driver_sql(self.backend.begin_snapshot)
            yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """A transaction that is on disk when the block ends."""
        with _refusing(), self.backend.turn(), self.backend.engine.connect() as connection:
            # Leaving early returns the connection to the pool, which rolls it back.
            connection.exec_driver_sql(self.backend.begin_write)
            yield connection
            try:
                connection.commit()
            except BaseException:
                if not connection.invalidated:  # The pool would take it back in mid-transaction.
                    with suppress(Exception):
                        connection.connection.rollback()
                raise

    def check_writable(self) -> None:
        with self.read() as connection:
            self.backend.check_writable(connection)

    def close(self) -> None:
        self.backend.close()


def _backend(location: str) -> Backend:
    scheme, separator, _ = location.partition("://")
    if not separator and location not in ("", ":memory:"):
        return SQLite(location)
    if scheme in _POSTGRES_SCHEMES:
        from tdserve.storage.postgres import Postgres  # Its driver is slow to import.

        with suppress(ValueError, exc.ArgumentError):
            return Postgres(location)
    raise StorageUnavailable(
        "The database must be a SQLite file's path, or postgresql://USER:PASSWORD@HOST:PORT/NAME."
    )


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except (exc.IntegrityError, sqlite3.IntegrityError):
        raise  # A fault of the statement, not of the database.
    except (exc.DBAPIError, exc.TimeoutError, sqlite3.Error, OSError) as error:
        log.warning("The database failed: %s", _first_line(error))
        raise StorageUnavailable(
            f"The database is unavailable ({_reason(error)}). "
            "Retry later, with the same Idempotency-Key if the request had one."
        ) from error


def _driver_error(error: BaseException | None) -> BaseException | None:
    return getattr(error, "orig", error)


def _lacks_right(error: BaseException | None) -> bool:
    return getattr(_driver_error(error), "sqlstate", None) == _NO_RIGHT


def _first_line(error: BaseException) -> str:
    return str(_driver_error(error)).partition("\n")[0]


def _reason(error: BaseException) -> str:
    """The cause as a client may see it: PostgreSQL's own words can name hosts and users."""
    cause = _driver_error(error)
    if isinstance(cause, OSError):
        return cause.strerror or str(cause)
    return str(cause) if isinstance(cause, sqlite3.Error) else type(cause).__name__
