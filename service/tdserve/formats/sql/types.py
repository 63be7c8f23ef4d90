"""One column's type, decided over the whole file."""

import json
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from tdserve.arrays import Floats
from tdserve.errors import InvalidData
from tdserve.formats.arrow.values import is_text
from tdserve.formats.csv.cells import Cells, numbers_of_text
from tdserve.formats.csv.numbers import CURRENCY
from tdserve.formats.dates import Clock, Order
from tdserve.formats.names import listed
from tdserve.formats.spellings import all_match, any_match
from tdserve.formats.table import Column

_ABSENT = r"(?i)^(na|n/a|#n/a|<na>|-?nan|nat|null|none|\\N)$"
_BOOLEAN = r"(?i)^(true|false)$"
_WHOLE = r"^(0|-?[1-9][0-9]*)$"
# What a number would not give back: the zeros of `007`, or the digits of a long id.
_CODE = r"^[-+]?0[0-9]|^[-+]?[0-9]{17,}$"
# `1` and `1.0` are one id, as they are without a query.
_ZEROS = r"[.,]0*$"
_MOST_SPELLINGS = 2**16
_MOMENT = pa.timestamp("us")


class Typing:
    """`see` every table's column, and then `convert` them."""

    def __init__(self, order: Order | None, *, is_passed: bool = False) -> None:
        """Text that `is_passed` through the query stays text, unless it is plain integers."""
        self._is_passed = is_passed
        self._spellings: dict[float, str] = {}
        self.type = pa.null()
        self.why_text = ""
        """Where text looks like numbers or times, but cannot be read as them."""
        self.clock = Clock(order)
        self._has_text = self._is_settled = False

    def see(self, column: Column) -> None:
        if self._is_settled:
            return
        cells = column.raw()
        found = cells.type if cells.null_count < len(cells) else pa.null()
        if is_text(found):
            self._has_text = True
            found = self._type_of_text(column, cells)
        try:
            schemas = [pa.schema({"": self.type}), pa.schema({"": _plain(found)})]
            self.type = pa.unify_schemas(schemas, promote_options="permissive").types[0]
        except pa.ArrowException:
            self.type = pa.string()
        self._is_settled = self.type == pa.string()

    def as_text(self, why: str) -> None:
        self.type, self.why_text = pa.string(), why

    @property
    def final_type(self) -> Any:
        if types.is_null(self.type):  # An empty column is most often one of numbers.
            return pa.string() if self._has_text else pa.float64()
        return self.type

    def convert(self, column: Column) -> Any:
        """Raises `InvalidData` only for dates, which can be told to be bad no earlier."""
        cells, kind = column.raw(), self.final_type
        if cells.null_count == len(cells):
            return pa.nulls(len(cells), kind)
        if is_text(cells.type) and kind != pa.string():
            return self._parse(column, _given(cells), kind)
        if kind == pa.string() and not is_text(cells.type):
            values = cells.to_pylist()
            return pa.array([v if v is None else json.dumps(v, default=str) for v in values], kind)
        cells = cells.cast(kind, safe=False)
        return pc.if_else(pc.is_nan(cells), None, cells) if types.is_floating(kind) else cells

    def _parse(self, column: Column, cells: Any, kind: Any) -> Any:
        if types.is_boolean(kind) or types.is_integer(kind):
            return cells.cast(kind)
        given = np.asarray(cells.is_valid())
        values = np.zeros(len(cells))
        if given.any():
            column = column.filter(given) if cells.null_count else column
            values[given] = self.clock.read(column) if kind == _MOMENT else numbers_of_text(column)
        if kind != _MOMENT:
            return pa.array(values, kind, mask=~given)
        if self.clock.is_guess:
            raise InvalidData("Its day and month could be swapped. Give --date-order.")
        return pa.array(np.rint(values * 1e6).astype(np.int64), kind, mask=~given)

    def _type_of_text(self, column: Column, cells: Any) -> Any:
        if all_match(cells, _WHOLE):
            with suppress(pa.ArrowInvalid):
                return self._whole(cells)
        if self._is_passed:
            return pa.string()
        cells = _given(cells)
        if cells.null_count == len(cells):
            return pa.null()
        if all_match(cells, _BOOLEAN):
            return pa.bool_()
        if all_match(cells, _WHOLE):
            with suppress(pa.ArrowInvalid):
                return cells.cast(pa.int64()).type
        if cells.null_count:
            column = column.filter(np.asarray(cells.is_valid()))
        if self.clock.kind is None or (self.clock.kind == "date" and not self.clock.decided):
            self.clock.survey(column)
        if self.clock.kind == "date" and (types.is_null(self.type) or self.type == _MOMENT):
            return _MOMENT
        if self.clock.kind == "duration":
            self.why_text = "Cast it to TIME or INTERVAL."
        if self.clock.kind == "number" and self.clock.has_months:
            self.why_text = "It seems to hold months. Read them with strptime."
            return pa.string()
        is_price = isinstance(column, Cells) and _are_prices(cells)
        is_numeric = is_price or self.clock.kind == "number"
        if not is_numeric or any_match(cells, _CODE) or any_match(cells, _BOOLEAN):
            return pa.string()
        try:
            numbers = numbers_of_text(column)
        except InvalidData as problem:
            self.why_text = f"{problem.detail} TRY_CAST(… AS DOUBLE) makes that cell NULL."
            return pa.string()
        if not is_price and (twins := self._twins(cells.drop_null(), numbers)):
            self.why_text = f"As numbers, {listed(twins)} would be one. Cast it to DOUBLE if so."
            return pa.string()
        return pa.float64()

    def _whole(self, cells: Any) -> Any:
        whole = cells.cast(pa.int64())
        if not self._is_passed and len(self._spellings) < _MOST_SPELLINGS:
            for number in whole.drop_null().unique().to_pylist():
                if number and self._spellings.setdefault(number, str(number))[0] == "+":
                    self.why_text = f"As numbers, '+{number}' and '{number}' would be one."
                    return pa.string()
        return whole.type

    def _twins(self, cells: Any, numbers: Floats) -> tuple[str, ...]:
        """Two spellings of one number, such as the ids `1.1` and `1.10`."""
        if len(self._spellings) >= _MOST_SPELLINGS:
            return ()
        spelt = pc.replace_substring_regex(cells, _ZEROS, "").to_pylist()
        for cell, number in dict(zip(spelt, numbers.tolist(), strict=True)).items():
            known = self._spellings.setdefault(number, cell)
            if number and known != cell and not _is_grouped(known + cell):
                return known, cell
        return ()


def _are_prices(cells: Any) -> bool:
    signed_or_bare = rf"^\W*({CURRENCY})|({CURRENCY})\W*$|^[^a-zA-Z]*$"
    return all_match(cells, signed_or_bare) and any_match(cells, CURRENCY)


def _is_grouped(text: str) -> bool:
    """Such marks show an amount, however it is spelt."""
    return any(mark in text for mark in ", '(")


def _plain(kind: Any) -> Any:
    """Narrow numbers are widened, so that arithmetic on them does not overflow."""
    if isinstance(kind, pa.BaseExtensionType) and types.is_nested(kind.storage_type):
        return kind.storage_type
    if types.is_integer(kind) and kind != pa.uint64():
        return pa.int64()
    return pa.float64() if types.is_floating(kind) else kind


def _given(cells: Any) -> Any:
    """The text, with null for every way of writing that there is no value."""
    return pc.if_else(pc.match_substring_regex(cells, _ABSENT + "|^$"), None, cells)
