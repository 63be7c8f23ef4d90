"""What differs between SQLite and PostgreSQL."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from typing import ClassVar

from sqlalchemy import URL, Connection, Engine, create_engine

MAX_CONNECTIONS = 16
LOCK_SECONDS = 20
"""The longest wait for another writer. It is under the default shutdown timeout."""


class Backend(ABC):
    """Making one connects to nothing."""

    one_writer: ClassVar[bool]
    """Whether a transaction holds up every other session's."""
    begin_snapshot: ClassVar[str]
    begin_write: str
    engine: Engine
    place: str
    """Where the data lives, without a password."""

    def prepare(self) -> None:  # noqa: B027 (a PostgreSQL database must be there already)
        """Make a place for a database that may be new."""

    def turn(self) -> AbstractContextManager[object]:
        """Held for the whole of a write's transaction."""
        return nullcontext()

    def give_way(self) -> None:  # noqa: B027 (PostgreSQL's writers do not take turns)
        """Between two transactions of a long job, let other writers have their turn."""

    @abstractmethod
    def check_writable(self, connection: Connection) -> None:
        """Raise unless a write could succeed. Changes nothing, and waits for no writer."""

    def check_room(self, connection: Connection, size: int) -> None:  # noqa: B027 (few can tell)
        """Raise if it is plain that so many more bytes would not fit."""

    def wrote(self, size: int) -> None:  # noqa: B027 (SQLite reuses freed pages by itself)
        """Take note of so many bytes, which will be superseded in their turn."""

    def close(self) -> None:
        self.engine.dispose()


def new_engine(url: URL, paramstyle: str | None = None, **connect_args: object) -> Engine:
    return create_engine(
        url,
        connect_args=connect_args,
        isolation_level="AUTOCOMMIT",  # A read is one statement, and a write says BEGIN itself.
        paramstyle=paramstyle,
        pool_size=MAX_CONNECTIONS,
        max_overflow=0,
        pool_use_lifo=True,
        hide_parameters=True,
    )
