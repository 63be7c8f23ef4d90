"""Observations that come with names, read as the session takes them.

A session with names gets each column by its name. One without gets `obs_0`, `obs_1`, … by their
numbers, as the server reads a whole frame, and other columns in their order.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tdserve_client.columns import (
    check_lengths,
    is_missing,
    is_scalar,
    is_sparse_row,
    to_column,
)
from tdserve_client.errors import InvalidData
from tdserve_client.frames import as_frame, as_row, distinct_names, reading
from tdserve_client.names import OBSERVATIONS, as_fields, as_role, field_names, listed, role_of
from tdserve_client.rows import Column, Columns, Frame, NamedRow, Records

_NAMELESS = {type(None), str, int, float, bool, list, tuple, np.ndarray}


def with_names(columns: Columns) -> list[str]:
    """The columns of observations that cannot be read without the session's settings."""
    return [
        name for name, column in columns.items() if role_of(name) in OBSERVATIONS and _named(column)
    ]


def _named(column: Column) -> bool:
    if not isinstance(column, list):
        return isinstance(column, Frame)
    for kind in set(map(type, column)) - _NAMELESS:
        row = as_row(next(cell for cell in column if type(cell) is kind))
        if row is not None and not is_sparse_row(row):
            return True
    return False


class Choice(NamedTuple):
    names: list[str]
    by_position: bool = False
    are_fields: bool = False

    @property
    def is_whole(self) -> bool:
        """Whether one column holds the whole observation, and not one of its fields."""
        return len(self.names) == 1 and not self.are_fields


class Reader:
    """Reads the observations of one call."""

    def __init__(self, config: Mapping[str, Any]) -> None:
        features = config.get("features", {})
        self.has_actions = bool(config.get("actions"))
        self.wanted = field_names(features)
        self.is_record = features.get("kind") == "record"
        self._numbers = [k for k, v in features.get("fields", {}).items() if v != "category"]
        self.size: int = len(features.get("low") or self.wanted)
        """How many numbers or fields make an observation; 0 for a label or a sparse row."""
        if features.get("kind") == "vector":
            self.size = features["size"]
        self.doubts: list[str] = []
        self.positions: dict[str, list[str]] = {}
        """By role, the columns that were read by their position."""
        self.used: list[str] = []
        """The columns that were last read from a frame."""
        self._moves: dict[str, list[int]] = {}  # by role, where each numbered column stood
        self._by_role: set[str] = set()  # the roles whose columns were known by their spelling
        self._forms: defaultdict[str | None, set[Any]] = defaultdict(set)  # of rows, by role
        self._choices: dict[tuple[Any, ...], tuple[list[Any], bool]] = {}

    def batch(self, columns: Columns) -> Columns:
        read = columns | {name: self.column(columns[name], name) for name in with_names(columns)}
        roles = {role_of(name): name for name in read}
        check_lengths(read, roles.get("reward", next(iter(read))))
        moved = {role: places for role, places in self._moves.items() if places != sorted(places)}
        if moved and len(self._by_role) == 1 and "next_obs" in roles:
            # Only one of the two has numbers, and the other lies in the same order as it did.
            ((role, places),) = moved.items()
            if len(self._forms[role]) > 1:
                detail = "Some rows have numbered columns and some do not. Give all in one form."
                raise InvalidData(detail, column=roles[role])
            undone = np.argsort(places).tolist()
            name = roles["next_obs"]
            read[name] = _reordered(read[name], places if role == "obs" else undone)
        if "obs" in moved:
            self.doubts.append(
                "The columns of `obs` are not in the order of their numbers, and were put in it. "
                "That is the order of `theta`, and of any array that you give to `predict`."
            )
        order, following = (self.positions.get(role, []) for role in OBSERVATIONS)
        twins = as_fields(following, order, "next_obs")
        if None not in twins and len(twins) == len(following) and twins != following:
            self.doubts.append(
                f"The session takes columns by position, but `obs` has {listed(order)} and "
                f"`next_obs` has {listed(following)}. Keep one order, or create it with `names`."
            )
        return read

    def column(self, column: Column, name: str) -> Column:
        with reading(name):
            if isinstance(column, Frame):
                return self._frame(column, name)
            return self._rows(column, name) if isinstance(column, list) else column

    def choose(self, source: Any, keys: dict[str, Any], name: str) -> Choice:
        """Which of these columns make the observation, and in what order."""
        names, role = list(keys), role_of(name) or "obs"
        if self.wanted:
            return self._by_name(names, role, name)
        has_order = isinstance(source, NamedRow) or not isinstance(source, Mapping)
        fits = has_order and len(names) == self.size
        found = as_role(names, role, strict=not fits)
        if has_order and len(found) == len(names) > 1:
            places = {column: place for place, column in enumerate(names)}
            if found != names or role not in self._moves:
                self._moves[role] = [places[column] for column in found]
            self._by_role.add(role)
            return Choice(found, by_position=found == names)
        # As in ["state", "speed"], a column may have a role's name and yet be one of the features.
        if found and (not fits or _holds_vectors(source, keys[found[0]])):
            self._by_role.add(role)
            return Choice(found)
        if not has_order:
            raise InvalidData(
                f"`{name}` has the keys {listed(names)}, but the session's features have no names. "
                "Give a list or an array, or create the session with `names` or as a `record`. A "
                "sparse row has `indices` and `values`.",
                column=name,
            )
        self.positions[role] = names
        return Choice(names, by_position=True)

    def _by_name(self, names: list[str], role: str, name: str) -> Choice:
        fields = as_fields(names, self.wanted, role)
        if None not in fields:
            return Choice([field for field in fields if field is not None], are_fields=True)
        if not any(fields) and (found := as_role(names, role, strict=False)):
            # Numbers give a vector's order, unless its own names are numbered in another.
            in_order = as_role(self.wanted, "obs", strict=False) in ([], self.wanted)
            if len(found) == 1 or (in_order and not self.is_record):
                return Choice(found)
        missing = [want for want, field in zip(self.wanted, fields, strict=True) if not field]
        raise InvalidData(
            f"`{name}` lacks {listed(missing)}; it has {listed(names)}. The session takes its "
            f"columns by name: {listed(self.wanted)}.",
            column=name,
        )

    def _frame(self, frame: Frame, name: str) -> Column:
        if not self.wanted and len(set(map(str, frame.keys))) < len(frame.keys) == self.size:
            return to_column(frame.source, name)
        keys = distinct_names(frame)
        choice = self.choose(frame.source, keys, name)
        self.used = choice.names
        if choice.by_position and len(keys) > 1:
            return to_column(frame.source, name)
        values = {used: frame.source[keys[used]] for used in self.used}
        if choice.is_whole:
            (value,) = values.values()
            inner = as_frame(value)
            column = to_column(value, name) if inner is None else inner
            return self.column(column, name) if _named(column) else column
        parts = {used: to_column(v, used) for used, v in values.items() if not is_scalar(v)}
        count = len(next(iter(parts.values()), [None] * max(frame.rows, 1)))
        check_lengths(parts, next(iter(parts), ""))
        return self._joined([parts.get(used, [values[used]] * count) for used in self.used], name)

    def _rows(self, cells: list[Any], name: str) -> Column:
        rows = []
        for place, cell in enumerate(cells):
            try:
                rows.append(self._row(cell, name))
            except InvalidData as fault:
                raise InvalidData(fault.detail, row=place, column=name) from None
        if not self.is_record:
            return rows
        blank = [None] * len(self.wanted)
        return self._joined(
            list(map(list, zip(*(row or blank for row in rows), strict=True))), name
        )

    def _row(self, cell: Any, name: str) -> Any:
        """The row's values in the session's order, or the cell itself if it has no names."""
        row = as_row(cell)
        if row == {} or is_missing(cell):
            return None
        if row is None and self.is_record:
            raise InvalidData(f"`{name}` holds {cell!r:.60}, where a record needs named fields.")
        self._forms[role_of(name)].add(row and tuple(row))
        if row is None or is_sparse_row(row):
            return cell
        if (known := self._choices.get(layout := (name, type(row), *row))) is None:
            by_name = distinct_names(Frame(row, list(row)))
            choice = self.choose(row, by_name, name)
            known = self._choices[layout] = [by_name[n] for n in choice.names], choice.is_whole
        keys, is_whole = known
        if is_whole:
            return self._row(row[keys[0]], name)
        blank = None if self.is_record else np.nan
        return [blank if is_missing(row[key]) else row[key] for key in keys]

    def _joined(self, parts: list[Any], name: str) -> Column:
        if self.is_record:
            fields = dict(zip(self.wanted, parts, strict=True))
            return Records(fields | {f: _without_text(fields[f], f, name) for f in self._numbers})
        if all(isinstance(part, np.ndarray) for part in parts):
            return np.column_stack(parts)
        rows = zip(*parts, strict=True)
        return [[np.nan if is_missing(cell) else cell for cell in row] for row in rows]


def _reordered(column: Column, places: list[int]) -> Column:
    """Rows of another length are left for the server to refuse."""
    if places == sorted(places):
        return column
    if isinstance(column, np.ndarray) and column.size == len(column) * len(places):
        return column.reshape(-1, len(places))[:, places]
    if not isinstance(column, list):
        return column
    rows = (np.asarray(row, object).ravel() for row in column)
    return [
        row[places].tolist() if len(row) == len(places) else cell
        for cell, row in zip(column, rows, strict=True)
    ]


def _without_text(column: Column, field: str, name: str) -> Column:
    """One cell of text would make a column of numbers text, and hide which row is at fault."""
    if not isinstance(column, list) or str not in set(map(type, column)):
        return column
    if role_of(name) == "next_obs":  # where a terminated row may hold anything
        return [None if type(cell) is str else cell for cell in column]
    row = next(row for row, cell in enumerate(column) if type(cell) is str)
    detail = f"`{field}` holds the text {column[row]!r:.60}, which is not a number."
    raise InvalidData(detail, row=row, column=name)


def _holds_vectors(source: Any, key: Any) -> bool:
    cell: Any = source[key] if isinstance(source, Mapping) else next(iter(source[key][:1]), None)
    return np.size(cell.as_py() if hasattr(cell, "as_py") else cell) > 1
