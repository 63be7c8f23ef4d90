"""A file's rows as the table `log`, read by our own formats and not by DuckDB's."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from tdserve.errors import InvalidData, Problem
from tdserve.formats.csv.cells import Cells, Dialect
from tdserve.formats.dates import Order
from tdserve.formats.files import Cast, DataFile
from tdserve.formats.names import has_role, listed, plays
from tdserve.formats.registry import read_file
from tdserve.formats.sql.types import Typing
from tdserve.formats.table import Column, Table
from tdserve.limits import Limits


class Log:
    def __init__(
        self, file: DataFile, limits: Limits, is_named: Callable[[str], bool], order: Order | None
    ) -> None:
        """`is_named` says whether the query names a column."""
        self._file, self._limits, self._is_named, self._order = file, limits, is_named, order
        self.names: dict[str, None] = {}
        self.notes: dict[str, None] = {}
        self.doubts: dict[str, None] = {}
        self.typings: dict[str, Typing] = {}
        self._left_out: set[str] = set()
        self._takes_all = False
        self._computed: set[str] | None = None
        self.not_amounts: dict[str, str] = {}
        """Columns that would be refused as numbers or flags, whatever their cells, and why."""
        self.dialect: Dialect | None = None
        """That of the file's cells, if it is text."""

    def keep_only_the_reward(self) -> None:
        """Of the file's cast, for a query whose result has other columns than the file.

        A reward that an option names in the file still displaces a column spelt as one. Failing
        that, the reader is told that the reward may come from elsewhere.
        """
        cast = self._file.cast
        own = self._file.cast = Cast(
            {"reward": lambda name: cast.names(name) and cast.plays(name, "reward")},
            lambda name: plays(name, "reward") and cast.ignores(name) and not self._is_named(name),
        )
        with suppress(InvalidData):
            names = self._first_names()
            if any(map(own.names, names)) and any(map(own.ignores, names)):
                return
        self._file.cast = Cast(is_paid=True)

    def load(self, database: Any, *, all_columns: bool, computed: set[str] | None) -> None:
        """The query only hands on the columns that are not `computed`, if those are known."""
        self._computed = computed
        self._retrying(lambda: self._survey(all_columns))
        self._retrying(lambda: self._create(database))
        for name, typing in self.typings.items():
            if self._is_named(name) and pa.types.is_timestamp(typing.type):
                self.doubts |= dict.fromkeys(typing.clock.doubts.values())

    def _retrying(self, step: Callable[[], None]) -> None:
        """Some faults of a column show only part of the way through, and stop nothing."""
        while True:
            try:
                return step()
            except _NotDates as problem:
                self.typings[problem.column or ""].as_text(problem.detail)
            except InvalidData as problem:
                name = problem.column
                if not name or self._is_named(name) or not self._wanted(name):
                    raise
                self._left_out.add(name)
                self.typings.pop(name, None)
                self.notes[f"Left {listed([name])} out of log. {problem.detail}"] = None

    def _wanted(self, name: str) -> bool:
        """The query's names and the usual ones find a CSV's header, which then gives the rest."""
        is_known = self._takes_all and name in self.names
        is_known |= self._file.cast.names(name)
        return name not in self._left_out and (is_known or self._is_named(name) or has_role(name))

    def _tables(self) -> Iterator[Table]:
        return read_file(self._file, self._wanted, self._limits)

    def _first_names(self) -> tuple[str, ...]:
        return next((table.names for table in self._tables()), ())

    def _survey(self, all_columns: bool) -> None:
        self.names |= dict.fromkeys(self._first_names())
        self._takes_all, self.typings = all_columns, {}
        for table in self._tables():
            self.names |= dict.fromkeys(table.names)
            self.notes |= dict.fromkeys(table.notes)
            self.doubts |= dict.fromkeys(table.doubts)
            _check_distinct(list(filter(self._is_named, table.names)))
            taken = [n for n in table.names if all_columns or self._is_named(n)]
            # A query such as `SELECT count(*)` names no column, but still needs the rows.
            for name in (n for n in taken or table.names[:1] if n not in self._left_out):
                if name not in self.typings:
                    is_passed = self._computed is not None and name.lower() not in self._computed
                    self.typings[name] = Typing(self._order, is_passed=is_passed)
                _with_column(table, name, partial(self._see, name))

    def _see(self, name: str, column: Column) -> None:
        if isinstance(column, Cells) and not (self.dialect and self.dialect.decimal_mark()):
            self.dialect = column.dialect
        if isinstance(column, Cells):
            try:  # With no rows, only the column itself can be at fault, as with merged cells.
                column.filter(np.zeros(len(column), np.bool_)).numbers()
            except InvalidData as problem:
                self.not_amounts[name] = problem.detail
        self.typings[name].see(column)

    def _create(self, database: Any) -> None:
        if not self.typings:
            raise InvalidData("There are no rows of data.")
        schema = pa.schema({name: typing.final_type for name, typing in self.typings.items()})
        # DuckDB would wrap our own errors, and read far ahead, if it pulled the rows itself.
        spool = self._file.copy([schema.serialize()])
        with spool:
            spool.writelines(self._batch(table, schema).serialize() for table in self._tables())
            spool.seek(0)
            database.from_arrow(pa.ipc.open_stream(spool)).create("log")

    def _batch(self, table: Table, schema: Any) -> Any:
        present = [name for name in self.typings if name in table.names]
        arrays = {name: _with_column(table, name, self._converter(name)) for name in present}
        rows = len(arrays[present[0]] if present else table.column(table.names[0]))
        longest = max(arrays, key=lambda n: (self._is_named(n), len(arrays[n])), default="")
        for name in sorted(arrays, key=self._is_named):
            if len(arrays[name]) != len(arrays[longest]):
                raise InvalidData(
                    f"The column has {len(arrays[name])} values, but {listed([longest])} has "
                    f"{len(arrays[longest])}.",
                    column=name,
                )
        filled = [arrays[f.name] if f.name in arrays else pa.nulls(rows, f.type) for f in schema]
        return pa.record_batch(filled, schema=schema)

    def _converter(self, name: str) -> Callable[[Column], Any]:
        def convert(column: Column) -> Any:
            try:
                return self.typings[name].convert(column)
            except InvalidData as problem:
                if self.typings[name].type == pa.string():
                    raise
                raise _NotDates(problem.detail) from None

        return convert


class _NotDates(InvalidData):
    """The column has to be text after all."""


def _with_column(table: Table, name: str, use: Callable[[Column], Any]) -> Any:
    try:
        return use(table.column(name))
    except Problem as problem:
        problem.column, problem.row = name, None
        raise
    except pa.ArrowException as error:
        raise InvalidData(f"Its values have no one type: {error}.", column=name) from None


def _check_distinct(names: list[str]) -> None:
    folded = [name.lower() for name in names]
    if twins := [name for name in names if folded.count(name.lower()) > 1]:
        raise InvalidData(f"SQL cannot tell the columns {listed(twins)} apart. Rename one.")
