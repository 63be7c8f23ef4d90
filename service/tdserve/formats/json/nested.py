"""A JSON file's table, with the members of nested objects as columns such as `next.reward`."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

from tdserve.errors import InvalidData
from tdserve.formats.json.batches import refuse_packed
from tdserve.formats.json.quoted import Quoted, lenient
from tdserve.formats.json.slices import Array
from tdserve.formats.json.values import ABSENT, Values
from tdserve.formats.names import Wanted, role_of
from tdserve.formats.table import Column, Table

# An object with more keys than this is a map, whose keys are data.
_MOST_KEYS = 256


def opened(table: Table, wanted: Wanted) -> Table:
    """An object stays a column too, since it may be a sparse or a record's observation."""
    roles = {role[0] for role in map(role_of, table.names) if role}
    columns: dict[str, Column] = {}
    inner: dict[str, list[Any]] = {}
    for name in table.names:
        with suppress(InvalidData):  # It is refused again if the column is ever read.
            columns[name] = lenient(table.column(name))
            cells = _cells(columns[name])
            if cells and wanted(name):
                refuse_packed(name, cells[0])
            inner |= _members(name, cells, wanted)
    # Where the top level is a log by itself, what lies deeper must be asked for, and never clashes.
    is_whole = roles >= {"obs", "reward"}
    added = {
        name: Quoted(cells)
        for name, cells in inner.items()
        if name not in table.names
        and (wanted(name) or not is_whole)
        and (role_of(name) or [None])[0] not in roles
    }
    columns |= added
    halves = table.halves
    return table._replace(
        names=(*table.names, *added),
        column=lambda name: columns[name] if name in columns else lenient(table.column(name)),
        halves=halves and (lambda: [opened(half, wanted) for half in halves()]),
    )


def _cells(column: Column) -> list[Any]:
    """All of them, though of a long array only the first unless that is an object."""
    if isinstance(column, Array):
        head = next(column.slices())[:1]
        is_nested = head and type(head[0]) is dict and "indices" not in head[0]
        return list(chain.from_iterable(column.slices())) if is_nested else head
    return column.values if isinstance(column, Values) else []


def _members(name: str, cells: list[Any], wanted: Wanted) -> Iterator[tuple[str, list[Any]]]:
    if dict not in set(map(type, cells)):
        return
    keys = dict.fromkeys(chain.from_iterable(cell for cell in cells if type(cell) is dict))
    for key in () if "indices" in keys else keys:
        dotted = f"{name}.{key}"
        if len(keys) <= _MOST_KEYS or wanted(dotted):
            values = [cell.get(key, ABSENT) if type(cell) is dict else ABSENT for cell in cells]
            yield dotted, values
            yield from _members(dotted, values, wanted)
