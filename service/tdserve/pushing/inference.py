"""The features that a file calls for, where the options leave them out."""

from typing import Any

import numpy as np
import pyarrow as pa

from tdserve.arrays import Floats, Shape
from tdserve.errors import InvalidData
from tdserve.formats.checks import Reader
from tdserve.formats.gather import read_each
from tdserve.formats.names import plays, role_of
from tdserve.formats.table import Column, Table
from tdserve.pushing.cells import absent, attempt, holds_codes, holds_numbers, spells_numbers
from tdserve.pushing.source import Source

_BOXED = ("tiles", "fourier")


def infer(asked: dict[str, Any], source: Source) -> dict[str, Any]:
    """The features that were `asked` for, with what they leave out taken from the file."""
    kind, names = asked.get("kind"), source.plan.layout.obs
    if kind not in (None, "vector", "record", *_BOXED) or (asked and kind is None):
        return asked
    fields = _fields(source, is_record=kind == "record")
    if kind == "record":
        given = asked.get("fields", {})
        is_whole = not isinstance(given, dict) or (given and "obs" not in source.options.columns)
        return asked if is_whole else asked | {"fields": fields | given}
    if kind is None and (len(names) > 1 or tuple(fields) != names):
        if "number" not in fields.values() and tuple(fields) == names:
            return {"kind": "table"}
        if "category" in fields.values() or tuple(fields) != names:
            return {"kind": "record", "fields": fields}
    shape = _shape(source, numeric=kind is not None)
    if shape.kind == "label":
        return {"kind": "table"}
    if kind not in _BOXED:
        # Columns such as `obs_0` are found by name as it is.
        has_names = shape.size == len(set(names)) == asked.get("size", shape.size)
        named = (
            {"names": list(names)} if has_names and not any(plays(n, "obs") for n in names) else {}
        )
        return {"kind": "vector", "size": shape.size} | named | asked
    if {"low", "high"} <= asked.keys():
        return asked
    low, high = _bounds(source, shape)
    high[high == low] += 1 + abs(low[high == low])
    return {"low": low.tolist(), "high": high.tolist()} | asked


def _fields(source: Source, *, is_record: bool) -> dict[str, str]:
    """The kind of each column or, for one column of objects, of each of their members."""
    columns = {name: source.head.column(name) for name in source.plan.layout.obs}
    cells = {name: column.raw() for name, column in columns.items()}
    whole, *others = cells.values()
    if not others and pa.types.is_struct(whole.type) and "indices" not in whole.type.names:
        cells = {name: whole.field(name) for name in whole.type.names}
        numeric = {name: _is_numeric(member) for name, member in cells.items()}
    else:
        numeric = {name: holds_numbers(column) for name, column in columns.items()}
    # Where all are numbers they make a vector, as in the first release.
    if is_record or numeric.keys() != columns.keys() or not all(numeric.values()):
        numeric = {name: numeric[name] and not holds_codes(cells[name]) for name in numeric}
    return {name: "number" if is_number else "category" for name, is_number in numeric.items()}


def _is_numeric(member: Any) -> bool:
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
    return any(is_kind(member.type) for is_kind in kinds) or spells_numbers(member)


def _shape(source: Source, *, numeric: bool) -> Shape:
    """One column of text or whole numbers is a label, unless it has to be `numeric`."""
    name, *others = source.plan.layout.obs
    if others:
        return Shape("vector", 1 + len(others))
    # Where this fails, reading the file in earnest will say what is wrong, and where.
    cell = attempt(lambda: _given(source, source.head).first())
    if isinstance(cell, list):
        return Shape("vector", max(len(cell), 1))
    if isinstance(cell, dict):
        raise InvalidData(
            "The observations are sparse, so say how many features there are: "
            """--features '{"kind": "sparse", "size": 100000}'."""
        )
    is_component = (role := role_of(name)) is not None and role[1] is not None
    if numeric or is_component or (not isinstance(cell, str) and _has_fractions(source)):
        return Shape("vector", 1)
    return Shape("label")


def _given(source: Source, table: Table) -> Column:
    """The observation's column, without the gaps that are to be skipped."""
    column = table.column(source.plan.layout.obs[0])
    if not source.options.skip_incomplete or (gaps := absent(column)).all():
        return column
    return column.filter(~gaps)


def _has_fractions(source: Source) -> bool:
    """Whether a number that is not whole comes before anything that is not a number."""
    for table in source.tables():
        column, is_all_numbers = _given(source, table), True
        try:
            numbers = column.numbers()
        except InvalidData as problem:
            if not problem.row:
                return False
            numbers = column.filter(np.arange(len(column)) < problem.row).numbers()
            is_all_numbers = False
        if (np.floor(numbers) < numbers).any():
            return True
        if not is_all_numbers:
            break
    return False


def _bounds(source: Source, shape: Shape) -> tuple[Floats, Floats]:
    """The least and the greatest observation, in each dimension."""

    def read(table: Table) -> tuple[Any, int]:
        names = source.plan.layout_of(table).obs
        reader = Reader(table, shape, source.limits, names[0])
        keep = None
        if source.options.skip_incomplete:
            keep = ~np.any([absent(table.column(name)) for name in names], axis=0)
        return reader.observations(names, keep), reader.rows

    low, high = np.full(shape.size, np.inf), np.full(shape.size, -np.inf)
    for obs, _ in read_each(source.tables(), read, lambda read: read[1]):
        low = np.minimum(low, np.min(obs, axis=0, initial=np.inf))
        high = np.maximum(high, np.max(obs, axis=0, initial=-np.inf))
    return low, high
