"""From a table in any format to checked columns, by the rules that every session has."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np

from tdserve.arrays import (
    Array,
    Columns,
    Events,
    Flags,
    Floats,
    Ints,
    Labels,
    Observations,
    Records,
    Shape,
    Sparse,
    join_labels,
    offsets,
)
from tdserve.errors import InvalidData, LimitExceeded, Problem
from tdserve.formats.fields import missing
from tdserve.formats.names import Layout, listed, shortened
from tdserve.formats.roles import OPTIONAL_NUMBERS, ROLES
from tdserve.formats.table import (
    CATEGORY,
    LABEL,
    Column,
    Table,
    check_expansion,
    first_row,
    not_a,
    row_of_entry,
)
from tdserve.limits import Limits

T = TypeVar("T")

_BOOLEANS = {"True": "true", "TRUE": "true", "False": "false", "FALSE": "false"}


class Reader:
    """Decodes and checks a table's columns, and names the column in whatever goes wrong."""

    def __init__(self, table: Table, shape: Shape, limits: Limits, leading: str) -> None:
        self.table, self.shape, self.limits = table, shape, limits
        self.leading = leading
        self.rows = len(table.column(leading))
        self._unused: dict[str, None] = {}
        """The keys of observations that are no field."""
        # Before any decoding: a column of nulls can claim any length in a few bytes.
        check_expansion(self.rows * row_bytes(shape), limits)

    def transitions(self, layout: Layout) -> Columns:
        obs = self.observations(layout.obs)
        reward = self.numbers(self.leading)
        terminated, truncated = self._ends(layout)
        next_obs = self._next_observations(layout.next_obs, terminated, obs)
        notes = self._notes(layout)
        if isinstance(obs, Labels) and isinstance(next_obs, Labels) and _floated(next_obs, obs):
            next_obs = Labels(next_obs.codes, [name[:-2] for name in next_obs.names])
            notes += (f"Read the labels in {listed(layout.next_obs)} as whole numbers.",)
        elif isinstance(obs, Labels) and _are_floats(obs):
            notes += (f"Kept labels such as {obs.names[0]!r} as text, with their '.0'.",)
        optional = self._optional(layout)
        return Columns(
            obs, reward, next_obs, terminated, truncated=truncated, notes=notes, **optional
        )

    def events(self, layout: Layout, episode: Ints) -> Events:
        obs = self.observations(layout.obs)
        reward = self.numbers(self.leading)
        terminated, truncated = self._ends(layout)
        optional = self._optional(layout)
        for name in layout.time:
            optional["time"] = self._with_blanks(name, lambda column: _finite(column.times()))
        notes = self._notes(layout)
        return Events(
            obs, reward, terminated, episode, truncated=truncated, notes=notes, **optional
        )

    def ids(self, names: Sequence[str]) -> list[Ints]:
        check_expansion(8 * self.rows * len(names), self.limits)
        return [self.read(name, lambda column: column.ids()) for name in names]

    def numbers(self, name: str) -> Floats:
        return self.read(name, _numbers)

    def labels(self, name: str, keep: Flags | None = None) -> Labels:
        return self.read(name, lambda column: _checked(column.labels(), self.limits), keep)

    def observations(self, names: Sequence[str], keep: Flags | None = None) -> Observations:
        """The observations in one column, or spread over several, on the rows to `keep`."""
        kind, size = self.shape.kind, self.shape.size
        if len(names) == 1 and self.shape.names:
            whole = kind == "record" and size > 1
            if self.rows and (whole or self.read(names[0], lambda column: column.has_objects())):
                return self._objects(names[0], keep)
        if kind == "record":
            return self._records(names, keep)
        if len(names) == 1:
            if kind == "vector":
                return self.read(names[0], lambda column: _finite(column.vectors(size)), keep)
            if kind == "sparse":
                return self.read(names[0], lambda column: _sparse(column, size), keep)
            return self.labels(names[0], keep)
        if kind != "vector" or len(names) != size:
            raise _spread_wrongly(names, self.shape)
        return self._matrix(names, keep)

    def _matrix(self, names: Sequence[str], keep: Flags | None) -> Floats:
        vectors = np.empty((self.rows if keep is None else np.count_nonzero(keep), len(names)))
        for place, name in enumerate(names):
            vectors[:, place] = self.read(name, _numbers, keep)
        return vectors

    def _records(self, names: Sequence[str], keep: Flags | None) -> Records:
        """From a column for each field, in the shape's order."""
        shape = self.shape
        if not self.rows:
            return _no_records(shape)
        if len(names) != shape.size:
            raise _spread_wrongly(names, shape)
        columns = dict(zip(shape.names, names, strict=True))
        numbers = self._matrix([columns[field] for field in shape.numbers], keep)
        decode = partial(_categories, self.limits)
        parts = [self.read(columns[field], decode, keep) for field in shape.categories]
        codes, labels = join_labels(parts) if parts else (np.zeros(0, np.int64), [])
        codes = np.ascontiguousarray(codes.reshape(len(parts), len(numbers)).T)
        return Records(numbers, Labels(codes, labels), shape)

    def _objects(self, name: str, keep: Flags | None) -> Observations:
        if keep is not None and not keep.any():  # Such a column may be of any type.
            is_record = self.shape.kind == "record"
            return _no_records(self.shape) if is_record else np.zeros((0, self.shape.size))
        return self.read(name, lambda column: column.objects(self._members), keep)

    def _members(self, table: Table) -> Observations:
        fields = self.shape.names
        reader = Reader(table, self.shape, self.limits, fields[0])
        known, given = set(fields), set(table.names)
        self._unused |= dict.fromkeys(name for name in table.names if name not in known)
        if reader.rows and (lacking := [field for field in fields if field not in given]):
            keys = listed(table.names) or "none"
            raise InvalidData(f"The observation lacks {listed(lacking)}. Its keys: {keys}.", row=0)
        read = reader._records if self.shape.kind == "record" else reader._matrix
        try:
            return read(fields, None)
        except Problem as problem:
            problem.detail = f"In the field {problem.column!r}: {problem.detail}"
            raise

    def _notes(self, layout: Layout) -> tuple[str, ...]:
        unused = (f"Ignored fields: {listed(self._unused)}.",) if self._unused else ()
        return self.table.notes + layout.notes + unused

    def _ends(self, layout: Layout) -> tuple[Flags, Flags | None]:
        """Which rows are terminated, and which truncated."""
        truncated = self.read(layout.truncated[0], _flags) if layout.truncated else None
        if not layout.terminated:
            return np.zeros(self.rows, np.bool_), truncated
        terminated = self.read(layout.terminated[0], _flags)
        if layout.done and truncated is not None:
            terminated = terminated & ~truncated
        return terminated, truncated

    def _optional(self, layout: Layout) -> dict[str, Any]:
        """The optional numbers that the table has, by role."""
        return {
            role: self._with_blanks(name, partial(_bounded, role))
            for role in OPTIONAL_NUMBERS
            for name in layout.columns[role]
        }

    def _with_blanks(self, name: str, decode: Callable[[Column], Floats]) -> Floats:
        given = ~self.read(name, lambda column: column.missing())
        numbers = np.full(self.rows, np.nan)
        numbers[given] = self.read(name, decode, None if given.all() else given)
        return numbers

    def _next_observations(
        self, names: Sequence[str], terminated: Flags, obs: Observations
    ) -> Observations:
        if not names:
            if (row := first_row(~terminated)) is None:
                return obs
            raise missing("next_obs", self.table.names, self.shape, row)
        try:
            return self.observations(names)
        except (InvalidData, LimitExceeded):
            if not terminated.any():
                raise
        # A terminated row may hold anything here, so read again without those rows.
        return _spread(self.observations(names, ~terminated), ~terminated)

    def read(self, name: str, decode: Callable[[Column], T], keep: Flags | None = None) -> T:
        try:
            column = self.table.column(name)
            if len(column) != self.rows:
                raise InvalidData(
                    f"The column has length {len(column)}, but {listed([self.leading])} has "
                    f"length {self.rows}. Give every column one entry for each row."
                )
            return decode(column if keep is None else column.filter(keep))
        except Problem as problem:
            problem.column = shortened(name)
            if keep is not None and problem.row is not None:
                problem.row = int(np.flatnonzero(keep)[problem.row])
            raise


def transition_reader(table: Table, layout: Layout, shape: Shape, limits: Limits) -> Reader:
    """A reader for a table that must have observations and rewards. The rewards count its rows."""
    if not (layout.obs and layout.reward):
        raise missing("reward" if layout.obs else "obs", table.names, shape)
    return Reader(table, shape, limits, layout.reward[0])


def row_bytes(shape: Shape) -> int:
    """The least that one transition weighs once it is decoded."""
    return 16 * (shape.size if shape.kind in ("vector", "record") else 1) + 9


def _spread_wrongly(names: Sequence[str], shape: Shape) -> InvalidData:
    wanted = {
        "vector": f"vectors of length {shape.size}",
        "record": f"the fields {listed(shape.names)}",
    }.get(shape.kind, f"one {shape.kind} column")
    return InvalidData(
        f"The observation is spread over {len(names)} columns ({listed(names)}), but the session "
        f"takes {wanted}.",
        column=shortened(names[-1]),
    )


def _no_records(shape: Shape) -> Records:
    codes = np.zeros((0, len(shape.categories)), np.int64)
    return Records(np.zeros((0, len(shape.numbers))), Labels(codes, []), shape)


def _numbers(column: Column) -> Floats:
    return _finite(column.numbers())


def _flags(column: Column) -> Flags:
    return column.flags()


def _finite(values: Floats) -> Floats:
    # One pass and no temporary: a sum of squares is finite only if every term is.
    if math.isfinite(np.vdot(values, values)) or (finite := np.isfinite(values)).all():
        return values
    where = tuple(map(int, np.unravel_index(finite.argmin(), values.shape)))
    place = f" at position {where[1]}" if values.ndim > 1 and values.shape[1] > 1 else ""
    raise not_a("a finite number", _spelt(values[where]) + place, where[0])


def _spelt(value: float) -> str:
    return "NaN" if np.isnan(value) else "infinity (or a number past 1.8e308)"


def _bounded(role: str, column: Column) -> Floats:
    values = _numbers(column)
    low, high = ROLES[role].bounds
    if (row := first_row((values < low) | (values > high))) is not None:
        raise not_a(f"a {role} from {low} to {high}", str(values[row]), row)
    return values


def _categories(limits: Limits, column: Column) -> Labels:
    """A whole number or a boolean gets one spelling, since a CSV cannot tell it from text."""
    codes, names = _checked(column.categories(), limits, CATEGORY)
    wholes = (n[:-2] if n.endswith(".0") and _is_whole(n[:-2]) else n for n in names)
    return Labels(codes, [_BOOLEANS.get(name, name) for name in wholes])


def _checked(labels: Labels, limits: Limits, expected: str = LABEL) -> Labels:
    codes, names = labels
    longest = limits.max_label_length
    if names and not (all(names) and max(map(len, names)) <= longest):
        faulty = np.array([not 0 < len(name) <= longest for name in names])
        row = int(faulty[codes].argmax())
        if not (name := names[codes[row]]):
            raise not_a(expected, "empty text", row)
        raise LimitExceeded(
            f"The label has {len(name)} characters, and the limit is {longest}. Shorten it, or "
            "raise TDSERVE_MAX_LABEL_LENGTH.",
            row=row,
        )
    return labels


def _floated(next_obs: Labels, obs: Labels) -> bool:
    """Whether states go from `7` to `8.0`, as pandas writes whole numbers in a column with gaps."""
    return _are_floats(next_obs) and all(map(_is_whole, obs.names))


def _are_floats(labels: Labels) -> bool:
    return bool(labels.names) and all(n.endswith(".0") and _is_whole(n[:-2]) for n in labels.names)


def _is_whole(name: str) -> bool:
    return name.removeprefix("-").isdecimal()


def _sparse(column: Column, size: int) -> Sparse:
    indptr, indices, values = rows = column.sparse()
    if (entry := first_row((indices < 0) | (indices >= size))) is not None:
        expected = f"indices from 0 to {size - 1}"
        raise not_a(expected, str(indices[entry]), row_of_entry(indptr, entry))
    if (entry := first_row(~np.isfinite(values))) is not None:
        raise not_a("a finite number", _spelt(values[entry]), row_of_entry(indptr, entry))
    step = max(1, 2**16 * len(indptr) // (len(indices) + 1))
    for start in range(0, len(indptr) - 1, step):
        bounds = indptr[start : start + step + 1]
        cells = np.repeat(np.arange(len(bounds) - 1) * size, np.diff(bounds))
        cells += indices[bounds[0] : bounds[-1]]
        cells.sort()
        if (entry := first_row(cells[1:] == cells[:-1])) is not None:
            row, index = divmod(int(cells[entry]), size)
            raise InvalidData(
                f"The index {index} occurs twice. List it once, with the sum of its values.",
                row=start + row,
            )
    return rows


def _spread(kept: Observations, keep: Flags) -> Observations:
    """Put the `kept` rows back in their places, with empty rows between them."""
    if isinstance(kept, Labels):
        return Labels(_among(kept.codes, keep, -1), kept.names)
    if isinstance(kept, Records):
        numbers, (codes, names), shape = kept
        return Records(_among(numbers, keep, 0), Labels(_among(codes, keep, -1), names), shape)
    if isinstance(kept, Sparse):
        return Sparse(offsets(_among(np.diff(kept.indptr), keep, 0)), kept.indices, kept.values)
    return _among(kept, keep, 0)


def _among(kept: Array, keep: Flags, blank: int) -> Array:
    whole = np.full((len(keep), *kept.shape[1:]), blank, kept.dtype)
    whole[keep] = kept
    return cast("Array", whole)
