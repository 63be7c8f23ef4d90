"""Copy everything from one database to another."""

from sqlalchemy import Connection, func, insert, select

from tdserve.errors import SessionExists
from tdserve.storage.database import Database
from tdserve.storage.schema import metadata, sessions

_BLOB_TABLES = ("entries", "snapshots", "configs", "parts")


def transfer(source: Database, target: Database) -> dict[str, int]:
    """Copy every session, all or nothing, and return each table's row count.

    The source stays as it was, and the copy is of one moment.
    """
    with source.snapshot() as reader, target.write() as writer:
        _refuse_clashes(reader, writer)
        counts = {}
        for table in metadata.sorted_tables:
            query = select(table).execution_options(
                yield_per=1 if table.name in _BLOB_TABLES else 5000
            )
            for chunk in reader.execute(query).mappings().partitions():
                writer.execute(insert(table), [dict(row) for row in chunk])
            counts[table.name] = reader.execute(
                select(func.count()).select_from(table)
            ).scalar_one()
        return counts


def _refuse_clashes(reader: Connection, writer: Connection) -> None:
    names = select(sessions.c.name)
    if clashes := set(reader.scalars(names)) & set(writer.scalars(names)):
        raise SessionExists(
            f"The target already has {len(clashes)} of these sessions, such as {min(clashes)!r}. "
            "Nothing was copied. Delete them there, or migrate to an empty database."
        )
