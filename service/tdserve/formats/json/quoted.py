"""A JSON file's columns, in which numbers and flags may be in quotes. A request's may not."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from tdserve.arrays import Flags, Floats, Observations
from tdserve.errors import InvalidData
from tdserve.formats.json.slices import Array
from tdserve.formats.json.values import Values
from tdserve.formats.spellings import DECIMAL, FLAG_WORDS
from tdserve.formats.table import Column, Table

T = TypeVar("T")

_NUMBER = re.compile(rf"\s*{DECIMAL}\s*")
# `1,200` alone is left out, since its comma may be a decimal mark.
_GROUPED = re.compile(r"\s*[+-]?[1-9][0-9]{0,2}((,[0-9]{3})+\.[0-9]+|(,[0-9]{3}){2,})\s*")


class Quoted(Values):
    def numbers(self) -> Floats:
        return self._unquoted(Values.numbers, _number)

    def flags(self) -> Flags:
        return self._unquoted(Values.flags, _flag)

    def times(self) -> Floats:
        return self._unquoted(Values.times, _number)

    def vectors(self, size: int) -> Floats:
        return self._unquoted(lambda values: values.vectors(size), _numbers)

    def objects(self, read: Callable[[Table], Observations]) -> Observations:
        return super().objects(
            lambda table: read(table._replace(column=lambda name: lenient(table.column(name))))
        )

    def missing(self) -> Flags:
        return super().missing() | np.array([value == "" for value in self.values], np.bool_)

    def _unquoted(self, decode: Callable[[Values], T], unquote: Callable[[Any], Any]) -> T:
        try:
            return decode(Values(self.values))
        except InvalidData:
            return decode(Values(list(map(unquote, self.values))))


def lenient(column: Column) -> Column:
    if isinstance(column, Array):
        return replace(column, cells=Quoted)
    return Quoted(column.values) if isinstance(column, Values) else column


def _number(value: Any) -> Any:
    if type(value) is str and _GROUPED.fullmatch(value):
        return float(value.replace(",", ""))
    return float(value) if type(value) is str and _NUMBER.fullmatch(value) else value


def _numbers(value: Any) -> Any:
    return list(map(_number, value)) if type(value) is list else _number(value)


def _flag(value: Any) -> Any:
    return FLAG_WORDS.get(value.strip().casefold(), _number(value)) if type(value) is str else value
