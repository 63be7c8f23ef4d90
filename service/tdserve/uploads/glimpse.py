"""A file's first rows, in the columns that a push sees."""

from contextlib import suppress
from typing import Any

from tdserve.errors import Problem
from tdserve.formats.names import shortened
from tdserve.formats.table import Table
from tdserve.pushing.source import Source
from tdserve.uploads.report import Rows

_ROWS, _COLUMNS, _ENTRIES = 8, 1000, 6


def glimpse(source: Source) -> Rows | None:
    """Asking for more columns can change how a file is read, so they only fill the gaps."""
    if not (table := next(iter(source.tables()), None)):
        return None
    names = table.names[:_COLUMNS]
    cells = {name: _cells(table, name) for name in names}
    if unread := {name for name, column in cells.items() if not column}:
        with suppress(Problem):
            wider = next(iter(source.tables(unread.__contains__)), table)
            cells |= {name: _cells(wider, name) for name in unread}
    count = max(map(len, cells.values()), default=0)
    padded = [cells[name] + [None] * (count - len(cells[name])) for name in names]
    return Rows(columns=list(map(_safe, names)), rows=list(map(list, zip(*padded, strict=True))))


def _cells(table: Table, name: str) -> list[str | None]:
    """No cells, for a column that was not read or cannot be."""
    with suppress(Problem, LookupError, ValueError, OverflowError):
        values = table.column(name).raw()[:_ROWS].to_pylist()
        return [None if value is None else shortened(_text(value)) for value in values]
    return []


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value[:_ENTRIES]))}{', ...' * (len(value) > _ENTRIES)}]"
    if isinstance(value, float):
        return f"{value:.15g}"
    return str(value).lower() if isinstance(value, bool) else str(value)


def _safe(name: str) -> str:
    return name.encode(errors="backslashreplace").decode()
