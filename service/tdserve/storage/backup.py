"""A checked copy of a database that may be in use, as a SQLite file."""

import os
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection, func, select

from tdserve.errors import InvalidRequest, InvalidSnapshot, StorageUnavailable
from tdserve.storage import log
from tdserve.storage.database import Database
from tdserve.storage.encoding import decode
from tdserve.storage.migrations import is_current, revision_of, upgrade
from tdserve.storage.schema import sessions
from tdserve.storage.shelf import Shelf
from tdserve.storage.transfer import transfer


class Backup(NamedTuple):
    sessions: int
    transitions: int
    damaged: list[str]
    """The sessions whose log, or one of whose snapshots, cannot be read."""


def back_up(location: str, file: Path) -> tuple[Path, Backup]:
    """The source is neither created nor migrated. The file appears whole, or not at all.

    A copy with damaged sessions replaces no earlier file, so this also returns where it went.
    """
    with tempfile.TemporaryDirectory(prefix=".tdserve-", dir=file.parent) as folder:
        draft = Path(folder, "backup.db")
        with closing(Database(location, migrate=False)) as source, source.explained():
            (_copy_file if source.backend.one_writer else _copy_rows)(source, draft)
        backup = _checked(draft)
        if backup.damaged and file.exists():
            file = file.with_name(f"{file.name}.damaged")
        _flush(draft)
        draft.replace(file)
    _flush(file.parent)
    return file, backup


def _copy_file(source: Database, draft: Path) -> None:
    path = Path(source.backend.place)
    if not path.is_file():
        raise InvalidRequest(f"There is no database at {path}. Name it with --database.")
    # With no pragmas, which would change a file that is not ours.
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=rw", uri=True)) as connection:
            connection.execute("VACUUM INTO ?", [str(draft)])
    except sqlite3.Error as error:
        raise InvalidRequest(f"Cannot copy {path}: {error}.") from None
    with closing(Database(str(draft), migrate=False)) as copy, copy.read() as reader:
        _refuse_foreign(reader)


def _copy_rows(source: Database, draft: Path) -> None:
    with source.read() as connection:
        _refuse_foreign(connection)
        if not is_current(connection):
            raise StorageUnavailable("Its tables are of another release. Back it up with pg_dump.")
    with closing(Database(str(draft))) as target:
        transfer(source, target)


def _refuse_foreign(connection: Connection) -> None:
    if revision_of(connection) is None:
        raise StorageUnavailable("It holds no tables of tdserve's. Check --database.")


def _checked(draft: Path) -> Backup:
    """Read it as a server would. Its tables stay as they are, for the release that made them."""
    with (
        closing(Database(str(draft), migrate=False)) as copy,
        copy.explained(),
        copy.snapshot() as connection,
    ):
        if (verdict := connection.exec_driver_sql("PRAGMA integrity_check").scalar()) != "ok":
            raise StorageUnavailable(f"The copy is corrupt: {verdict}")
        upgrade(connection)  # It is rolled back.
        names = connection.scalars(select(sessions.c.name).order_by(sessions.c.name)).all()
        transitions = connection.scalar(select(func.sum(sessions.c.transitions))) or 0
        damaged = [name for name in names if not _is_sound(connection, name)]
    return Backup(len(names), transitions, damaged)


def _is_sound(connection: Connection, name: str) -> bool:
    head, entries = log.read(connection, name, None)
    assert head
    shelf = Shelf(connection, head.id)
    try:
        kinds = [decode(entry.data).kind for entry in entries]
        for row in shelf.rows():
            decode(shelf.read(row.id))
    except InvalidSnapshot:
        return False
    versions = range(head.version - len(entries) + 1, head.version + 1)
    return kinds[:1] == ["checkpoint"] and [entry.version for entry in entries] == list(versions)


def _flush(path: Path) -> None:
    if path.is_file() or os.name == "posix":
        descriptor = os.open(path, os.O_RDWR if path.is_file() else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
