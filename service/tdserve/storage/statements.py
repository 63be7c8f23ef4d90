"""Running the statements that every write runs, and reading values that come in parts."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

from sqlalchemy import (
    ClauseElement,
    Connection,
    CursorResult,
    Dialect,
    Row,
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


def run(connection: Connection, statement: ClauseElement, *rows: Values) -> CursorResult[Any]:
    """Half the cost of `execute`, for values that the driver takes as they are."""
    sql, constants = _compiled(statement, connection.dialect, *rows[0])
    return connection.exec_driver_sql(sql, [{**constants, **row} for row in rows])


def with_parts(query: Select[Any], table: Table) -> Select[Any]:
    """Add the table's `data`, on a row for each part. One statement sees them all or none."""
    number = func.coalesce(parts.c.number, 0)
    return query.add_columns(
        number.label("part"),
        case((number == 0, table.c.data)).label("first"),
        parts.c.data.label("rest"),
    ).outerjoin(parts, parts.c.bundle == table.c.bundle)


def joined(rows: Iterable[Row[Any]]) -> bytes:
    """One value, from its rows in a query `with_parts`."""
    ordered = sorted(rows, key=lambda row: row.part)
    return b"".join([piece for row in ordered for piece in (row.first, row.rest) if piece])
