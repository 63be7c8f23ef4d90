"""A large JSON document, read a slice at a time.

Every byte is still parsed: an array is cut at its own commas, and each piece is parsed as an
array of its own.
"""

import re
from bisect import bisect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise, starmap
from typing import Any, Self

import numpy as np

from tdserve.arrays import Flags, Floats, Ints, Labels, Observations, Sparse
from tdserve.errors import LimitExceeded, Problem
from tdserve.formats.gather import Part, Pile
from tdserve.formats.json.doubles import read_doubles
from tdserve.formats.json.structure import as_text, scan
from tdserve.formats.json.syntax import CUT_OFF, MORE_THAN_ONE, Broken, parse, repeated_key
from tdserve.formats.json.values import Values
from tdserve.formats.table import MAX_COLUMNS, Body, Table, shift_row
from tdserve.limits import Limits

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
    cells: type[Values] = Values
    """What decodes a piece."""

    def __len__(self) -> int:
        return self.length if self.keep is None else int(np.count_nonzero(self.keep))

    def slices(self) -> Iterator[list[Any]]:
        return starmap(self._parse, pairwise(self.cuts))

    def numbers(self) -> Floats:
        return self._doubles(lambda values: values.numbers(), np.empty(len(self)))

    def flags(self) -> Flags:
        return self._decode(lambda values: values.flags())

    def labels(self) -> Labels:
        return self._decode(lambda values: values.labels())

    def categories(self) -> Labels:
        return self._decode(lambda values: values.categories())

    def has_objects(self) -> bool:
        filled = (piece for piece in self.slices() if piece.count(None) < len(piece))
        return Values(next(filled, [])).has_objects()

    def objects(self, read: Callable[[Table], Observations]) -> Observations:
        return self._decode(lambda values: values.objects(read))

    def ids(self) -> Ints:
        return self._decode(lambda values: values.ids())

    def times(self) -> Floats:
        return self._decode(lambda values: values.times())

    def vectors(self, size: int) -> Floats:
        return self._doubles(lambda values: values.vectors(size), np.empty((len(self), size)))

    def sparse(self) -> Sparse:
        return self._decode(lambda values: values.sparse())

    def missing(self) -> Flags:
        return self._decode(lambda values: values.missing())

    def filter(self, keep: Flags) -> Self:
        return replace(self, keep=keep)

    def first(self) -> object:
        return next(self.slices())[0]

    def raw(self) -> Any:
        values = Values([value for piece in self.slices() for value in piece])
        return (values if self.keep is None else values.filter(self.keep)).raw()

    def whole(self) -> list[Any]:
        values: list[Any] = parse(bytes(self.text[self.cuts[0] : self.cuts[-1] + 1]), self.limits)
        self.parsed.update(self.cuts[:-1])
        return values

    def finish(self) -> None:
        """Parse what nothing has read, so that broken JSON is refused at any size."""
        if len(self.parsed) < len(self.cuts) - 1:
            for _ in self.slices():
                pass

    def _decode(self, decode: Callable[[Values], Part]) -> Part:
        pile, seen = Pile[Part](), 0
        for start, end in pairwise(self.cuts):
            part, count = self._decode_piece(decode, start, end, seen, pile.rows)
            pile.add(part)
            seen += count
        return pile.whole()

    def _doubles(self, decode: Callable[[Values], Floats], whole: Floats) -> Floats:
        """Like `_decode`, with no Python object for each number of a piece that is in order."""
        text, seen, kept = as_text(self.text), 0, 0
        for start, end in pairwise(self.cuts):
            keep = None if self.keep is None else self.keep[seen:]
            if counts := read_doubles(text[start + 1 : end], keep, whole[kept:]):
                self.parsed.add(start)
            else:
                part, count = self._decode_piece(decode, start, end, seen, kept)
                whole[kept : kept + len(part)], counts = part, (count, len(part))
            seen, kept = seen + counts[0], kept + counts[1]
        return whole

    def _decode_piece(
        self, decode: Callable[[Values], Part], start: int, end: int, seen: int, kept: int
    ) -> tuple[Part, int]:
        """The cells to keep, and how many there are in all. So many came before them."""
        cells = values = self.cells(self._parse(start, end))
        if self.keep is not None:
            values = cells.filter(self.keep[seen : seen + len(cells)])
        try:
            part = decode(values)
        except Problem as problem:
            shift_row(problem, kept)
            raise
        self.parsed.add(start)
        return part, len(cells)

    def _parse(self, start: int, end: int) -> list[Any]:
        if len(self.cuts) > 2 and not _SOLID.search(self.text, start + 1, end):
            raise Broken("expecting value", end)
        piece = b"".join((b"[", self.text[start + 1 : end], b"]"))
        values: list[Any] = _parse_at(piece, start, self.limits)
        return values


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
    cuts: list[int] = []
    # The top object's own commas and colons, each with a count of its arrays' commas before it.
    joints = [(opening.start(), 0)]
    for marks in scan(text, 1 if is_array else 2, limits):
        joints += map(tuple, marks.joints.tolist())
        if len(joints) > 2 * MAX_COLUMNS:
            raise LimitExceeded(f"The JSON object has more than {MAX_COLUMNS:,} keys.")
        if marks.last_comma >= 0:
            cuts.append(marks.last_comma)
        commas, end = marks.commas, marks.closing
        if end >= 0:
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
