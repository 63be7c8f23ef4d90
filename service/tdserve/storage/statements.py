"""Running the statements that every write runs, and reading values that come in parts."""

import sqlite3
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any

from sqlalchemy import (
    ClauseElement,
    Connection,
    CursorResult,
    Dialect,
    Select,
    Table,
    case,
    func,
)

from tdserve.storage.schema import parts

Values = Mapping[str, Any]


@lru_cache(64)
def _compiled(statement: ClauseElement, dialect: Dialect, *names: str) -> tuple[str, Values]:
    compiled = statement.compile(dialect=dialect, column_keys=list(names))
    return compiled.string, compiled.params


def run(
    connection: Connection, statement: ClauseElement, *rows: Values
) -> CursorResult[Any] | sqlite3.Cursor:
    """A fraction of the cost of `execute`, for values that the driver takes as they are."""
    sql, constants = _compiled(statement, connection.dialect, *rows[0])
    values = [{**constants, **row} for row in rows]
    driver = connection.connection.driver_connection
    if isinstance(driver, sqlite3.Connection):  # It cannot be lost, so SQLAlchemy need not watch.
        return driver.execute(sql, *values) if len(rows) == 1 else driver.executemany(sql, values)
    return connection.exec_driver_sql(sql, values)


def with_parts(query: Select[Any], table: Table) -> Select[Any]:
    """Add the table's `data`, on a row for each part. One statement sees them all or none."""
    number = func.coalesce(parts.c.number, 0)
    return query.add_columns(
        number.label("part"),
        case((number == 0, table.c.data)).label("first"),
        parts.c.data.label("rest"),
    ).outerjoin(parts, parts.c.bundle == table.c.bundle)


def joined(rows: Iterable[Sequence[Any]]) -> bytes:
    """One value, from its rows in a query `with_parts`."""
    ordered = sorted((row[-3:] for row in rows), key=itemgetter(0))
    return b"".join([piece for _, *pieces in ordered for piece in pieces if piece])
