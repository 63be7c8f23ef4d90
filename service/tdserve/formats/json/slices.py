"""A large JSON document, read a slice at a time.

Every byte is still parsed: an array is cut at its own commas, and each piece is parsed as an
array of its own.
"""

import re
from bisect import bisect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from importlib import import_module
from importlib.util import find_spec
from itertools import pairwise
from typing import Any, Self

import numpy as np

from tdserve.arrays import Flags, Floats, Ints, Labels, Observations, Sparse
from tdserve.errors import LimitExceeded, Problem
from tdserve.formats.gather import Part, Pile
from tdserve.formats.json.syntax import CUT_OFF, MORE_THAN_ONE, Broken, parse, repeated_key, scan
from tdserve.formats.json.values import Values
from tdserve.formats.table import MAX_COLUMNS, Body, Table, shift_row
from tdserve.limits import Limits

# It has no wheel for Python 3.14. Without it, vectors are only slower to read.
simdjson = import_module("simdjson") if find_spec("simdjson") else None

_SOLID = re.compile(rb"[^ \t\r\n]")


@dataclass(frozen=True)
class Array:
    """An array that has been found but not parsed. It is a `Column`."""

    text: Body
    cuts: list[int]
    """Where its two brackets are and, between them, some of its commas."""
    length: int
    limits: Limits
    keep: Flags | None = None
    parsed: set[int] = field(default_factory=set)
    """The cuts whose pieces are known to be sound JSON."""

    def __len__(self) -> int:
        return self.length if self.keep is None else int(np.count_nonzero(self.keep))

    def slices(self) -> Iterator[list[Any]]:
        return (self._parse(piece, start) for piece, start in self._pieces())

    def numbers(self) -> Floats:
        return self._decode(Values.numbers)

    def flags(self) -> Flags:
        return self._decode(Values.flags)

    def labels(self) -> Labels:
        return self._decode(Values.labels)

    def categories(self) -> Labels:
        return self._decode(Values.categories)

    def has_objects(self) -> bool:
        filled = (piece for piece in self.slices() if piece.count(None) < len(piece))
        return Values(next(filled, [])).has_objects()

    def objects(self, read: Callable[[Table], Observations]) -> Observations:
        return self._decode(lambda values: values.objects(read))

    def ids(self) -> Ints:
        return self._decode(Values.ids)

    def times(self) -> Floats:
        return self._decode(Values.times)

    def vectors(self, size: int) -> Floats:
        if simdjson is None:
            return self._decode(lambda values: values.vectors(size))
        parser = simdjson.Parser()
        return self._decode(
            lambda values: values.vectors(size), lambda piece: _matrix(parser, piece, size)
        )

    def sparse(self) -> Sparse:
        return self._decode(Values.sparse)

    def missing(self) -> Flags:
        return self._decode(Values.missing)

    def filter(self, keep: Flags) -> Self:
        return replace(self, keep=keep)

    def first(self) -> object:
        return next(self.slices())[0]

    def raw(self) -> Any:
        values = Values([value for piece in self.slices() for value in piece])
        return (values if self.keep is None else values.filter(self.keep)).raw()

    def finish(self) -> None:
        """Parse what nothing has read, so that broken JSON is refused at any size."""
        if len(self.parsed) < len(self.cuts) - 1:
            for _ in self.slices():
                pass

    def _decode(
        self,
        decode: Callable[[Values], Part],
        shortcut: Callable[[bytes], Any] = lambda piece: None,
    ) -> Part:
        pile = Pile[Part]()
        seen = kept = 0
        for piece, start in self._pieces():
            part = shortcut(piece) if self.keep is None else None
            if part is not None:
                kept += len(part)
            else:
                values = Values(self._parse(piece, start))
                if self.keep is not None:
                    keep, seen = self.keep[seen : seen + len(values)], seen + len(values)
                    values = values.filter(keep)
                try:
                    part = decode(values)
                except Problem as problem:
                    shift_row(problem, kept)
                    raise
                kept += len(values)
            pile.add(part)
            self.parsed.add(start)
        return pile.whole()

    def _pieces(self) -> Iterator[tuple[bytes, int]]:
        for start, end in pairwise(self.cuts):
            if len(self.cuts) > 2 and not _SOLID.search(self.text, start + 1, end):
                raise Broken("expecting value", end)
            yield b"".join((b"[", self.text[start + 1 : end], b"]")), start

    def _parse(self, piece: bytes, start: int) -> list[Any]:
        values: list[Any] = _parse_at(piece, start, self.limits)
        return values


def _matrix(parser: Any, piece: bytes, size: int) -> Floats | None:
    """Rows of numbers, with no Python object for each number; None if they are anything else."""
    try:
        rows = parser.parse(piece)
        # `as_buffer` flattens whatever it is given, so the shape needs checks of its own.
        brackets = np.count_nonzero(np.frombuffer(piece, np.uint8) == ord("["))
        if brackets == len(rows) + 1 and {size}.issuperset(map(len, rows)):
            return np.frombuffer(rows.as_buffer(of_type="d")).reshape(len(rows), size)
    except (ValueError, TypeError, RuntimeError):
        pass
    return None


def _parse_at(piece: Body, start: int, limits: Limits) -> Any:
    try:
        return parse(bytes(piece), limits)
    except Broken as error:
        reason = "expecting ',' delimiter" if error.reason == MORE_THAN_ONE else error.reason
        raise Broken(reason, start + error.offset) from None


def outline(text: Body, limits: Limits) -> Any:
    """The document's value, with an `Array` for an array at the top or directly within it."""
    opening = _SOLID.search(text)
    if opening is None or opening[0] not in (b"[", b"{"):
        return parse(bytes(text), limits)
    is_array = opening[0] == b"["
    level = 1 if is_array else 2
    cuts: list[int] = []
    # The top object's own commas and colons, each with a count of its arrays' commas before it.
    joints = [(opening.start(), 0)]
    commas = 0
    for marks in scan(text, limits):
        places, chars, depths = marks.separators(level)
        is_comma = chars == ord(",")
        inner = places[is_comma & (depths == level)]
        if not is_array:
            outer = places[(is_comma | (chars == ord(":"))) & (depths == 1)]
            counts = commas + np.searchsorted(inner, outer)
            joints += zip(outer.tolist(), counts.tolist(), strict=True)
            if len(joints) > 2 * MAX_COLUMNS:
                raise LimitExceeded(f"The JSON object has more than {MAX_COLUMNS:,} keys.")
        cuts += inner[-1:].tolist()
        commas += len(inner)
        if (end := marks.closing()) is not None:
            break
    else:
        raise Broken(CUT_OFF, len(text))
    if text[end] != ord("]" if is_array else "}"):
        raise Broken("the brackets do not match", end)
    if extra := _SOLID.search(text, end + 1):
        raise Broken(MORE_THAN_ONE, extra.start())
    if is_array:
        return _array(text, opening.start(), end, cuts, commas, limits)
    return _members(text, [*joints, (end, commas)], cuts, limits)


def _array(text: Body, start: int, end: int, cuts: list[int], commas: int, limits: Limits) -> Array:
    length = commas + 1 if _SOLID.search(text, start + 1, end) else 0
    return Array(text, [start, *cuts[bisect(cuts, start) : bisect(cuts, end)], end], length, limits)


def _members(
    text: Body, joints: list[tuple[int, int]], cuts: list[int], limits: Limits
) -> dict[str, Any]:
    members: dict[str, Any] = {}
    if len(joints) == 2 and not _SOLID.search(text, joints[0][0] + 1, joints[1][0]):
        return members
    for n in range(0, len(joints) - 1, 2):
        (start, _), (colon, before) = joints[n : n + 2]
        key = _parse_at(text[start + 1 : colon], start + 1, limits)
        if not isinstance(key, str) or text[colon] != ord(":"):
            raise Broken("expecting a key in double quotes, and a colon", start + 1)
        end, after = joints[n + 2]
        if text[end] == ord(":"):
            raise Broken("expecting ',' delimiter", end)
        if key in members:
            raise repeated_key(key)
        first = _SOLID.search(text, colon + 1, end)
        tail = max(colon + 1, end - 4096)
        last = tail + len(bytes(text[tail:end]).rstrip(b" \t\r\n")) - 1
        if first and first[0] == b"[" and text[last] == ord("]"):
            members[key] = _array(text, first.start(), last, cuts, after - before, limits)
        else:
            members[key] = _parse_at(text[colon + 1 : end], colon + 1, limits)
    return members
